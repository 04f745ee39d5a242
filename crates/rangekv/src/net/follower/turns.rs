//! The followers of one handle take turns at their first syncs, so that a new store is filled once
//! and not once from each peer. A peer that stops answering loses its turn.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::mutex::lock;
use crate::report::Progress;
use crate::store::Store;
use crate::store::replica::FirstSyncs;

/// How long a turn lasts before the peer has answered, and after each of its frames.
const TO_ANSWER: Duration = Duration::from_secs(5);
const TO_GO_ON: Duration = Duration::from_secs(20);

/// A follower's place among those of its handle.
#[derive(Clone)]
pub(super) struct TurnTaker {
    turns: FirstSyncs,
    /// An address, which is unique for as long as the follower runs.
    follower: usize,
}

/// It ends when it is dropped.
pub(super) struct FirstSyncTurn(TurnTaker);

impl TurnTaker {
    pub fn new<T>(store: &Store, follower: &Arc<T>) -> Self {
        Self { turns: store.first_syncs(), follower: Arc::as_ptr(follower).addr() }
    }

    pub fn try_take(&self) -> Option<FirstSyncTurn> {
        let (mut turns, now) = (lock(&self.turns), Instant::now());
        if turns.values().any(|until| *until > now) {
            return None;
        }
        turns.insert(self.follower, now + TO_ANSWER);
        Some(FirstSyncTurn(self.clone()))
    }

    pub fn note_progress(&self, progress: &Progress) {
        if (progress.round_trips > 0 || progress.records > 0)
            && let Some(until) = lock(&self.turns).get_mut(&self.follower)
        {
            *until = Instant::now() + TO_GO_ON;
        }
    }
}

impl Drop for FirstSyncTurn {
    fn drop(&mut self) {
        lock(&self.0.turns).remove(&self.0.follower);
    }
}
