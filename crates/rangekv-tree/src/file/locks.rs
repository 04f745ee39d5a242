//! Who may write, and which commits are being read, across threads and processes.
//!
//! Both are advisory locks on bytes far past the end of the store's own file. There is no side
//! file and no table to clean: a lock ends with its process.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use super::{StoreFile, give_up};
use crate::Result;
use crate::page::CommitNo;

/// A writer that waits shares the byte for the microsecond in which it began to. The wall clock is
/// the one that all processes have in common, and only the writers' order rests on it.
const QUEUE: Range<u64> = 1 << 61..1 << 62;
/// Held while opening for writing, so that only one process recovers the file.
const GATE: u64 = 1 << 62;
/// Release 0.1 shares this while it has the file open for writing, and recovers the file on opening
/// if no one does. Later ones hold it only during their turn, so that a writer can tell whether
/// there is a handle of 0.1.
const PRESENT: u64 = GATE + 1;
/// Held by the first writer in the queue. Release 0.1 makes way for this lock alone.
const NEXT: u64 = GATE + 2;
const WRITER: u64 = GATE + 3;
/// Shared by the handles of release 0.2 that may write.
const OPEN_0_2: u64 = GATE + 4;
/// Shared by all later handles that may write. While it is held, the power has stayed on. Release
/// 0.2 does not look here, and so knows of them as 0.1 does, by [`PRESENT`].
const OPEN: u64 = GATE + 5;
/// A reader of commit `n` shares byte `PINS + n`.
const PINS: u64 = GATE + 16;
/// If the commit has format 1 or 2, a reader of a release after 0.2 shares `NEW_PINS + n` too.
const NEW_PINS: u64 = PINS + (1 << 48);

/// How long an upgrade waits for the readers of older releases to finish.
const READERS_WAIT: Duration = Duration::from_millis(250);

/// The least that a writer waits for another handle to finish opening.
const OPENING_WAIT: Duration = Duration::from_millis(250);

/// A turn that stays free this long is not going to be taken by those at the front of the queue.
const STALL: Duration = Duration::from_millis(250);
/// And this much longer for each writer ahead, so that the first one that runs is the first to pass.
const STALL_PER_WRITER: Duration = Duration::from_millis(10);
/// How long a handle goes on passing them. Then it waits for them again, as they may have resumed.
const PASSING: Duration = Duration::from_secs(2);

/// The front of the queue, which a handle has found to be suspended.
#[derive(Clone, Copy)]
pub(crate) struct Stalled {
    before: u64,
    found: Instant,
}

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

/// [`poll`], for a wait that the thread may [give up](give_up).
pub(crate) fn wait_for(timeout: Duration, mut ready: impl FnMut() -> Result<bool>) -> Result<bool> {
    let mut is_ready = false;
    poll(timeout, || {
        is_ready = ready()?;
        Ok(is_ready || (!timeout.is_zero() && give_up::is_wanted()))
    })?;
    Ok(is_ready)
}

impl StoreFile {
    /// Polls, because a blocking lock has no time-out.
    fn acquire(&self, byte: u64, exclusive: bool, timeout: Duration) -> Result<bool> {
        wait_for(timeout, || self.raw()?.try_lock(byte, exclusive).map_err(self.failed("lock")))
    }

    fn release(&self, byte: u64) {
        if let Ok(Err(error)) = self.raw().map(|raw| raw.unlock(byte)) {
            tracing::warn!(%error, "a lock stays until the store is closed");
        }
    }

    fn any_locked_by_others(&self, bytes: Range<u64>) -> Result<bool> {
        self.raw()?.any_locked_by_others(bytes).map_err(self.failed("test the locks of"))
    }

    /// Whether another handle, which has recovered the file, still has it open.
    pub fn others_present(&self) -> Result<bool> {
        // Only such handles take the bytes in between.
        self.any_locked_by_others(PRESENT..OPEN + 1)
    }

    /// Whether one of them may be of release 0.1. The caller has the turn, and the file has format 1.
    pub fn writers_of_0_1_present(&self) -> Result<bool> {
        self.any_locked_by_others(PRESENT..PRESENT + 1)
    }

    pub fn writers_of_0_2_present(&self) -> Result<bool> {
        self.any_locked_by_others(OPEN_0_2..OPEN_0_2 + 1)
    }

    /// Whether a reader of release 0.1 or 0.2 holds a commit for longer than a moment. One that reads
    /// the same commit as a later handle goes unseen. That is safe: its pages are still spared.
    pub fn old_readers_present(&self) -> Result<bool> {
        let all_are_new = || {
            for pin in self.all_locked_by_others(PINS..NEW_PINS)? {
                let twin = pin - PINS + NEW_PINS;
                if !self.any_locked_by_others(twin..twin + 1)? {
                    return Ok(false);
                }
            }
            Ok(true)
        };
        Ok(!poll(READERS_WAIT, all_are_new)?)
    }

    /// Joins the file's writers, running `recover` first if there are none.
    pub fn join(&self, timeout: Duration, recover: impl FnOnce() -> Result<()>) -> Result<()> {
        let refused = || self.busy(format!("another process has kept it locked for {timeout:?}"));
        if !self.acquire(GATE, true, timeout)? {
            return Err(refused());
        }
        let joined = (|| {
            if !self.others_present()? {
                recover()?;
            }
            self.acquire(OPEN, false, timeout)?.then_some(()).ok_or_else(refused)
        })();
        self.release(GATE);
        joined
    }

    /// Whether another handle is writing or recovering.
    pub fn others_at_work(&self) -> Result<bool> {
        let held = |byte| self.any_locked_by_others(byte..byte + 1);
        Ok(held(WRITER)? || held(GATE)?)
    }

    /// Takes the locks of the writer's turn. Returns whether it did.
    pub fn lock_for_writing(
        &self,
        timeout: Duration,
        stalled: &mut Option<Stalled>,
    ) -> Result<bool> {
        let start = Instant::now();
        if !self.queue_for_writing(timeout, stalled)? {
            return Ok(false);
        }
        if self.stays_present.load(Relaxed) {
            return Ok(true);
        }
        // Release 0.1 takes the gate and then looks for us, so one of the two sees the other.
        let left = timeout.saturating_sub(start.elapsed()).max(OPENING_WAIT);
        let is_open = || Ok(!self.any_locked_by_others(GATE..GATE + 1)?);
        let present = self.acquire(PRESENT, false, Duration::ZERO);
        let locked = present.and_then(|present| Ok(present && wait_for(left, is_open)?));
        if !matches!(locked, Ok(true)) {
            self.unlock_for_writing();
        }
        locked
    }

    /// Keeps [`PRESENT`] beyond this turn, in a file of format 2 or 3. A handle of 0.1 that read the
    /// header just before it changed must not recover the file.
    pub fn stay_present(&self) {
        self.stays_present.store(true, Relaxed);
    }

    /// Takes the writer's lock after all other handles that wait for it, but for those that are
    /// suspended. Returns whether it did. Only the order rests on the queue, so passing is safe.
    fn queue_for_writing(&self, timeout: Duration, stalled: &mut Option<Stalled>) -> Result<bool> {
        stalled.take_if(|stalled| stalled.found.elapsed() >= PASSING);
        let (front, is_passing) = (stalled.map_or(QUEUE.start, |it| it.before), stalled.is_some());
        let try_lock = |byte, exclusive| self.acquire(byte, exclusive, Duration::ZERO);
        // Only release 0.1 is next without a place in the queue, and it writes only format 1.
        if !self.any_locked_by_others(front..QUEUE.end)?
            && (is_passing
                || self.stays_present.load(Relaxed)
                || !self.any_locked_by_others(NEXT..NEXT + 1)?)
            && try_lock(WRITER, true)?
        {
            return Ok(true);
        }
        let (start, since_1970) = (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default());
        let place = QUEUE.start + since_1970.as_micros() as u64 % (QUEUE.end - QUEUE.start);
        let (mut has_place, mut is_next, mut free_since) = (false, false, None);
        let taken = wait_for(timeout, || {
            has_place = has_place || try_lock(place, false)?;
            let is_first = is_next || !self.any_locked_by_others(front.min(place)..place)?;
            is_next = is_next || (is_first && try_lock(NEXT, true)?);
            if is_next || (is_first && is_passing) {
                return try_lock(WRITER, true);
            }
            if self.any_locked_by_others(WRITER..WRITER + 1)? {
                free_since = None;
                return Ok(false);
            }
            let free = free_since.get_or_insert_with(Instant::now).elapsed();
            let ahead =
                || self.all_locked_by_others(QUEUE.start..place).map(|all| all.len() as u32);
            if free >= STALL && free >= STALL + STALL_PER_WRITER * ahead()? {
                *stalled = Some(Stalled { before: place, found: Instant::now() });
                return try_lock(WRITER, true);
            }
            Ok(false)
        });
        if is_next {
            self.release(NEXT);
        }
        if has_place {
            self.release(place);
        }
        // A wait may be too short to tell. It does not fail if the turn is free.
        Ok(taken? || (start.elapsed() >= timeout && try_lock(WRITER, true)?))
    }

    pub fn unlock_for_writing(&self) {
        if !self.stays_present.load(Relaxed) {
            self.release(PRESENT);
        }
        self.release(WRITER);
    }

    /// `is_old` says that older releases can read the commit too.
    pub fn lock_commit(&self, commit: CommitNo, is_old: bool) -> Result<()> {
        let share = |byte| match self.acquire(byte, false, Duration::ZERO)? {
            true => Ok(()),
            false => Err(self.busy("another program has locked the whole file")),
        };
        share(PINS + commit.0)?;
        if is_old {
            share(NEW_PINS + commit.0).inspect_err(|_| self.release(PINS + commit.0))?;
        }
        Ok(())
    }

    pub fn unlock_commit(&self, commit: CommitNo, is_old: bool) {
        self.release(PINS + commit.0);
        if is_old {
            self.release(NEW_PINS + commit.0);
        }
    }

    /// The commits before `limit` that other handles read, in no order.
    pub fn commits_locked_before(&self, limit: CommitNo) -> Result<Vec<CommitNo>> {
        let bytes = self.all_locked_by_others(PINS..PINS + limit.0)?;
        Ok(bytes.into_iter().map(|byte| CommitNo(byte - PINS)).collect())
    }

    fn all_locked_by_others(&self, bytes: Range<u64>) -> Result<Vec<u64>> {
        let (mut found, mut unsearched) = (Vec::new(), Vec::new());
        unsearched.push(bytes);
        while let Some(bytes) = unsearched.pop() {
            let locked = self.raw()?.locked_by_others(bytes.clone());
            if let Some(byte) = locked.map_err(self.failed("test the locks of"))? {
                found.push(byte);
                let parts = [bytes.start..byte, byte + 1..bytes.end];
                unsearched.extend(parts.into_iter().filter(|part| !part.is_empty()));
            }
        }
        Ok(found)
    }
}
