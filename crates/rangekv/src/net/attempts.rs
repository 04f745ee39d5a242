//! The one runner of attempts, and its pauses. Which errors are worth another attempt is the
//! caller's choice among their classes.

use std::time::Duration;

use crate::error::Result;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Pauses that double up to a limit. Each is cut by up to half at random, so that clients that
/// failed together do not come back together.
pub struct Backoff {
    next: Duration,
}

impl Backoff {
    fn new() -> Self {
        Self { next: FIRST_PAUSE }
    }

    /// For an attempt that has got somewhere: the next pause is the shortest again.
    pub fn reset(&mut self) {
        *self = Self::new();
    }

    fn next_pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(1.0 - fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(LONGEST_PAUSE);
        pause
    }
}

/// Makes attempts until one gives a result or an error. After one that gives neither, `sleep` is to
/// pause for the given time, and may end the run with an error of its own.
#[doc(hidden)]
pub fn run_attempts<T>(
    mut attempt: impl FnMut(&mut Backoff) -> Result<Option<T>>,
    mut sleep: impl FnMut(Duration) -> Result<()>,
) -> Result<T> {
    let mut backoff = Backoff::new();
    loop {
        if let Some(done) = attempt(&mut backoff)? {
            return Ok(done);
        }
        sleep(backoff.next_pause())?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_a_limit_and_differ() {
        let mut backoff = Backoff::new();
        let pauses: Vec<_> = (0..100).map(|_| backoff.next_pause().as_secs_f64()).collect();
        for (pause, most) in pauses.iter().zip([0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 30.0, 30.0]) {
            assert!((most / 2.0..=most).contains(pause), "{pauses:?}");
        }
        assert!(pauses[10..].iter().any(|&pause| pause < 20.0));
        assert!(pauses[10..].iter().any(|&pause| pause > 25.0));
    }
}
