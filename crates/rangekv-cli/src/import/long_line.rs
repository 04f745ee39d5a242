//! Reads a line of JSON that is too long to hold on trust. It waits in a nameless file until its
//! end, so that one whose value is too large is refused in little memory. For an encrypted store
//! it waits there under a key that is used once.

use std::borrow::Cow;
use std::io::{self, Read, Seek, Write};
use std::path::Path;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};
use rangekv::Store;
use zeroize::Zeroizing;

use super::text::Text;
use crate::error::{Error, Result};
use crate::json::{Gauge, MAX_LINE_BYTES};
use crate::output::BUFFER_BYTES;

/// A line is long from here on.
pub const LONG_LINE_BYTES: usize = 8 << 20;

/// Consumes the first line of `text`, but not its ending. `field` is the one that holds the value,
/// if that is not the whole row.
pub fn read(text: &mut Text, field: Option<&str>, store: &Store, advice: &str) -> Result<String> {
    let failed = |source| Error::io("use a scratch file for", store.path(), source);
    // The system's temporary folder may itself be memory, so it is the second choice.
    let folder = Path::new(".").join(store.path()).with_file_name("");
    let mut spool: Box<dyn Spool> =
        match tempfile::tempfile_in(folder).or_else(|_| tempfile::tempfile()) {
            Ok(file) => Box::new(file),
            Err(_) => Box::new(io::Cursor::new(Vec::new())),
        };
    let mut cipher = store.is_encrypted().then(new_cipher).transpose().map_err(failed)?;
    let (mut gauge, mut bytes) = (Gauge::new(field), 0);
    loop {
        let end = memchr::memchr2(b'\n', b'\r', text.rest().as_bytes());
        let piece = &text.rest()[..end.unwrap_or(text.rest().len())];
        bytes += piece.len();
        if bytes > MAX_LINE_BYTES {
            return Err(text.too_long(advice));
        }
        gauge.add(piece).map_err(|error| error.at(text.place(0)))?;
        let mut stored = Cow::from(piece.as_bytes());
        cipher.iter_mut().for_each(|cipher| cipher.apply_keystream(stored.to_mut()));
        spool.write_all(&stored).map_err(failed)?;
        text.consume(piece.len());
        if end.is_some() || text.ended() {
            break;
        }
        text.fill(BUFFER_BYTES)?;
    }
    let mut line = Vec::with_capacity(bytes);
    spool.rewind().and_then(|()| spool.read_to_end(&mut line)).map_err(failed)?;
    if let Some(cipher) = &mut cipher {
        cipher.seek(0);
        cipher.apply_keystream(&mut line);
    }
    String::from_utf8(line).map_err(|_| failed(io::ErrorKind::InvalidData.into()))
}

fn new_cipher() -> io::Result<ChaCha20> {
    let mut key = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *key)?;
    Ok(ChaCha20::new((&*key).into(), &Default::default()))
}

trait Spool: Read + Write + Seek {}

impl<T: Read + Write + Seek> Spool for T {}
