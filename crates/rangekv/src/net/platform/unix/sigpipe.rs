//! Writing to a pipe whose reader has gone raises SIGPIPE, which ends a program that has not chosen
//! otherwise. A library may not make that choice, so the signal is kept from each write instead.
//! The standard library's sockets do the same by themselves.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

/// An end of a pipe, on which a write fails when the other end has gone.
pub(crate) struct Pipe(File);

impl Pipe {
    pub fn new(end: impl Into<OwnedFd>) -> Self {
        let end = end.into();
        #[cfg(target_vendor = "apple")]
        // SAFETY: the descriptor is open, and the call takes no memory.
        unsafe {
            libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(&end), libc::F_SETNOSIGPIPE, 1)
        };
        Self(end.into())
    }
}

impl AsFd for Pipe {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Read for &Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }
}

impl Write for &Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        without_sigpipe(|| (&self.0).write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// macOS sends the signal to any thread, so only a flag on the pipe itself helps.
#[cfg(target_vendor = "apple")]
pub(crate) fn without_sigpipe<T>(write: impl FnOnce() -> T) -> T {
    write()
}

/// Runs `write` with the signal blocked on this thread, and discards the one that it raises.
#[cfg(not(target_vendor = "apple"))]
pub(crate) fn without_sigpipe<T>(write: impl FnOnce() -> T) -> T {
    use std::mem::zeroed;
    use std::ptr::null_mut;

    use libc::{SIG_BLOCK, SIG_UNBLOCK, SIGPIPE, pthread_sigmask, sigismember};

    struct Blocked {
        only: libc::sigset_t,
        was_blocked: bool,
        /// The program's own signal, which it must still get.
        was_pending: bool,
    }

    impl Drop for Blocked {
        fn drop(&mut self) {
            // SAFETY: the set and the time-out of zero are valid during the calls.
            unsafe {
                // A write that was cut short raises it too, and does not fail.
                if !self.was_pending {
                    libc::sigtimedwait(&raw const self.only, null_mut(), &zeroed());
                }
                if !self.was_blocked {
                    pthread_sigmask(SIG_UNBLOCK, &raw const self.only, null_mut());
                }
            }
        }
    }

    // SAFETY: zeros are a valid, empty set, and each set is valid during the calls.
    let _blocked = unsafe {
        let (mut only, mut before, mut pending) = (zeroed(), zeroed(), zeroed());
        libc::sigaddset(&raw mut only, SIGPIPE);
        pthread_sigmask(SIG_BLOCK, &raw const only, &raw mut before);
        let was_blocked = sigismember(&raw const before, SIGPIPE) == 1;
        let was_pending = was_blocked
            && libc::sigpending(&raw mut pending) == 0
            && sigismember(&raw const pending, SIGPIPE) == 1;
        Blocked { only, was_blocked, was_pending }
    };
    write()
}
