//! The writers of one handle. They queue in the order in which they asked, and only the one at the
//! front goes for the file's lock.
//!
//! Waking a thread takes longer than a small transaction. So a thread that makes one after another
//! may go on for a moment, if it is back before the next has woken.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::{self, Thread, ThreadId};
use std::time::{Duration, Instant};

use crate::Result;
use crate::file::{Stalled, StoreFile, give_up};
use crate::mutex::lock;

/// How long a thread may go on ahead of those that wait.
const RUN: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Turns(Mutex<State>);

#[derive(Default)]
struct State {
    queue: VecDeque<Thread>,
    /// Whether the thread at the front has woken.
    taken: bool,
    /// The last thread that got to the front by waiting its turn, and when.
    run: Option<(ThreadId, Instant)>,
    stalled: Option<Stalled>,
}

/// A request for the turn.
#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub asked: Instant,
    pub timeout: Duration,
    /// Whether it may go on from this thread's last turn, ahead of those that wait.
    pub may_go_on: bool,
}

impl Request {
    /// One that goes behind all who wait.
    pub fn within(timeout: Duration) -> Self {
        Self { asked: Instant::now(), timeout, may_go_on: false }
    }
}

impl Turns {
    pub fn enter(&self, file: &StoreFile, request: Request) -> Result<()> {
        file.check_process()?;
        let (Request { asked, timeout, may_go_on }, me) = (request, thread::current());
        let left = || timeout.saturating_sub(asked.elapsed());
        let timed_out = || file.busy(format!("another writer has not finished within {timeout:?}"));
        let is_me = |thread: &Thread| thread.id() == me.id();
        let mut state = lock(&self.0);
        if state.queue.front().is_some_and(is_me) {
            return Err(
                file.busy("this thread already has a transaction open; commit or drop it first")
            );
        }
        let is_my_run = |(thread, since)| thread == me.id() && asked - since < RUN;
        let goes_on = may_go_on && !state.taken && state.run.is_some_and(is_my_run);
        if goes_on {
            state.queue.push_front(me.clone())
        } else {
            state.queue.push_back(me.clone())
        }
        let mut gives_up = false;
        while !state.queue.front().is_some_and(is_me) {
            if gives_up || left().is_zero() {
                state.queue.retain(|thread| !is_me(thread));
                return Err(timed_out());
            }
            drop(state);
            thread::park_timeout(give_up::sleep_limit(left()));
            gives_up = give_up::is_wanted();
            state = lock(&self.0);
        }
        state.taken = true;
        if !goes_on {
            state.run = Some((me.id(), Instant::now()));
        }
        let mut stalled = state.stalled.take();
        drop(state);
        let locked = file.lock_for_writing(left(), &mut stalled);
        if stalled.is_some() {
            lock(&self.0).stalled = stalled;
        }
        locked
            .and_then(|locked| locked.then_some(()).ok_or_else(timed_out))
            .inspect_err(|_| self.step())
    }

    pub fn leave(&self, file: &StoreFile) {
        file.unlock_for_writing();
        self.step();
    }

    /// Whether none was taken for so long that other processes may have committed a good deal.
    pub fn were_idle_until(&self, now: Instant) -> bool {
        let state = lock(&self.0);
        state.queue.is_empty() && state.run.is_none_or(|(_, since)| now - since > 10 * RUN)
    }

    /// Whether a thread other than this one has the turn, or is next in line for the file's lock.
    pub fn are_anothers(&self) -> bool {
        self.front().is_some_and(|thread| thread != thread::current().id())
    }

    fn front(&self) -> Option<ThreadId> {
        lock(&self.0).queue.front().map(Thread::id)
    }

    /// Whether this thread has the turn.
    pub fn are_ours(&self) -> bool {
        self.front() == Some(thread::current().id())
    }

    /// Wakes the next thread alone.
    fn step(&self) {
        let mut state = lock(&self.0);
        state.queue.pop_front();
        state.taken = false;
        let next = state.queue.front().cloned();
        drop(state);
        next.inspect(|next| next.unpark());
    }
}
