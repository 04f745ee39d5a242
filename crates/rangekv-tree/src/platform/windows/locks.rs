//! Locks on single bytes, which belong to one opening of the file and end with it.
//!
//! Windows cannot be asked who holds a lock. The only way to learn is a *probe*: try to lock the
//! bytes, and unlock them again. No one may mistake a probe for a lock, so it is made only while
//! holding the byte [`GUARD`]. Two rules follow:
//! - A refusal counts only if it came while holding the guard.
//! - An exclusive lock is taken only while holding the guard. So its holder can lift a shared lock
//!   of its own to probe beneath it, and be sure to get it back before anyone can tell.
//!
//! These locks are mandatory, but lie far past the end of the file, where nothing is read or written.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::windows::io::AsRawHandle;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use windows_sys::Win32::Foundation::ERROR_LOCK_VIOLATION;
use windows_sys::Win32::Storage::FileSystem::{
    LOCKFILE_EXCLUSIVE_LOCK, LOCKFILE_FAIL_IMMEDIATELY, LockFileEx, UnlockFile,
};
use windows_sys::Win32::System::IO::OVERLAPPED;

use super::{check, code};
use crate::mutex::lock;

/// Above every byte that a store locks.
const GUARD: u64 = i64::MAX as u64;

/// The guard is held for a few calls, so only a process that is stopped keeps it this long.
const GUARD_WAIT: Duration = Duration::from_secs(10);

/// The locked bytes of one opening, and whether each is exclusive.
#[derive(Default)]
pub(crate) struct Locks(Mutex<BTreeMap<u64, bool>>);

impl Locks {
    pub fn try_lock(&self, file: &File, byte: u64, exclusive: bool) -> io::Result<bool> {
        let mut held = lock(&self.0);
        let take = || take(file, byte..byte + 1, exclusive);
        let taken = match held.get(&byte) {
            // Windows would count a second lock, where Unix has one.
            Some(&was_exclusive) if was_exclusive == exclusive => true,
            Some(_) => return Err(io::Error::other("a lock cannot change its kind")),
            None => (!exclusive && take()?) || guarded(file, take)?.unwrap_or(false),
        };
        if taken {
            held.insert(byte, exclusive);
        }
        Ok(taken)
    }

    pub fn unlock(&self, file: &File, byte: u64) -> io::Result<()> {
        let mut held = lock(&self.0);
        held.remove(&byte).map_or(Ok(()), |_| release(file, byte..byte + 1))
    }

    /// Windows may take its time over the locks that a closed file still has.
    pub fn unlock_all(&self, file: &File) -> io::Result<()> {
        let held = std::mem::take(&mut *lock(&self.0));
        held.into_keys().try_for_each(|byte| release(file, byte..byte + 1))
    }

    pub fn any_locked_by_others(&self, file: &File, bytes: Range<u64>) -> io::Result<bool> {
        let probe = |part: Range<u64>| Ok(is_locked(file, part.clone())?.then_some(part.start));
        Ok(self.search(file, bytes, probe)?.is_some())
    }

    pub fn locked_by_others(&self, file: &File, bytes: Range<u64>) -> io::Result<Option<u64>> {
        self.search(file, bytes, |part| first_locked(file, part))
    }

    /// Has `find` look at the parts of `bytes` between our own locks, and looks beneath those.
    fn search(
        &self,
        file: &File,
        bytes: Range<u64>,
        find: impl Fn(Range<u64>) -> io::Result<Option<u64>>,
    ) -> io::Result<Option<u64>> {
        let bytes = bytes.start..bytes.end.min(GUARD);
        if bytes.is_empty() {
            return Ok(None);
        }
        let held = lock(&self.0);
        let found = guarded(file, || {
            let mut start = bytes.start;
            // A probe fails on our own locks too.
            for (&own, &exclusive) in held.range(bytes.clone()) {
                if let Some(byte) = find(start..own)? {
                    return Ok(Some(byte));
                }
                if !exclusive && is_also_anothers(file, own)? {
                    return Ok(Some(own));
                }
                start = own + 1;
            }
            find(start..bytes.end)
        })?;
        let stuck = "another process has stopped while testing them, or has locked the whole file";
        found.ok_or_else(|| io::Error::new(ErrorKind::TimedOut, stuck))
    }
}

/// Does `work` while holding the guard, or gives `None` if that does not come free.
fn guarded<T>(file: &File, work: impl FnOnce() -> io::Result<T>) -> io::Result<Option<T>> {
    let started = Instant::now();
    // It polls, because a blocking lock has no time-out and would hold up reads on the handle.
    while !take(file, GUARD..GUARD + 1, true)? {
        let waited = started.elapsed();
        if waited >= GUARD_WAIT {
            return Ok(None);
        }
        std::thread::sleep((waited / 8).min(Duration::from_millis(1)));
    }
    let outcome = work();
    release(file, GUARD..GUARD + 1).and(outcome).map(Some)
}

/// Finds a lock by halving. None of `bytes` is ours.
fn first_locked(file: &File, mut bytes: Range<u64>) -> io::Result<Option<u64>> {
    while is_locked(file, bytes.clone())? {
        let mut end = bytes.end;
        while end - bytes.start > 1 {
            let middle = bytes.start.midpoint(end);
            if is_locked(file, bytes.start..middle)? { end = middle } else { bytes.start = middle }
        }
        // The lock that led here may have ended meanwhile.
        if is_locked(file, bytes.start..end)? {
            return Ok(Some(bytes.start));
        }
        bytes.start = end;
    }
    Ok(None)
}

/// Probes beneath a shared lock of ours.
fn is_also_anothers(file: &File, byte: u64) -> io::Result<bool> {
    release(file, byte..byte + 1)?;
    let locked = is_locked(file, byte..byte + 1);
    let restored = take(file, byte..byte + 1, false)?;
    if restored {
        locked
    } else {
        Err(io::Error::other("another program has taken a lock of ours"))
    }
}

fn is_locked(file: &File, bytes: Range<u64>) -> io::Result<bool> {
    if bytes.is_empty() {
        return Ok(false);
    }
    if take(file, bytes.clone(), true)? { release(file, bytes).map(|()| false) } else { Ok(true) }
}

fn take(file: &File, bytes: Range<u64>, exclusive: bool) -> io::Result<bool> {
    let flags = LOCKFILE_FAIL_IMMEDIATELY | if exclusive { LOCKFILE_EXCLUSIVE_LOCK } else { 0 };
    let (mut at, (low, high)) = (OVERLAPPED::default(), halves(bytes.end - bytes.start));
    (at.Anonymous.Anonymous.Offset, at.Anonymous.Anonymous.OffsetHigh) = halves(bytes.start);
    // SAFETY: `file` keeps the handle open. That is synchronous, so `at` is used only in the call.
    match check(unsafe { LockFileEx(file.as_raw_handle(), flags, 0, low, high, &raw mut at) }) {
        Err(error) if code(&error) == ERROR_LOCK_VIOLATION => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

fn release(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let (start, length) = (halves(bytes.start), halves(bytes.end - bytes.start));
    // SAFETY: `file` keeps the handle open.
    check(unsafe { UnlockFile(file.as_raw_handle(), start.0, start.1, length.0, length.1) })
}

fn halves(number: u64) -> (u32, u32) {
    (number as u32, (number >> 32) as u32)
}
