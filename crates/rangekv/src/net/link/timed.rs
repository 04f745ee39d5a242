//! Raw bytes to and from a peer, under the limits of a sync: it is here that they are counted,
//! paced, timed out and cancelled.
//!
//! One time-out covers silence and lack of progress. It starts anew when the sync advances. So
//! that a slow link can carry a large frame it also starts anew with each KiB, but that is taken
//! back if the frame turns out to achieve nothing. A peer that says it is at work gets a limited
//! extension.
//!
//! Under a bandwidth limit, buffers take our bytes for minutes after the peer has stopped. So there
//! a peer that acknowledges what it reads is timed by its own silence too.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use rustix::fd::BorrowedFd;

use super::pace::Pace;
use super::stream::Stream;
use crate::cancel::Cancel;
use crate::error::{Error, LinkError, Result};
use crate::report::Traffic;
use crate::sync::{AnswerOptions, SyncOptions};

/// The least that a link must move within each time-out.
pub(crate) const STRIDE_BYTES: u64 = 1024;

/// A peer that acknowledges has done so by the time that it has read this much more.
const ACKNOWLEDGED_BYTES: u64 = 4 * STRIDE_BYTES;

/// When to stop waiting for a peer.
#[derive(Clone)]
pub(crate) struct WaitLimits {
    pub timeout: Duration,
    pub cancel: Cancel,
}

impl From<&SyncOptions> for WaitLimits {
    fn from(options: &SyncOptions) -> Self {
        Self { timeout: options.timeout, cancel: options.cancel.clone() }
    }
}

impl From<&AnswerOptions> for WaitLimits {
    fn from(options: &AnswerOptions) -> Self {
        Self { timeout: options.timeout, cancel: options.cancel.clone() }
    }
}

pub(crate) struct TimedStream<'a> {
    pub stream: Box<dyn Stream + 'a>,
    pub limits: WaitLimits,
    pub pace: Option<Pace>,
    pub traffic: Traffic,
    /// When the sync last advanced.
    advanced_at: Instant,
    /// When the time-out last started anew.
    waiting_since: Instant,
    /// The bytes that have moved since then.
    stride_bytes: u64,
    /// When the peer last sent anything.
    heard_at: Instant,
    /// The bytes that we had sent by then.
    sent_when_heard: u64,
    /// Since when we have sent so many more that an acknowledgement is due.
    owed_since: Option<Instant>,
    /// When the peer first asked for more time since the sync last advanced.
    extended_at: Option<Instant>,
}

impl<'a> TimedStream<'a> {
    pub fn new(stream: Box<dyn Stream + 'a>, limits: WaitLimits) -> Self {
        let now = Instant::now();
        Self {
            stream,
            limits,
            pace: None,
            traffic: Traffic::default(),
            advanced_at: now,
            waiting_since: now,
            stride_bytes: 0,
            heard_at: now,
            sent_when_heard: 0,
            owed_since: None,
            extended_at: None,
        }
    }

    /// Whether a call lasts as long as the stream likes, so that we cannot read while we write.
    pub fn blocks(&self) -> bool {
        self.stream.blocks()
    }

    pub fn input(&self) -> Option<BorrowedFd<'_>> {
        self.stream.input()
    }

    /// The most that the peer can have read.
    pub fn most_sent_bytes(&self) -> u64 {
        self.traffic.sent + self.stream.unreported_bytes() as u64
    }

    /// Whether a read is sure to return at once.
    pub fn can_read(&self) -> bool {
        self.await_input(Duration::ZERO)
    }

    /// Waits up to `limit` until that is so.
    pub fn await_input(&self, limit: Duration) -> bool {
        self.stream.await_input(limit)
    }

    pub fn read(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            let bytes = self.read_some(buffer)?;
            buffer = buffer.get_mut(bytes..).unwrap_or_default();
        }
        Ok(())
    }

    /// One call on the stream. Nothing is read ahead, so what follows a sync stays in the stream.
    pub fn read_some(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.limits.cancel.check()?;
        let outcome = self.stream.read(buffer);
        if matches!(outcome, Ok(Some(1..))) {
            self.heard_at = Instant::now();
            (self.sent_when_heard, self.owed_since) = (self.traffic.sent, None);
            // On a stream that is kept open between syncs, the next may begin much later.
            if self.traffic.received == 0 {
                self.advanced();
            }
        }
        let bytes = self.account(outcome)?;
        self.traffic.received += bytes as u64;
        Ok(bytes)
    }

    pub fn write(&mut self, mut rest: &[u8]) -> Result<()> {
        self.restart();
        while !rest.is_empty() {
            rest = rest.get(self.write_some(rest)?..).unwrap_or_default();
        }
        self.flush()
    }

    /// One call on the stream.
    pub fn write_some(&mut self, bytes: &[u8]) -> Result<usize> {
        let slice_bytes = self.pace.as_ref().map_or(usize::MAX, Pace::slice_bytes);
        let outcome = self.stream.write(&bytes[..bytes.len().min(slice_bytes)]);
        let written = self.account(outcome)?;
        self.traffic.sent += written as u64;
        // A write that flows is finished, so that a farewell can still follow it.
        if written == 0 {
            self.limits.cancel.check()?;
        }
        self.keep_pace(written)?;
        Ok(written)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.stream.flush().map_err(|source| self.failure(source))
    }

    /// Fails if a peer that acknowledges paced bytes has not done so within the time-out. All that
    /// it had sent by `listened_at` has been read.
    pub fn check_acknowledged(&mut self, listened_at: Instant) -> Result<()> {
        if self.traffic.sent - self.sent_when_heard >= ACKNOWLEDGED_BYTES
            && listened_at - *self.owed_since.get_or_insert(listened_at) >= self.limits.timeout
        {
            let waited = self.heard_at.elapsed();
            return Err(LinkError::Silent { waited, stderr: String::new() }.into());
        }
        Ok(())
    }

    /// Notes that the sync advanced.
    pub fn advanced(&mut self) {
        self.restart();
        (self.advanced_at, self.extended_at) = (self.waiting_since, None);
    }

    /// Notes that the peer's last frame achieved nothing.
    pub fn stood_still(&mut self) -> Result<()> {
        self.waiting_since = self.advanced_at;
        self.check_time()
    }

    /// Leaves out of the count some time that this side took.
    pub fn discount(&mut self, ours: Duration) {
        let now = Instant::now();
        let marks = [&mut self.advanced_at, &mut self.waiting_since];
        for mark in marks.into_iter().chain(&mut self.extended_at) {
            *mark = now.min(*mark + ours);
        }
    }

    /// Starts the time-out anew at the peer's wish, unless that has gone on for `most` longer than
    /// the time-out. Then gives how long.
    pub fn extend(&mut self, most: Duration) -> Result<(), Duration> {
        let extended_at = self.extended_at.unwrap_or_else(Instant::now);
        if extended_at.elapsed() >= self.limits.timeout.saturating_add(most) {
            return Err(extended_at.elapsed());
        }
        self.advanced();
        self.extended_at = Some(extended_at);
        Ok(())
    }

    /// Starts the time-out anew, until the peer's next frame shows whether that was deserved.
    pub fn restart(&mut self) {
        self.waiting_since = Instant::now();
        self.stride_bytes = 0;
    }

    /// Gives the bytes that a read or write moved, or the reason to stop.
    fn account(&mut self, outcome: io::Result<Option<usize>>) -> Result<usize> {
        let bytes = match outcome.map_err(|source| self.failure(source))? {
            Some(0) => return Err(LinkError::Closed.into()),
            moved => moved.unwrap_or(0),
        };
        self.stride_bytes += bytes as u64;
        if self.stride_bytes >= STRIDE_BYTES {
            self.restart();
        }
        self.check_time()?;
        Ok(bytes)
    }

    fn keep_pace(&mut self, bytes: usize) -> Result<()> {
        let Some(pace) = &mut self.pace else {
            return Ok(());
        };
        let pause = pace.charge(bytes, Instant::now());
        self.flush()?;
        self.limits.cancel.sleep(pause)?;
        self.discount(pause);
        Ok(())
    }

    fn check_time(&self) -> Result<()> {
        if self.waiting_since.elapsed() >= self.limits.timeout {
            return Err(self.timed_out());
        }
        Ok(())
    }

    fn timed_out(&self) -> Error {
        let waited = self.waiting_since.elapsed();
        if self.heard_at.elapsed() < waited / 2 {
            LinkError::NoProgress { waited, stderr: String::new() }.into()
        } else {
            LinkError::Silent { waited, stderr: String::new() }.into()
        }
    }

    fn failure(&self, source: io::Error) -> Error {
        match source.kind() {
            ErrorKind::TimedOut | ErrorKind::WouldBlock => self.timed_out(),
            _ => LinkError::from_io(source).into(),
        }
    }
}
