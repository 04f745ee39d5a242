//! The writers of one handle. They queue in the order in which they asked, and only the one at the
//! front goes for the file's lock.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::{self, Thread, ThreadId};
use std::time::{Duration, Instant};

use super::{StoreFile, give_up};
use crate::Result;
use crate::mutex::lock;

#[derive(Default)]
pub(crate) struct Turns(Mutex<VecDeque<Thread>>);

impl Turns {
    pub fn enter(&self, file: &StoreFile, asked: Instant, timeout: Duration) -> Result<()> {
        file.check_process()?;
        let me = thread::current();
        let left = || timeout.saturating_sub(asked.elapsed());
        let timed_out = || file.busy(format!("another writer has not finished within {timeout:?}"));
        let is_me = |thread: &Thread| thread.id() == me.id();
        let mut queue = lock(&self.0);
        if queue.front().is_some_and(is_me) {
            return Err(
                file.busy("this thread already has a transaction open; commit or drop it first")
            );
        }
        queue.push_back(me.clone());
        let mut gives_up = false;
        while !queue.front().is_some_and(is_me) {
            if gives_up || left().is_zero() {
                queue.retain(|thread| !is_me(thread));
                return Err(timed_out());
            }
            drop(queue);
            thread::park_timeout(give_up::sleep_limit(left()));
            gives_up = give_up::is_wanted();
            queue = lock(&self.0);
        }
        drop(queue);
        let locked = file.lock_for_writing(left());
        locked
            .and_then(|locked| locked.then_some(()).ok_or_else(timed_out))
            .inspect_err(|_| self.step())
    }

    pub fn leave(&self, file: &StoreFile) {
        file.unlock_for_writing();
        self.step();
    }

    /// Whether a thread other than this one has the turn, or is next in line for the file's lock.
    pub fn are_anothers(&self) -> bool {
        self.front().is_some_and(|thread| thread != thread::current().id())
    }

    pub fn front(&self) -> Option<ThreadId> {
        lock(&self.0).front().map(Thread::id)
    }

    /// Whether this thread has the turn.
    pub fn are_ours(&self) -> bool {
        lock(&self.0).front().is_some_and(|thread| thread.id() == thread::current().id())
    }

    /// Wakes the next thread alone.
    fn step(&self) {
        let mut queue = lock(&self.0);
        queue.pop_front();
        let next = queue.front().cloned();
        drop(queue);
        next.inspect(|next| next.unpark());
    }
}
