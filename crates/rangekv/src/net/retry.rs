//! Which failures may pass by themselves, and how long to wait before trying again.

use std::io::ErrorKind;
use std::process::ExitStatus;
use std::time::Duration;

use rangekv_tree::Error as StorageError;

use super::link::timed::WaitLimits;
use super::peer::Peer;
use crate::error::link::LinkError;
use crate::error::sync::SyncError;
use crate::error::{Error, Result};
use crate::sync::options::SyncOptions;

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
            (Err(error), true) if retries > 0 && peer.can_reconnect() && may_pass(&error) => {
                let pause = backoff.next_pause();
                tracing::warn!(?pause, retries, "the sync failed, and will be tried again");
                WaitLimits::from(options).sleep(pause)?;
                retries -= 1;
            }
            (outcome, _) => return outcome,
        }
    }
}

/// Whether a later try may succeed though nobody has mended anything.
pub(crate) fn may_pass(error: &Error) -> bool {
    match error {
        Error::Storage(StorageError::Busy { .. }) => true,
        Error::Sync(SyncError::Crossed) => true,
        Error::Sync(SyncError::Link(link)) => link_may_pass(link),
        Error::Sync(SyncError::LargeValue { source, .. }) => link_may_pass(source),
        // The farewell of a peer that was stopped or gave up has only its text to tell by, and so
        // has that of a busy peer of protocol 1.
        Error::Sync(SyncError::Peer { reason, busy }) => {
            let starts = ["the sync was cancelled", "timed out", "it timed out"];
            *busy
                || starts.iter().any(|start| reason.starts_with(start))
                || reason.contains(" is busy: another writer")
        }
        _ => false,
    }
}

fn link_may_pass(error: &LinkError) -> bool {
    use LinkError::{Busy, Closed, Command, Connect, Io, NoProgress, PeerBusy, Silent};
    match error {
        Connect { source, .. } => source.kind() != ErrorKind::InvalidInput,
        Command { status, stderr } => command_may_pass(*status, stderr),
        Closed | Io { .. } | Silent { .. } | NoProgress { .. } | Busy | PeerBusy { .. } => true,
        _ => false,
    }
}

fn command_may_pass(status: ExitStatus, stderr: &str) -> bool {
    // ssh exits with 255 both when it cannot connect and when it is not let in.
    let refusals = ["Permission denied", "Host key verification failed", "authentication failures"];
    match status.code() {
        // `rangekv serve` has failed, as for a wrong path.
        Some(2) => ["timed out", " is busy: "].iter().any(|text| stderr.contains(text)),
        // The shell could not run the command.
        Some(126 | 127) => false,
        _ => !refusals.iter().any(|text| stderr.contains(text)),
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
