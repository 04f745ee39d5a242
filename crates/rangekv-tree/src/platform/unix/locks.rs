//! Open-file-description locks.
//!
//! Unlike classic POSIX locks they belong to one opening of the file, so two handles in a process
//! exclude each other, and closing an unrelated descriptor does not drop them.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use libc::{c_int, c_short};

// The lock types are `c_int` on Linux and `c_short` on macOS.
const SHARED: c_short = libc::F_RDLCK as _;
const EXCLUSIVE: c_short = libc::F_WRLCK as _;
const UNLOCKED: c_short = libc::F_UNLCK as _;

/// The locks of one opening. The kernel keeps all that there is to know of them.
#[derive(Default)]
pub(crate) struct Locks(());

impl Locks {
    pub fn try_lock(&self, file: &File, byte: u64, exclusive: bool) -> io::Result<bool> {
        let kind = if exclusive { EXCLUSIVE } else { SHARED };
        match fcntl(file, libc::F_OFD_SETLK, kind, byte..byte + 1) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    pub fn unlock(&self, file: &File, byte: u64) -> io::Result<()> {
        fcntl(file, libc::F_OFD_SETLK, UNLOCKED, byte..byte + 1).map(drop)
    }

    pub fn unlock_all(&self, file: &File) -> io::Result<()> {
        fcntl(file, libc::F_OFD_SETLK, UNLOCKED, 0..0).map(drop)
    }

    pub fn any_locked_by_others(&self, file: &File, bytes: Range<u64>) -> io::Result<bool> {
        Ok(self.locked_by_others(file, bytes)?.is_some())
    }

    pub fn locked_by_others(&self, file: &File, bytes: Range<u64>) -> io::Result<Option<u64>> {
        // To the kernel, a length of 0 means "to the end of the file".
        if bytes.is_empty() {
            return Ok(None);
        }
        let found = fcntl(file, libc::F_OFD_GETLK, EXCLUSIVE, bytes.clone())?;
        Ok((found.l_type != UNLOCKED).then(|| bytes.start.max(found.l_start as u64)))
    }
}

fn fcntl(file: &File, command: c_int, kind: c_short, bytes: Range<u64>) -> io::Result<Lock> {
    let mut lock = Lock {
        l_type: kind,
        l_whence: libc::SEEK_SET as c_short,
        l_start: bytes.start as i64,
        l_len: (bytes.end - bytes.start) as i64,
        l_pid: 0,
    };
    loop {
        // SAFETY: `file` keeps the descriptor open. Both commands take a pointer to a `Lock`, and
        // use it only during the call; `lock` is initialised and exclusively borrowed.
        if unsafe { call(file.as_raw_fd(), command, &raw mut lock) } != -1 {
            return Ok(lock);
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

cfg_select! {
    // The `fcntl` of these C libraries is for offsets of 32 bits.
    all(target_pointer_width = "32", any(target_env = "gnu", target_os = "android")) => {
        use libc::flock64 as Lock;

        unsafe fn call(descriptor: c_int, command: c_int, lock: *mut Lock) -> libc::c_long {
            // SAFETY: the caller vouches for the arguments.
            unsafe { libc::syscall(libc::SYS_fcntl64, descriptor, command, lock) }
        }
    }
    _ => {
        use libc::{fcntl as call, flock as Lock};
    }
}
