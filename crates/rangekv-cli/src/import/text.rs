//! A window that slides over the decoded input and knows its line number. It holds little more than
//! the row being read, and never much more than [`MAX_LINE_BYTES`].

use std::io::Read;

use encoding_rs::Encoding;
use memchr::memchr2_iter;
use rangekv::MAX_VALUE_BYTES;

use super::decode::Decoder;
use crate::error::{Error, Result};
use crate::json::MAX_LINE_BYTES;
use crate::output::{self, BUFFER_BYTES};

pub struct Text {
    name: String,
    input: Box<dyn Read>,
    decoder: Decoder,
    chunk: Vec<u8>,
    window: String,
    /// How much of the window has been consumed.
    start: usize,
    /// The line at `start`, counted from 1.
    line: u64,
    ended: bool,
    guessed_on_line: Option<u64>,
    /// Whether to drop the first bytes of a character at the very end, and not refuse them.
    pub may_end_mid_character: bool,
}

impl Text {
    /// `name` is how messages refer to the input.
    pub fn new(
        name: String,
        mut input: Box<dyn Read>,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self> {
        let mut chunk = Vec::new();
        read_chunk(&name, &mut input, &mut chunk)?;
        let mut text = Self {
            decoder: Decoder::new(&chunk, encoding).map_err(|error| error.at(&name))?,
            name,
            input,
            chunk,
            window: String::new(),
            start: 0,
            line: 1,
            ended: false,
            guessed_on_line: None,
            may_end_mid_character: false,
        };
        text.decode_chunk()?;
        Ok(text)
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The line of the first byte that is not UTF-8, if Windows-1252 was guessed from it.
    pub fn guessed_on_line(&self) -> Option<u64> {
        self.guessed_on_line
    }

    /// The text that has been read and not yet consumed.
    pub fn rest(&self) -> &str {
        &self.window[self.start..]
    }

    /// Whether [`Text::rest`] reaches the end of the input.
    pub fn ended(&self) -> bool {
        self.ended
    }

    /// The line on which the byte at `offset` in the rest lies.
    pub fn line_at(&self, offset: usize) -> u64 {
        let before = &self.rest().as_bytes()[..offset];
        let is_end = |&at: &usize| before[at] == b'\n' || before.get(at + 1) != Some(&b'\n');
        self.line + memchr2_iter(b'\n', b'\r', before).filter(is_end).count() as u64
    }

    /// The file and line of the byte at `offset` in the rest, for a message.
    pub fn place(&self, offset: usize) -> String {
        format!("{}, line {}", self.name, self.line_at(offset))
    }

    /// Moves past `bytes` of the rest, which must not end between a CR and its LF.
    pub fn consume(&mut self, bytes: usize) {
        self.line = self.line_at(bytes);
        self.start += bytes;
    }

    /// Reads on because the rest is not yet a whole row. The rest doubles, so that parsing it again
    /// after each call takes linear time in all.
    pub fn extend(&mut self, advice_if_too_long: &str) -> Result<()> {
        let held = self.rest().len();
        if held > MAX_LINE_BYTES {
            return Err(self.too_long(advice_if_too_long));
        }
        self.fill((2 * held).min(MAX_LINE_BYTES) + 1)
    }

    /// The error for a row past [`MAX_LINE_BYTES`].
    pub fn too_long(&self, advice: &str) -> Error {
        let [row, value] =
            [MAX_LINE_BYTES, MAX_VALUE_BYTES].map(|bytes| output::size(bytes as u64));
        let too_long = Error::new(format!(
            "the row is longer than the limit of {row}, which has room for the largest value ({value})"
        ));
        too_long.at(self.place(0)).hint(advice)
    }

    /// Reads until the rest has `bytes`, or the input ends.
    pub fn fill(&mut self, bytes: usize) -> Result<()> {
        self.window.drain(..std::mem::take(&mut self.start));
        while self.window.len() < bytes && !self.ended {
            read_chunk(&self.name, &mut self.input, &mut self.chunk)?;
            self.decode_chunk()?;
        }
        Ok(())
    }

    fn decode_chunk(&mut self) -> Result<()> {
        self.ended = self.chunk.is_empty();
        if self.ended && self.may_end_mid_character {
            return Ok(());
        }
        let decoded = self.decoder.decode(&self.chunk, &mut self.window);
        if self.guessed_on_line.is_none() && self.decoder.guessed() {
            let ascii_bytes = Encoding::ascii_valid_up_to(self.rest().as_bytes());
            self.guessed_on_line = Some(self.line_at(ascii_bytes));
        }
        decoded.map_err(|cause| {
            let since = self.guessed_on_line.map(|line| format!(" (line {line} is the first that is not UTF-8)"));
            Error::new(cause + &since.unwrap_or_default())
                .at(self.place(self.rest().len()))
                .hint("mend the file, or name its encoding, as in --encoding windows-1252 or --encoding shift_jis")
        })
    }
}

fn read_chunk(name: &str, input: &mut dyn Read, chunk: &mut Vec<u8>) -> Result<()> {
    chunk.clear();
    let read = input.take(BUFFER_BYTES as u64).read_to_end(chunk);
    read.map(drop).map_err(|source| Error::io("read", name.as_ref(), source))
}

/// The line ending that `text` starts with: LF, CRLF, CR, or nothing at the end of the input.
/// `None` if more input is needed to tell.
pub fn line_ending(text: &str, ended: bool) -> Option<&'static str> {
    match text.as_bytes() {
        [b'\n', ..] => Some("\n"),
        [b'\r', b'\n', ..] => Some("\r\n"),
        [] | [b'\r'] if !ended => None,
        [b'\r', ..] => Some("\r"),
        _ => Some(""),
    }
}

/// The first line of `text`, and its length with its ending. `None` if it is not all there yet.
pub fn first_line(text: &str, ended: bool) -> Option<(&str, usize)> {
    let end = memchr::memchr2(b'\n', b'\r', text.as_bytes()).unwrap_or(text.len());
    Some((&text[..end], end + line_ending(&text[end..], ended)?.len()))
}
