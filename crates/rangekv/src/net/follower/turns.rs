//! The followers of one handle take turns at their first syncs, so that a new store is filled once
//! and not once from each peer. A peer that stops answering loses its turn.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::mutex::lock;
use crate::report::Progress;
use crate::store::Store;

/// How long a turn lasts before the peer has answered, and after each of its frames.
const TO_ANSWER: Duration = Duration::from_secs(5);
const TO_GO_ON: Duration = Duration::from_secs(20);

static TURNS: Mutex<Vec<Taken>> = Mutex::new(Vec::new());

struct Taken {
    taker: TurnTaker,
    until: Instant,
}

/// A follower's place among those of its handle.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct TurnTaker {
    /// Addresses, which are unique for as long as the follower runs.
    handle: usize,
    follower: usize,
}

/// It ends when it is dropped.
pub(super) struct FirstSyncTurn(TurnTaker);

impl TurnTaker {
    pub fn new<T>(store: &Store, follower: &Arc<T>) -> Self {
        Self { handle: store.handle_id(), follower: Arc::as_ptr(follower).addr() }
    }

    pub fn try_take(self) -> Option<FirstSyncTurn> {
        let (mut turns, now) = (lock(&TURNS), Instant::now());
        if turns.iter().any(|taken| taken.taker.handle == self.handle && taken.until > now) {
            return None;
        }
        turns.push(Taken { taker: self, until: now + TO_ANSWER });
        Some(FirstSyncTurn(self))
    }

    pub fn note_progress(self, progress: &Progress) {
        if progress.round_trips > 0 || progress.records > 0 {
            let mut turns = lock(&TURNS);
            let own = turns.iter_mut().filter(|taken| taken.taker == self);
            own.for_each(|taken| taken.until = Instant::now() + TO_GO_ON);
        }
    }
}

impl Drop for FirstSyncTurn {
    fn drop(&mut self) {
        lock(&TURNS).retain(|taken| taken.taker != self.0);
    }
}
