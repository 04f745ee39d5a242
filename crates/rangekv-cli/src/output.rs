//! Results go to standard output and everything else to standard error. A closed stream is never
//! a panic, and what goes to standard error is always escaped.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use indicatif::{HumanBytes, HumanCount};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::format::FmtSpan;

use crate::error::{Error, Result};
use crate::escape;

/// The buffer between a command and the file or pipe that it reads or writes.
pub const BUFFER_BYTES: usize = 64 << 10;

/// Buffered standard output. Call [`Stdout::finish`] to learn whether the last write worked.
pub struct Stdout(BufWriter<StdoutLock<'static>>);

impl Stdout {
    pub fn new() -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock()))
    }

    pub fn is_terminal(&self) -> bool {
        self.0.get_ref().is_terminal()
    }

    pub fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.0, "{text}").map_err(Error::stdout)
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write_all(bytes).map_err(Error::stdout)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.0.flush().map_err(Error::stdout)
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush()
    }
}

/// Prints a command's whole result, which people will read.
pub fn print(text: impl Display) -> Result<()> {
    let mut out = Stdout::new();
    out.line(escape::text(text.to_string().as_bytes()))?;
    out.finish()
}

/// Prints a line to standard error.
pub fn note(text: impl Display) {
    // With standard error gone there is nowhere left to complain.
    let _ = EscapedStderr.write_all(format!("{text}\n").as_bytes());
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Prints an error as one line, since logs and wrappers often keep only the last.
pub fn report(error: &Error) {
    note(format_args!("error: {error}"));
}

/// A number with its noun: "1 record", "1,204 records".
pub fn count(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", HumanCount(number))
}

/// A size for people: "1.20 MiB", "256 MiB".
pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string().replace(".00 ", " ")
}

/// Sends the library's spans and events to standard error, in more detail for each `-v`.
pub fn start_logging(verbosity: u8) {
    let level = match verbosity {
        0 => return,
        1 => LevelFilter::INFO,
        2 => LevelFilter::DEBUG,
        _ => LevelFilter::TRACE,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(|| EscapedStderr)
        .log_internal_errors(false)
        .init();
}

struct EscapedStderr;

impl Write for EscapedStderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(escape::text(bytes).as_bytes())?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
