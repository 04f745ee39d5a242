//! Anonymous memory straight from the kernel, which can be given back a page at a time.

#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::ptr::{self, NonNull};

pub(crate) const HUGE_PAGE_BYTES: usize = 2 << 20;

pub(crate) struct Mapping {
    pub start: NonNull<u8>,
    pub bytes: usize,
}

// SAFETY: it only owns the addresses. Whoever reads or writes through `start` orders that.
unsafe impl Send for Mapping {}
// SAFETY: see above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// `bytes` is a multiple of the system's page size. One of a huge page's size may become one.
    pub fn new(bytes: usize) -> io::Result<Self> {
        if bytes != HUGE_PAGE_BYTES {
            return Self::anywhere(bytes);
        }
        // A huge page must be aligned to its size, so map more and unmap both ends.
        let mut before = Self::anywhere(2 * bytes)?;
        let mut aligned = before.split_off(before.start.addr().get().wrapping_neg() % bytes);
        drop(aligned.split_off(bytes));
        aligned.allow_huge_page(true);
        Ok(aligned)
    }

    fn anywhere(bytes: usize) -> io::Result<Self> {
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: the kernel picks addresses that nothing else has.
        let start = unsafe { libc::mmap(ptr::null_mut(), bytes, access, flags, -1, 0) };
        let start = NonNull::new(start.cast()).filter(|_| start != libc::MAP_FAILED);
        Ok(Self { start: start.ok_or_else(io::Error::last_os_error)?, bytes })
    }

    fn split_off(&mut self, at: usize) -> Self {
        let bytes = std::mem::replace(&mut self.bytes, at) - at;
        Self { start: self.start.map_addr(|start| start.saturating_add(at)), bytes }
    }

    /// Only a hint, which a kernel without huge pages refuses.
    fn allow_huge_page(&self, _allow: bool) {
        #[cfg(target_os = "linux")]
        if self.bytes == HUGE_PAGE_BYTES {
            let advice = if _allow { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
            // SAFETY: the range is ours, and neither advice changes its contents.
            unsafe { libc::madvise(self.start.as_ptr().cast(), self.bytes, advice) };
        }
    }

    /// Gives back the system's pages that lie wholly in `bytes`. They can be written again.
    ///
    /// # Safety
    ///
    /// `bytes` must lie in the mapping, and nothing may need what they hold.
    pub unsafe fn discard(&self, bytes: Range<usize>) {
        // SAFETY: it has no precondition.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let (start, end) = (bytes.start.next_multiple_of(page), bytes.end / page * page);
        if start < end {
            // Or the kernel would in time fill the gaps again, to make a huge page.
            self.allow_huge_page(false);
            // SAFETY: the caller vouches for the range.
            unsafe {
                libc::madvise(
                    self.start.add(start).as_ptr().cast(),
                    end - start,
                    super::system::DISCARD,
                )
            };
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.bytes > 0 {
            // SAFETY: the range is ours, and its users keep `self` alive.
            unsafe { libc::munmap(self.start.as_ptr().cast(), self.bytes) };
        }
    }
}
