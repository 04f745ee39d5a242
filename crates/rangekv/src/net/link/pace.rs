//! The bandwidth limit. Over any stretch of time, no more is sent than the rate allows for that
//! stretch and one tick more.

use std::time::{Duration, Instant};

use crate::cancel::TICK;

/// Anything slower would look to the other side like a peer that makes no progress.
const MIN_BYTES_PER_SECOND: u64 = 1024;

pub(crate) struct Pace {
    bytes_per_second: u64,
    /// When what has been sent so far is paid for.
    paid_at: Instant,
}

impl Pace {
    pub fn new(bytes_per_second: u64) -> Self {
        Self {
            bytes_per_second: bytes_per_second.max(MIN_BYTES_PER_SECOND),
            paid_at: Instant::now(),
        }
    }

    /// The most to send at once, so that no pause is longer than a tick.
    pub fn slice_bytes(&self) -> usize {
        (self.bytes_per_second as f64 * TICK.as_secs_f64()) as usize
    }

    /// Accounts for `bytes` sent, and gives the pause that they call for.
    pub fn charge(&mut self, bytes: usize, now: Instant) -> Duration {
        // One tick of credit makes up for oversleeping; more would allow bursts after a lull.
        let earliest = now.checked_sub(TICK).unwrap_or(now);
        let cost = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        self.paid_at = self.paid_at.max(earliest) + cost;
        self.paid_at.saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lull_earns_no_burst() {
        let mut pace = Pace::new(20_000);
        let start = Instant::now() + Duration::from_secs(3600);
        let mut now = start;
        for _ in 0..100 {
            now += pace.charge(pace.slice_bytes(), now);
        }
        assert_eq!(now - start, Duration::from_secs(5) - TICK);
    }
}
