//! Results go to standard output and everything else to standard error. A closed stream is never
//! a panic, and what goes to standard error is always escaped.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::SystemTime;

use indicatif::{HumanBytes, HumanCount};
use jiff::Timestamp;
use rangekv::Version;
use serde_json::{Value, json};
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

/// Whether each thing that goes to standard error is one JSON object.
static IS_JSON: AtomicBool = AtomicBool::new(false);

/// Something for standard error.
pub struct Event {
    time: Version,
    /// `debug`, `info`, `warning` or `error`.
    level: &'static str,
    name: &'static str,
    message: String,
    /// An object of further members, which only JSON shows.
    fields: Value,
}

impl Event {
    pub fn new(
        level: &'static str,
        name: &'static str,
        message: impl Display,
        fields: Value,
    ) -> Self {
        Self { time: SystemTime::now().into(), level, name, message: message.to_string(), fields }
    }

    pub fn print(self) {
        let Self { time, level, name, message, mut fields } = self;
        let line = if IS_JSON.load(Relaxed) {
            let time = Timestamp::from_microsecond(time.as_micros() as i64).unwrap_or_default();
            (fields["time"], fields["level"]) = (time.to_string().into(), level.into());
            (fields["event"], fields["message"]) = (name.into(), message.into());
            escape::json(fields.to_string().as_bytes()).into_owned()
        } else {
            let prefix = if name == level { format!("{level}: ") } else { String::new() };
            escape::text((prefix + &message).as_bytes())
        };
        // With standard error gone there is nowhere left to complain.
        let _ = io::stderr().write_all((line + "\n").as_bytes());
    }
}

/// Prints a line to standard error.
pub fn note(text: impl Display) {
    Event::new("info", "note", text, json!({})).print();
}

pub fn warn(text: impl Display) {
    Event::new("warning", "warning", text, json!({})).print();
}

/// Prints an error as one line, since logs and wrappers often keep only the last.
pub fn report(error: &Error) {
    Event::new("error", "error", error, json!({})).print();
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
pub fn start_logging(verbosity: u8, is_json: bool) {
    IS_JSON.store(is_json, Relaxed);
    let level = match verbosity {
        0 => return,
        1 => LevelFilter::INFO,
        2 => LevelFilter::DEBUG,
        _ => LevelFilter::TRACE,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_span_events(FmtSpan::CLOSE)
        .with_writer(|| Traces)
        .log_internal_errors(false)
        .init();
}

/// Takes one of the library's lines with each write.
struct Traces;

impl Write for Traces {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(bytes.strip_suffix(b"\n").unwrap_or(bytes));
        Event::new("debug", "trace", line, json!({})).print();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
