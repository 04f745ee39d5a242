//! What the page pool takes from the platform. Memory that it gives back is overwritten and kept, so
//! that a reader which still has it finds the wrong value.

#![allow(unsafe_code)]

use std::alloc::{Layout, alloc};
use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::ptr::NonNull;

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// No scenario uses more of a mapping.
const USED_BYTES: usize = 1024;

std::thread_local! {
    /// Loom runs all of its threads on one of the system's.
    static UNMAPPED: RefCell<Vec<(NonNull<u8>, usize)>> = const { RefCell::new(Vec::new()) };
}

pub struct Mapping {
    pub start: NonNull<u8>,
    pub bytes: usize,
}

impl Mapping {
    pub fn new(bytes: usize) -> io::Result<Self> {
        let kept = UNMAPPED.with_borrow_mut(|all| all.pop_if(|kept| kept.1 == bytes));
        // SAFETY: the size is not zero.
        let fresh = || NonNull::new(unsafe { alloc(Layout::from_size_align(bytes, 64).unwrap()) });
        Ok(Self { start: kept.map(|kept| kept.0).or_else(fresh).unwrap(), bytes })
    }

    /// # Safety
    ///
    /// Nothing may need what `bytes` hold.
    pub unsafe fn discard(&self, bytes: Range<usize>) {
        // SAFETY: they lie in the allocation, and the caller vouches for the rest.
        (bytes.start..bytes.end.min(USED_BYTES))
            .for_each(|at| unsafe { self.start.add(at).write(0) });
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: its users keep `self` alive.
        unsafe { self.discard(0..self.bytes) };
        UNMAPPED.with_borrow_mut(|all| all.push((self.start, self.bytes)));
    }
}

#[derive(Clone, Copy)]
pub struct Process;

impl Process {
    pub fn current() -> Self {
        Self
    }

    pub fn is_current(self) -> bool {
        true
    }
}
