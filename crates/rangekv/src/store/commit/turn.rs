//! Waiting for the writer's turn in a way that a cancellation can end.

use std::time::{Duration, Instant};

use rangekv_tree::{Error as StorageError, Transaction};

use crate::cancel::Cancel;
use crate::error::Result;
use crate::store::Shared;

/// How long a sync waits for the writer's turn before it first looks for a cancellation.
const FIRST_SLICE: Duration = Duration::from_millis(50);

impl Shared {
    /// Waits up to the lock time-out, in slices between which `cancel` can end the wait. A turn
    /// that is free is taken even then, so that a cancelled sync keeps what it has received.
    pub fn await_turn(&self, cancel: &Cancel) -> Result<Transaction> {
        let (database, timeout) = (&self.database, self.options.config.lock_timeout);
        let mut slice = if cancel.is_cancelled() { Duration::ZERO } else { FIRST_SLICE };
        let (started, mut seen) = (Instant::now(), None);
        loop {
            let (asked, wait) =
                (Instant::now(), slice.min(timeout.saturating_sub(started.elapsed())));
            let mut outcome = database.write_within(wait);
            let Err(StorageError::Busy { detail, .. }) = &mut outcome else {
                return Ok(outcome?);
            };
            // A refusal that did not wait, as for a second transaction on one thread, is final.
            if asked.elapsed() < wait {
                return Ok(outcome?);
            }
            cancel.check()?;
            if started.elapsed() >= timeout {
                *detail = format!("another writer has not finished within {timeout:?}");
                return Ok(outcome?);
            }
            // Each slice joins the queue at its end. While others commit ahead of us the slices
            // grow, until one is long enough to reach the front.
            let latest = database.latest_commit()?;
            if seen.replace(latest).is_some_and(|seen| seen != latest) {
                slice = slice.saturating_mul(4);
            }
        }
    }
}
