//! Who may write, and which commits are being read, across threads and processes.
//!
//! Both are advisory locks on bytes far past the end of the store's own file. There is no side
//! file and no table to clean: a lock ends with its process.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use super::StoreFile;
use crate::mutex::lock;
use crate::page::CommitNo;
use crate::{Error, Result};

/// Held while opening for writing, so that only one process recovers the file.
const GATE: u64 = 1 << 62;
/// Shared by all who have the file open for writing. While it is held, the power has stayed on.
const PRESENT: u64 = GATE + 1;
/// Held by the next writer while it waits, so that a busy writer cannot keep it out.
const NEXT: u64 = GATE + 2;
const WRITER: u64 = GATE + 3;
/// A reader of commit `n` shares byte `PINS + n`.
const PINS: u64 = GATE + 16;

/// Asks `ready` at growing intervals. Returns whether it said yes within `timeout`.
pub(crate) fn poll(timeout: Duration, mut ready: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !ready()? {
        let waited = start.elapsed();
        if waited >= timeout {
            return Ok(false);
        }
        thread::sleep((waited / 8).clamp(Duration::from_micros(20), Duration::from_millis(2)));
    }
    Ok(true)
}

impl StoreFile {
    /// Polls, because a blocking lock has no time-out.
    fn acquire(&self, byte: u64, exclusive: bool, timeout: Duration) -> Result<bool> {
        poll(timeout, || self.raw()?.try_lock(byte, exclusive).map_err(self.failed("lock")))
    }

    fn release(&self, byte: u64) {
        if let Ok(Err(error)) = self.raw().map(|raw| raw.unlock(byte)) {
            tracing::warn!(%error, "a lock stays until the store is closed");
        }
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> Result<Option<u64>> {
        self.raw()?.locked_by_others(bytes).map_err(self.failed("test the locks of"))
    }

    /// Whether another handle, which has recovered the file, still has it open.
    pub(super) fn others_present(&self) -> Result<bool> {
        Ok(self.locked_by_others(PRESENT..PRESENT + 1)?.is_some())
    }

    /// Joins the file's writers, running `recover` first if there are none.
    pub(super) fn join(
        &self,
        timeout: Duration,
        recover: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let refused = || self.busy(format!("another process has kept it locked for {timeout:?}"));
        if !self.acquire(GATE, true, timeout)? {
            return Err(refused());
        }
        let joined = (|| {
            if !self.others_present()? {
                recover()?;
            }
            self.acquire(PRESENT, false, timeout)?.then_some(()).ok_or_else(refused)
        })();
        self.release(GATE);
        joined
    }
}

/// Lets one handle's threads write in the order in which they asked.
#[derive(Default)]
pub(super) struct Turns {
    queue: Mutex<Queue>,
    moved: Condvar,
}

/// The thread at the front has the turn.
type Queue = VecDeque<ThreadId>;

impl Turns {
    pub fn enter(&self, file: &StoreFile, timeout: Duration) -> Result<()> {
        file.check_process()?;
        let (start, me) = (Instant::now(), thread::current().id());
        let timed_out = || -> Error {
            file.busy(format!("another writer has not finished within {timeout:?}"))
        };
        let mut queue = lock(&self.queue);
        if queue.front() == Some(&me) {
            return Err(
                file.busy("this thread already has a transaction open; commit or drop it first")
            );
        }
        queue.push_back(me);
        let waited =
            self.moved.wait_timeout_while(queue, timeout, |queue| queue.front() != Some(&me));
        let (mut queue, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            queue.retain(|thread| *thread != me);
            return Err(timed_out());
        }
        drop(queue);

        let left = || timeout.saturating_sub(start.elapsed());
        let locked = file.acquire(NEXT, true, left()).and_then(|next| {
            let writer =
                if next { file.acquire(WRITER, true, left()) } else { return Err(timed_out()) };
            file.release(NEXT);
            writer?.then_some(()).ok_or_else(timed_out)
        });
        locked.inspect_err(|_| self.step())
    }

    pub fn leave(&self, file: &StoreFile) {
        if file.process.is_current() {
            file.release(WRITER);
            self.step();
        }
    }

    fn step(&self) {
        let mut queue = lock(&self.queue);
        queue.pop_front();
        if !queue.is_empty() {
            self.moved.notify_all();
        }
    }
}

/// How many of one handle's snapshots read each commit.
#[derive(Default)]
pub(super) struct Pins(Mutex<BTreeMap<CommitNo, usize>>);

impl Pins {
    pub fn add(&self, file: &StoreFile, commit: CommitNo) -> Result<()> {
        file.check_process()?;
        let mut pins = lock(&self.0);
        if !pins.contains_key(&commit) && !file.acquire(PINS + commit.0, false, Duration::ZERO)? {
            return Err(file.busy("another program has locked the whole file"));
        }
        *pins.entry(commit).or_default() += 1;
        Ok(())
    }

    pub fn remove(&self, file: &StoreFile, commit: CommitNo) {
        if !file.process.is_current() {
            return;
        }
        let mut pins = lock(&self.0);
        match pins.get_mut(&commit) {
            Some(count) if *count > 1 => *count -= 1,
            _ => {
                pins.remove(&commit);
                file.release(PINS + commit.0);
            }
        }
    }

    /// The commits before `limit` that any process reads, in no order.
    pub fn before(&self, file: &StoreFile, limit: CommitNo) -> Result<Vec<CommitNo>> {
        file.check_process()?;
        let mut found: Vec<_> = lock(&self.0).range(..limit).map(|(commit, _)| *commit).collect();
        let mut unsearched = Vec::new();
        unsearched.push(PINS..PINS + limit.0);
        while let Some(bytes) = unsearched.pop() {
            if let Some(byte) = file.locked_by_others(bytes.clone())? {
                found.push(CommitNo(byte - PINS));
                unsearched.extend(
                    [bytes.start..byte, byte + 1..bytes.end]
                        .into_iter()
                        .filter(|part| !part.is_empty()),
                );
            }
        }
        Ok(found)
    }
}
