//! Events, and the bounded queue in which they wait for one watcher's application.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};
use std::time::Duration;

use rangekv_tree::Bytes;

use crate::error::{Error, Result};
use crate::mutex::lock;

/// A queue that holds this much takes no further event.
const QUEUE_BYTES: usize = 8 << 20;

/// A change to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The key was written.
    #[non_exhaustive]
    Insert {
        /// The key.
        key: Bytes,
        /// Its new value.
        value: Bytes,
    },
    /// The key was deleted. The watcher may never have reported a value for it.
    #[non_exhaustive]
    Remove {
        /// The key.
        key: Bytes,
    },
    /// The watcher fell behind and events were dropped. Read the watched keys afresh; events go
    /// on from there.
    Lagged,
    /// This store has forgotten the key without deleting it, so a peer may still have it.
    #[non_exhaustive]
    Evict {
        /// The key.
        key: Bytes,
    },
    /// The tree has stopped existing, and all of its keys are gone with no event of their own.
    /// Events go on if it is written again.
    DropTree,
}

impl Event {
    fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Insert { key, value } => key.len() + value.len(),
                Self::Remove { key } | Self::Evict { key } => key.len(),
                Self::Lagged | Self::DropTree => 0,
            }
    }
}

#[derive(Default)]
pub(super) struct EventQueue {
    state: Mutex<State>,
    filled: Condvar,
}

#[derive(Default)]
struct State {
    error: Option<Error>,
    /// While this is set, `events` is empty.
    lagged: bool,
    closed: bool,
    events: VecDeque<Event>,
    bytes: usize,
    /// The task that waits for the next event.
    waker: Option<Waker>,
}

impl State {
    fn is_empty(&self) -> bool {
        self.error.is_none() && !self.lagged && self.events.is_empty()
    }

    fn pop(&mut self) -> Option<Result<Event>> {
        if let Some(error) = self.error.take() {
            return Some(Err(error));
        }
        if std::mem::take(&mut self.lagged) {
            return Some(Ok(Event::Lagged));
        }
        self.events.pop_front().inspect(|event| self.bytes -= event.bytes()).map(Ok)
    }

    fn lag(&mut self) {
        (self.lagged, self.events, self.bytes) = (true, VecDeque::new(), 0);
    }
}

impl EventQueue {
    /// Not while the application has yet to learn that it lagged: it will then read the commit that
    /// is being compared, or a later one.
    pub fn takes_events(&self) -> bool {
        let state = lock(&self.state);
        !state.lagged && !state.closed
    }

    pub fn push(&self, event: Event) {
        let mut state = lock(&self.state);
        if state.lagged || state.bytes >= QUEUE_BYTES {
            state.lag();
        } else {
            state.bytes += event.bytes();
            state.events.push_back(event);
        }
        self.wake(state);
    }

    /// Says that events were missed, and why if that is known.
    pub fn lag(&self, error: Option<Error>) {
        let mut state = lock(&self.state);
        state.error = error;
        state.lag();
        self.wake(state);
    }

    fn wake(&self, mut state: MutexGuard<'_, State>) {
        let waker = state.waker.take();
        drop(state);
        self.filled.notify_one();
        // A waker is the application's code, and its panic must not silence the other watchers.
        let _ = catch_unwind(AssertUnwindSafe(|| waker.map(Waker::wake)));
    }

    pub fn pop_within(&self, timeout: Duration) -> Option<Result<Event>> {
        let waited = self.filled.wait_timeout_while(lock(&self.state), timeout, |s| s.is_empty());
        waited.unwrap_or_else(PoisonError::into_inner).0.pop()
    }

    pub fn poll(&self, waker: &Waker) -> Poll<Result<Event>> {
        let mut waker = Some(waker.clone());
        let mut state = lock(&self.state);
        state.pop().map(Poll::Ready).unwrap_or_else(|| {
            std::mem::swap(&mut state.waker, &mut waker);
            Poll::Pending
        })
    }

    pub fn close(&self) {
        let closed = State { closed: true, ..State::default() };
        let _dropped_unlocked = std::mem::replace(&mut *lock(&self.state), closed);
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).closed
    }
}
