//! A mapping of the file's first pages, through which a busy reader sees that no commit has been
//! made, with no system call. It only ever confirms bytes; all data and all errors come from reads.
//!
//! Touching a mapping of a file that was cut short raises `SIGBUS`. A handler then puts zeros in
//! the mapping's place, which confirm no mark. The program may replace that handler or block the
//! signal, so each thread checks both at every tick of the kernel's clock in which it looks, and
//! does without the mapping if they are not in order.
//!
//! The handler is never taken back, as a later one may have saved its address to call it. So a
//! shared library that sets it stays loaded for good.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence, fence};

use libc::{MAP_FAILED, PROT_READ, SIGBUS, c_int, c_void, sigaction, siginfo_t};
use rustix::fs::{OFlags, fcntl_getfl, fstatfs};

use crate::PAGE_BYTES;
use crate::platform::unix::fork::{Process, between_forks};

const WINDOW_BYTES: usize = 4 * PAGE_BYTES;
const WORD_BYTES: usize = size_of::<usize>();

/// A file is mapped, and the handler set, only once it has been asked this often.
const LOOKS_BEFORE_MAPPING: u32 = 1000;

/// What the program did about the signal before.
static PREVIOUS: OnceLock<sigaction> = OnceLock::new();

thread_local! {
    /// The mapping that this thread is reading.
    static READING: Cell<*mut c_void> = const { Cell::new(null_mut()) };
    /// The tick in which this thread last checked that it would get the signal, and the answer.
    static GUARDED: Cell<(u64, bool)> = const { Cell::new((0, false)) };
}

#[derive(Default)]
pub(crate) struct Window {
    looks: AtomicU32,
    mapping: OnceLock<Option<Mapping>>,
}

struct Mapping {
    start: *mut c_void,
    process: Process,
}

// SAFETY: the memory is only read, and only with atomic loads.
unsafe impl Send for Mapping {}
// SAFETY: see above.
unsafe impl Sync for Mapping {}

impl Window {
    /// Whether `file`, which is always the same, is seen to have `bytes` at `offset`.
    #[inline]
    pub fn shows(&self, file: &File, bytes: &[u8], offset: u64) -> bool {
        match self.mapping.get() {
            Some(mapping) => mapping.as_ref().is_some_and(|it| it.shows(bytes, offset as usize)),
            None => {
                if self.looks.fetch_add(1, Relaxed) == LOOKS_BEFORE_MAPPING {
                    self.mapping.get_or_init(|| is_coherent(file).then(|| Mapping::of(file))?);
                }
                false
            }
        }
    }

    pub fn forbid(&self) {
        self.mapping.get_or_init(|| None);
    }
}

impl Mapping {
    #[cold]
    fn of(file: &File) -> Option<Self> {
        // Not between forks: a thread that loads a library holds the loader's lock, and may fork.
        stay_loaded().then_some(())?;
        let (process, descriptor) = (Process::current(), file.as_raw_fd());
        // A mapping keeps the file's locks alive as a descriptor does, so no child may get it.
        between_forks(|| {
            set_handler();
            // SAFETY: the kernel picks addresses that nothing else has, and the advice is for those.
            unsafe {
                let start = libc::mmap(
                    null_mut(),
                    WINDOW_BYTES,
                    PROT_READ,
                    libc::MAP_SHARED,
                    descriptor,
                    0,
                );
                let mapping = (start != MAP_FAILED).then(|| Self { start, process })?;
                (libc::madvise(start, WINDOW_BYTES, libc::MADV_DONTFORK) == 0).then_some(mapping)
            }
        })
    }

    #[inline]
    fn shows(&self, bytes: &[u8], offset: usize) -> bool {
        let (words, []) = bytes.as_chunks::<WORD_BYTES>() else { return false };
        let inside =
            offset.is_multiple_of(WORD_BYTES) && offset.saturating_add(bytes.len()) <= WINDOW_BYTES;
        if !(inside && self.process.is_current() && is_guarded()) {
            return false;
        }
        READING.set(self.start);
        compiler_fence(SeqCst);
        let mut differences = 0;
        for (index, word) in words.iter().enumerate() {
            // SAFETY: the word is aligned and mapped, and a relaxed load of it needs no right to
            // write. If the file no longer has it, the handler maps zeros and the load is repeated.
            let found =
                unsafe { &*self.start.byte_add(offset + WORD_BYTES * index).cast::<AtomicUsize>() };
            differences |= found.load(Relaxed) ^ usize::from_ne_bytes(*word);
        }
        fence(Acquire);
        compiler_fence(SeqCst);
        READING.set(null_mut());
        differences == 0
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.process.is_current() {
            // SAFETY: the range is ours, and no one is reading it.
            unsafe { libc::munmap(self.start, WINDOW_BYTES) };
        }
    }
}

/// Whether the file system is known to show every write in a mapping at once.
#[cold]
fn is_coherent(file: &File) -> bool {
    /// ext4, XFS, Btrfs, F2FS, ZFS and tmpfs.
    const COHERENT: [u32; 6] =
        [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x2fc1_2fc1, 0x0102_1994];
    const OVERLAY: u32 = 0x794c_7630;
    match fstatfs(file).map(|found| found.f_type as u32) {
        // A reader's mapping would stay with the lower layer when a writer copies the file up.
        Ok(OVERLAY) => fcntl_getfl(file).is_ok_and(|flags| flags.contains(OFlags::RDWR)),
        kind => kind.is_ok_and(|kind| COHERENT.contains(&kind)),
    }
}

/// Whether a fault on this thread would reach our handler.
#[inline]
fn is_guarded() -> bool {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is valid during the call. This clock is read without entering the kernel.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &raw mut now) };
    let tick = (now.tv_sec as u64) << 32 | now.tv_nsec as u64;
    if GUARDED.get().0 != tick {
        GUARDED.set((tick, current_action().sa_sigaction == handler() && !is_blocked()));
    }
    GUARDED.get().1
}

#[cold]
fn is_blocked() -> bool {
    // SAFETY: zeros are a valid set, which the first call only fills in.
    unsafe {
        let mut blocked = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_BLOCK, null(), &raw mut blocked) != 0
            || libc::sigismember(&raw const blocked, SIGBUS) != 0
    }
}

#[cold]
fn current_action() -> sigaction {
    // SAFETY: zeros are a valid action, which the call only fills in.
    unsafe {
        let mut action = std::mem::zeroed();
        sigaction(SIGBUS, null(), &raw mut action);
        action
    }
}

/// Kept in one place, as a function may have several addresses.
fn handler() -> usize {
    static HANDLER: extern "C" fn(c_int, *mut siginfo_t, *mut c_void) = on_fault;
    HANDLER as usize
}

/// Makes sure that no `dlclose` takes the handler's code away, and says whether it is sure.
fn stay_loaded() -> bool {
    let object_at = |address: usize| {
        // SAFETY: zeros are a valid `Dl_info`, which the call only fills in. It reads no `address`.
        unsafe {
            let mut object: libc::Dl_info = std::mem::zeroed();
            (libc::dladdr(address as *const c_void, &raw mut object) != 0).then_some(object)
        }
    };
    // A statically linked program has no loader to ask.
    let Some(ours) = object_at(handler()) else { return true };
    // SAFETY: it has no precondition.
    let program = object_at(unsafe { libc::getauxval(libc::AT_PHDR) } as usize);
    let flags = libc::RTLD_LAZY | libc::RTLD_NOLOAD | libc::RTLD_NODELETE;
    // SAFETY: the name is the loader's own, and with these flags it loads and runs nothing.
    program.is_some_and(|program| program.dli_fbase == ours.dli_fbase)
        || !unsafe { libc::dlopen(ours.dli_fname, flags) }.is_null()
}

/// Only once: a program that replaces it has the last word.
fn set_handler() {
    let mut action = current_action();
    if PREVIOUS.set(action).is_ok() {
        (action.sa_sigaction, action.sa_flags) = (handler(), libc::SA_SIGINFO | libc::SA_ONSTACK);
        // SAFETY: the handler has the signature that the flags call for.
        unsafe { sigaction(SIGBUS, &raw const action, null_mut()) };
    }
}

extern "C" fn on_fault(_: c_int, info: *mut siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`. The calls are plain system calls, which a handler
    // may make, and the addresses that are mapped anew are those of a live `Mapping`.
    unsafe {
        let (start, is_fault) =
            (READING.get(), (1..=libc::BUS_MCEERR_AR).contains(&(*info).si_code));
        let offset = (*info).si_addr().addr().wrapping_sub(start.addr());
        let zeros = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANON;
        if is_fault
            && !start.is_null()
            && offset < WINDOW_BYTES
            && libc::mmap(start, WINDOW_BYTES, PROT_READ, zeros, -1, 0) != MAP_FAILED
        {
            return;
        }
        // It is not ours. Step aside for good, and let it happen again.
        PREVIOUS.get().map(|previous| sigaction(SIGBUS, previous, null_mut()));
        if !is_fault {
            libc::raise(SIGBUS);
        }
    }
}
