//! Telling a child of `fork` from its parent, and keeping the parent's files from it.
//!
//! A child has copies of its parent's handles, but not the threads that may hold their mutexes.
//! And a lock on a file lasts until every copy of its descriptor is closed, so a child that merely
//! had one could keep a dead parent's turn for ever. So each fork is counted, and closes the
//! child's copies, before the child runs any code of its own.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard};

use crate::mutex::lock;

/// How many forks lie between the first process and this one. It changes only in a new child,
/// which has one thread.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// The descriptor of each [`PrivateFile`] that this process opened.
static DESCRIPTORS: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

type Held = ManuallyDrop<MutexGuard<'static, Vec<RawFd>>>;

thread_local! {
    /// The lock on [`DESCRIPTORS`], while this thread forks.
    static HELD: Cell<Option<Held>> = const { Cell::new(None) };
}

/// The process in which something was made.
#[derive(Clone, Copy)]
pub(crate) struct Process(u64);

impl Process {
    pub fn current() -> Self {
        // Not a `Once`, which a fork could leave running for ever. The handlers may be set twice.
        static HANDLED: AtomicBool = AtomicBool::new(false);
        if !HANDLED.load(Ordering::Acquire) {
            // SAFETY: the handlers do not unwind, and the child's neither allocates nor waits.
            let failed = unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
            HANDLED.fetch_or(failed == 0, Ordering::Release);
        }
        Self(FORKS.load(Ordering::Relaxed))
    }

    /// It makes no system call.
    #[inline(always)]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Ordering::Relaxed)
    }
}

extern "C" fn before() {
    HELD.set(HELD.take().or_else(|| Some(ManuallyDrop::new(lock(&DESCRIPTORS)))));
}

extern "C" fn parent() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

extern "C" fn child() {
    let Some(mut descriptors) = HELD.take().map(ManuallyDrop::into_inner) else { return };
    FORKS.fetch_add(1, Ordering::Relaxed);
    for descriptor in descriptors.drain(..) {
        // SAFETY: a `PrivateFile` owns it, and neither lends nor closes it now that `FORKS` is up.
        unsafe { libc::close(descriptor) };
    }
}

/// Runs `work` while no thread can fork.
#[cfg(target_os = "linux")]
pub(crate) fn between_forks<T>(work: impl FnOnce() -> T) -> T {
    let _descriptors = lock(&DESCRIPTORS);
    work()
}

/// An open file that children do not inherit.
pub(crate) struct PrivateFile {
    /// `None` only while it is dropped.
    file: Option<File>,
    process: Process,
}

impl PrivateFile {
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        let process = Process::current();
        let mut descriptors = lock(&DESCRIPTORS);
        let mut file = open()?;
        // In the place of a closed standard stream, the file would get whatever is printed.
        if file.as_raw_fd() <= libc::STDERR_FILENO {
            file = rustix::io::fcntl_dupfd_cloexec(&file, libc::STDERR_FILENO + 1)?.into();
        }
        descriptors.push(file.as_raw_fd());
        Ok(Self { file: Some(file), process })
    }

    /// The file, unless this is a child.
    #[inline]
    pub fn get(&self) -> io::Result<&File> {
        let file = self.file.as_ref().filter(|_| self.process.is_current());
        file.ok_or_else(|| io::Error::other("it was opened before a fork"))
    }
}

impl Drop for PrivateFile {
    fn drop(&mut self) {
        match self.file.take() {
            Some(file) if self.process.is_current() => {
                lock(&DESCRIPTORS).retain(|descriptor| *descriptor != file.as_raw_fd());
            }
            // The number may be another file's by now.
            closed => std::mem::forget(closed),
        }
    }
}
