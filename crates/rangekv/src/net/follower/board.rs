//! What a follower's thread and its application share. The lock is never held across I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::status::{FollowEvent, FollowState, FollowStatus};
use crate::cancel::Cancel;
use crate::mutex::lock;
use crate::sync::{Ask, Confirmation};

/// Of events that nobody takes, the oldest are dropped.
const MAX_EVENTS: usize = 256;
/// Bursts are caught up with by short syncs, which are no change of state.
const LONG_SYNC: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Board {
    notes: Mutex<Notes>,
    changed: Condvar,
}

#[derive(Default)]
pub(super) struct Notes {
    /// Without its lag.
    pub status: FollowStatus,
    pub behind_since: Option<Instant>,
    /// When the sync began that a live link is running.
    pub syncing_since: Option<Instant>,
    pub confirmation: Confirmation,
    pub events: VecDeque<FollowEvent>,
    /// What the application has asked for.
    pub wanted: Option<Ask>,
    pub retry: bool,
    pub link: Option<WatchedLink>,
    /// The thread that times a probe of the link, while there is one.
    pub prober: Option<JoinHandle<()>>,
    /// Those of the futures that wait, by their numbers.
    pub wakers: BTreeMap<u64, Waker>,
    pub futures_made: u64,
}

/// The link that a follower has, or is making.
pub(super) struct WatchedLink {
    pub cancel: Cancel,
    pub received_bytes: u64,
    /// While it is being probed.
    pub give_up_at: Option<Instant>,
}

impl Board {
    pub fn notes(&self) -> MutexGuard<'_, Notes> {
        let mut notes = lock(&self.notes);
        notes.notice_long_sync();
        notes
    }

    /// Has everyone who waits look again.
    pub fn announce(&self, mut notes: MutexGuard<'_, Notes>) {
        let wakers = std::mem::take(&mut notes.wakers);
        drop(notes);
        self.changed.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }

    /// Waits up to `timeout` for `look` to find something.
    pub fn wait<T>(
        &self,
        timeout: Duration,
        mut look: impl FnMut(&mut Notes) -> Option<T>,
    ) -> Option<T> {
        let (started, mut notes) = (Instant::now(), self.notes());
        loop {
            let (found, rest) = (look(&mut notes), timeout.saturating_sub(started.elapsed()));
            if found.is_some() || rest.is_zero() {
                return found;
            }
            let waited = self.changed.wait_timeout(notes, rest.min(LONG_SYNC));
            notes = waited.unwrap_or_else(PoisonError::into_inner).0;
            notes.notice_long_sync();
        }
    }
}

impl Notes {
    pub fn status(&self) -> FollowStatus {
        let lag = self.behind_since.map(|since| since.elapsed()).unwrap_or_default();
        FollowStatus { lag, ..self.status.clone() }
    }

    pub fn enter(&mut self, state: FollowState) {
        if state != FollowState::Syncing {
            self.syncing_since = None;
        }
        if state == FollowState::Live {
            self.status.last_error = self.confirmation.check_trees().err().map(Arc::new);
            self.status.refused_deletes = 0;
        }
        if std::mem::replace(&mut self.status.state, state) != state {
            self.tell(FollowEvent::State(self.status()));
        }
    }

    /// Takes the count of bytes that the present link has brought. Any new one answers a probe.
    pub fn note_received(&mut self, bytes: u64) {
        if let Some(link) = self.link.as_mut().filter(|link| bytes > link.received_bytes) {
            (link.received_bytes, link.give_up_at) = (bytes, None);
        }
    }

    pub fn tell(&mut self, event: FollowEvent) {
        if self.events.len() == MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }

    fn notice_long_sync(&mut self) {
        let is_long = self.syncing_since.is_some_and(|since| since.elapsed() >= LONG_SYNC);
        if is_long && self.status.state != FollowState::Blocked {
            self.enter(FollowState::Syncing);
        }
    }
}
