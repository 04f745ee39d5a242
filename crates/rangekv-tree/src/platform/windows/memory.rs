//! Anonymous memory straight from the kernel, which can be given back a page at a time.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};

use windows_sys::Win32::System::Memory::{
    MEM_COMMIT, MEM_RELEASE, MEM_RESERVE, MEM_RESET, PAGE_READWRITE, VirtualAlloc, VirtualFree,
    VirtualUnlock,
};

/// Only the size of a large chunk: huge pages take a privilege here.
pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

const SYSTEM_PAGE_BYTES: usize = 4096;

pub(crate) struct Mapping {
    pub start: NonNull<u8>,
    pub bytes: usize,
}

// SAFETY: it only owns the addresses. Whoever reads or writes through `start` orders that.
unsafe impl Send for Mapping {}
// SAFETY: see above.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(bytes: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks addresses that nothing else has.
        let start =
            unsafe { VirtualAlloc(ptr::null(), bytes, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE) };
        Ok(Self { start: NonNull::new(start.cast()).ok_or_else(io::Error::last_os_error)?, bytes })
    }

    /// Gives back the system's pages that lie wholly in `bytes`. They can be written again.
    ///
    /// # Safety
    ///
    /// `bytes` must lie in the mapping, and nothing may need what they hold.
    pub unsafe fn discard(&self, bytes: Range<usize>) {
        let start = bytes.start.next_multiple_of(SYSTEM_PAGE_BYTES);
        if let Some(length @ 1..) = (bytes.end - bytes.end % SYSTEM_PAGE_BYTES).checked_sub(start) {
            // SAFETY: the caller vouches for the range.
            unsafe {
                let address = self.start.add(start).as_ptr().cast();
                VirtualAlloc(address, length, MEM_RESET, PAGE_READWRITE);
                // For pages that are not locked, this takes them out of the working set.
                VirtualUnlock(address, length);
            }
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and its users keep `self` alive.
        unsafe { VirtualFree(self.start.as_ptr().cast(), 0, MEM_RELEASE) };
    }
}
