//! Children made by `fork`, without an `exec`. None outlives its test for long.

#![allow(unsafe_code)]

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::support::PATIENCE;

pub struct Child {
    id: libc::pid_t,
    pub line: Line,
}

/// One end of a line on which a parent and its child wait for each other.
pub struct Line(UnixStream);

impl Line {
    pub fn signal(&mut self) {
        self.0.write_all(&[0]).unwrap();
    }

    pub fn wait(&mut self) {
        self.0.read_exact(&mut [0]).expect("the other process has failed");
    }
}

/// Runs `work` in a child. The parent drops it unused, so it should borrow what both need.
pub fn fork(work: impl FnOnce(&mut Line)) -> Child {
    let (ours, theirs) = UnixStream::pair().unwrap();
    ours.set_read_timeout(Some(PATIENCE)).unwrap();
    // SAFETY: the C library keeps its allocator usable in the child, which never returns from here.
    let id = unsafe { libc::fork() };
    assert!(id >= 0);
    if id == 0 {
        drop(ours);
        // SAFETY: it has no precondition. The signal ends a child that hangs.
        unsafe { libc::alarm(PATIENCE.as_secs() as u32) };
        let failure = catch_unwind(AssertUnwindSafe(|| work(&mut Line(theirs)))).err();
        if let Some(message) = failure.as_ref().and_then(|panic| panic.downcast_ref::<String>()) {
            // The harness's own record of the panic ends with this process.
            let _ = writeln!(std::io::stderr(), "in a child: {message}");
        }
        // SAFETY: it has no precondition.
        unsafe { libc::_exit(failure.is_some().into()) };
    }
    Child { id, line: Line(ours) }
}

impl Child {
    #[track_caller]
    pub fn finish(mut self) {
        self.wait();
    }

    /// Waits for the child's end. Its own children may still be on the line.
    #[track_caller]
    pub fn wait(&mut self) {
        assert_eq!(self.status(), 0, "the child failed or hung");
    }

    /// Waits for the child's end, and returns its wait status.
    pub fn status(&self) -> i32 {
        let mut status = 0;
        // SAFETY: `status` is valid during the call.
        unsafe { libc::waitpid(self.id, &raw mut status, 0) };
        status
    }
}

/// Ends this process with no destructor run, as a crash would.
pub fn die() -> ! {
    // SAFETY: it has no precondition.
    unsafe { libc::_exit(0) }
}
