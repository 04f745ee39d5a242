//! AddressSanitizer cannot see slots inside a mapping, so it is told which bytes may be touched.
//! Other builds have none of this.

#[cfg(asan)]
unsafe extern "C" {
    safe fn __asan_poison_memory_region(start: *const u8, bytes: usize);
    safe fn __asan_unpoison_memory_region(start: *const u8, bytes: usize);
}

#[inline(always)]
pub(super) fn set_usable(_start: *const u8, _bytes: usize, _usable: bool) {
    #[cfg(asan)]
    match _usable {
        true => __asan_unpoison_memory_region(_start, _bytes),
        false => __asan_poison_memory_region(_start, _bytes),
    }
}

/// Whatever is mapped there next knows nothing of the marks.
#[cfg(asan)]
impl<T: Copy> Drop for super::Chunk<T> {
    fn drop(&mut self) {
        set_usable(self.memory.start.as_ptr(), self.memory.bytes, true);
    }
}
