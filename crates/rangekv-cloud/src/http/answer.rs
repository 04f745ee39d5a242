//! What an answer means: the bytes of a file, or a failure. Bytes are given only if it is certain
//! where in the file they lie.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use ureq::http::{HeaderMap, StatusCode};

use super::retry::Failure;
use crate::error::{bad_answer, plain};

pub(crate) struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The header that asks for `range`.
pub(crate) fn range_header(range: &Range<u64>) -> (&'static str, String) {
    let last = range.end.saturating_sub(1).max(range.start);
    ("range", format!("bytes={}-{last}", range.start))
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        Some(str::from_utf8(self.headers.get(name)?.as_bytes()).ok()?.trim())
    }

    /// Whether it is for [`into_file`](Self::into_file) to read.
    pub fn is_file(&self, range: Option<&Range<u64>>) -> bool {
        self.status == 200 || (range.is_some() && matches!(self.status.as_u16(), 206 | 416))
    }

    /// The offset of the bytes, and the bytes.
    pub fn into_file(self, range: Option<&Range<u64>>) -> Result<(u64, Vec<u8>), Failure> {
        if let (Some(range), 416) = (range, self.status.as_u16()) {
            return Ok((range.start, Vec::new()));
        }
        // Some S3 servers keep `aws-chunked` from an upload, though they have undone it.
        let encoding = self.header("content-encoding").unwrap_or_default().to_ascii_lowercase();
        if !matches!(&*encoding, "" | "identity" | "aws-chunked") {
            return Err(bad_answer(format!(
                "the host sends the file encoded as {}, though it was asked not to; \
                 have it serve the archive's files as they are",
                plain(&encoding)
            ))
            .into());
        }
        // Some servers send a part with the status of a whole file.
        let part = self.header("content-range");
        let Some(range) = range.filter(|_| self.status == 206 || part.is_some()) else {
            return Ok((0, self.body));
        };
        let wrong = || bad_answer("the host sends another part of the file than was asked for");
        let (sent, file_bytes) = part.and_then(content_range).ok_or_else(wrong)?;
        let (promised_bytes, sent_bytes) = (sent.end - sent.start, self.body.len() as u64);
        if sent_bytes < promised_bytes {
            let problem = "the host's answer was cut short";
            return Err(Failure::Connection(io::Error::new(ErrorKind::ConnectionReset, problem)));
        }
        // A part that stops early would make a sound file look cut.
        let stops_early = file_bytes.is_some_and(|end| sent.end < range.end.min(end));
        if sent_bytes > promised_bytes || sent.start > range.start || stops_early {
            return Err(wrong().into());
        }
        Ok((sent.start, self.body))
    }

    /// The status in words.
    pub fn summary(&self) -> String {
        let reason = self.status.canonical_reason().unwrap_or_default();
        format!("the host answers {} {reason}", self.status.as_u16()).trim_end().to_owned()
    }

    /// The failure that the status stands for. It is never `NotFound`, which the caller must decide.
    pub fn failure(&self, problem: String) -> Failure {
        match self.status.as_u16() {
            401 | 403 => io::Error::new(ErrorKind::PermissionDenied, problem).into(),
            407 => {
                let problem = format!("{problem}; check the user and password in HTTP_PROXY");
                io::Error::new(ErrorKind::PermissionDenied, problem).into()
            }
            // Not implemented, an unknown version, a full disk, and a network's login page.
            501 | 505 | 507 | 511 => io::Error::other(problem).into(),
            408 | 429 | 500..=599 => self.busy(problem),
            _ => io::Error::other(problem).into(),
        }
    }

    pub fn busy(&self, problem: String) -> Failure {
        let seconds = self.header("retry-after").and_then(|it| it.parse().ok());
        let error = io::Error::new(ErrorKind::ResourceBusy, problem);
        Failure::Busy { error, least_pause: Duration::from_secs(seconds.unwrap_or(0)) }
    }
}

/// Reads `bytes FIRST-LAST/SIZE`, in which the size may be `*`.
fn content_range(header: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (part, size) = header.strip_prefix("bytes")?.trim_start().split_once('/')?;
    let (first, last) = part.split_once('-')?;
    let part = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    (part.start <= part.end).then(|| (part, size.parse().ok()))
}
