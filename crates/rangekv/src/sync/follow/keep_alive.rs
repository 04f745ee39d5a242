//! When a side in the live phase must show that it is there, and when it gives its peer up.

use std::time::{Duration, Instant};

use crate::error::LinkError;

/// A longer time-out counts as this, which no clock overflows on.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(24 * 60 * 60);
/// However short the peer's time-out, it is sent pings no faster than this.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(25);
/// A peer that talks gets so many time-outs for a reply, as the link may be slow.
const REPLY_TIMEOUTS: u32 = 2;

pub(super) struct KeepAlive {
    pub timeout: Duration,
    pub interval: Duration,
    sent_at: Instant,
    pub heard_at: Instant,
    /// Whether anything has come since the time was last given.
    pub heard: bool,
    /// Since when a reply is awaited.
    pub asked_at: Option<Instant>,
    /// Since when streams are open, and none has got any further.
    stalled_at: Option<Instant>,
}

impl KeepAlive {
    pub fn new(timeout: Duration, now: Instant) -> Self {
        let (timeout, interval) = (timeout.min(LONGEST_TIMEOUT), LONGEST_TIMEOUT);
        Self {
            timeout,
            interval,
            sent_at: now,
            heard_at: now,
            heard: false,
            asked_at: Some(now),
            stalled_at: None,
        }
    }

    pub fn set_peer_timeout(&mut self, timeout: Duration) {
        self.interval = (timeout / 2).min(self.interval).max(SHORTEST_INTERVAL);
    }

    pub fn note_sent(&mut self, now: Instant) {
        self.sent_at = now;
    }

    pub fn note_streams(&mut self, are_open: bool, have_moved: bool, now: Instant) {
        self.stalled_at = are_open.then(|| self.stalled_at.filter(|_| !have_moved).unwrap_or(now));
    }

    fn waiting_since(&self) -> Option<Instant> {
        self.asked_at.into_iter().chain(self.stalled_at).min()
    }

    pub fn check(&mut self, now: Instant) -> Result<(), LinkError> {
        if std::mem::take(&mut self.heard) {
            self.heard_at = now;
        }
        match (now - self.heard_at, self.waiting_since().map(|since| now - since)) {
            (waited, _) if waited >= self.timeout => {
                Err(LinkError::Silent { waited, stderr: String::new() })
            }
            (_, Some(waited)) if waited >= self.timeout * REPLY_TIMEOUTS => {
                Err(LinkError::NoProgress { waited, stderr: String::new() })
            }
            _ => Ok(()),
        }
    }

    pub fn ping_at(&self) -> Instant {
        self.sent_at + self.interval
    }

    pub fn give_up_at(&self) -> Instant {
        let silent = self.heard_at + self.timeout;
        self.waiting_since().map_or(silent, |at| silent.min(at + self.timeout * REPLY_TIMEOUTS))
    }
}
