//! Which failures may pass by themselves, and how long to wait before trying again.

use std::time::Duration;

use super::peer::Peer;
use crate::error::Result;
use crate::sync::SyncOptions;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Pauses that double up to a limit. Each is cut by up to half at random, so that clients that
/// failed together do not come back together.
pub(crate) struct Backoff {
    next: Duration,
}

impl Backoff {
    pub fn new() -> Self {
        Self { next: FIRST_PAUSE }
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.next.mul_f64(1.0 - fastrand::f64() / 2.0);
        self.next = (self.next * 2).min(LONGEST_PAUSE);
        pause
    }
}

/// Makes attempts until one succeeds, fails for good, or was the last that `options` allow.
/// An attempt gives its outcome, and whether it could be made again.
pub(super) fn repeat<T>(
    peer: &mut Peer<'_>,
    options: &SyncOptions,
    mut attempt: impl FnMut(&mut Peer<'_>) -> (Result<T>, bool),
) -> Result<T> {
    let (mut backoff, mut retries) = (Backoff::new(), options.retries);
    loop {
        match attempt(peer) {
            (Err(error), true) if retries > 0 && peer.can_reconnect() && error.may_pass() => {
                let pause = backoff.next_pause();
                tracing::warn!(?pause, retries, "the sync failed, and will be tried again");
                options.cancel.sleep(pause)?;
                retries -= 1;
            }
            (outcome, _) => return outcome,
        }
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
