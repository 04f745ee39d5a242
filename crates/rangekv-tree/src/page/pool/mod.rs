//! Reference-counted slots in large chunks of anonymous memory, for pages.
//!
//! It does what `Arc` does, but in chunks that the kernel can back with huge pages. A random read
//! of a large cache otherwise spends about half of its time on misses in the TLB.
//!
//! The memory of vacant slots goes back to the system when the pool has more than it was made for,
//! or has ended. So a slot that is kept holds its own memory, and not its chunk's.
//!
//! Safety rests on three rules:
//! - Each byte of a chunk belongs to one slot, which is initialised, or to one [`Stretch`].
//! - Both hold their chunk mapped. A slot becomes a stretch only after its last [`Pooled`] ends.
//! - A slot's value is borrowed mutably only through its one and only [`Pooled`].

#![allow(unsafe_code)]

mod sanitizer;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::mem::{ManuallyDrop, offset_of};
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use crate::mutex::{AtomicUsize, Mutex, fence, lock};
use crate::platform::{HUGE_PAGE_BYTES, Mapping, Process};
use sanitizer::set_usable;

/// A pool's first 8 MiB come in chunks of this size. The TLB covers so much anyway, and a small
/// cache should not be rounded up to whole huge pages.
const SMALL_CHUNK_BYTES: usize = 256 << 10;
const SMALL_CHUNKS: usize = 32;

/// So many vacant slots beyond a pool's size keep their memory, so that it goes back in batches.
const SPARE_SLOTS: usize = 1024;

/// `T: Copy` because values are overwritten and abandoned, never dropped.
pub(crate) struct Pool<T: Copy>(Arc<Mutex<Shelf<T>>>, Process);

/// It lasts until the pool and all of its slots have ended.
struct Shelf<T: Copy> {
    /// How many slots the pool was made for. `None` once it has ended.
    size: Option<usize>,
    owned: usize,
    vacant: Vec<Pooled<T>>,
    /// By their addresses. Those of one chunk never touch.
    stretches: BTreeMap<usize, Stretch<T>>,
    chunks_mapped: usize,
}

/// Bytes of a chunk that are not slots. They start aligned for one, and have room for one.
struct Stretch<T: Copy> {
    chunk: Arc<Chunk<T>>,
    bytes: Range<usize>,
}

impl<T: Copy> Stretch<T> {
    fn address(&self) -> usize {
        self.chunk.memory.start.addr().get() + self.bytes.start
    }

    fn precedes(&self, next: &Self) -> bool {
        Arc::ptr_eq(&self.chunk, &next.chunk) && self.bytes.end == next.bytes.start
    }
}

impl<T: Copy> Shelf<T> {
    fn shelve(&mut self, slot: Pooled<T>) {
        slot.set_usable(false);
        self.vacant.push(slot);
        self.owned -= 1;
        let spare = |size: usize| size.saturating_sub(self.owned).saturating_add(SPARE_SLOTS);
        if self.vacant.len() > self.size.map_or(self.owned / 4, spare) {
            self.sweep();
        }
    }

    /// Gives back the memory of all vacant slots.
    #[cold]
    fn sweep(&mut self) {
        let mut vacant = std::mem::take(&mut self.vacant);
        vacant.sort_unstable_by_key(|slot| slot.0);
        // SAFETY: a vacant slot has no other owner.
        let mut freed: Vec<_> = vacant.into_iter().map(|slot| unsafe { slot.retire() }).collect();
        freed.dedup_by(|next, run| {
            run.precedes(next).then(|| run.bytes.end = next.bytes.end).is_some()
        });
        freed.into_iter().for_each(|stretch| self.give_back(stretch));
    }

    fn give_back(&mut self, mut stretch: Stretch<T>) {
        let address = stretch.address();
        let before = self.stretches.range(..address).next_back();
        let before = before.filter(|(_, before)| before.precedes(&stretch));
        let after = self.stretches.range(address..).next();
        let after = after.filter(|(_, after)| stretch.precedes(after));
        for address in [before, after].map(|found| found.map(|(address, _)| *address)) {
            if let Some(Stretch { bytes, .. }) = address.and_then(|at| self.stretches.remove(&at)) {
                stretch.bytes =
                    stretch.bytes.start.min(bytes.start)..stretch.bytes.end.max(bytes.end);
            }
        }
        // Otherwise it is the whole chunk, which is unmapped here.
        if stretch.chunk.memory.bytes - stretch.bytes.len() >= size_of::<Slot<T>>() {
            // SAFETY: a stretch holds nothing.
            unsafe { stretch.chunk.memory.discard(stretch.bytes.clone()) };
            self.stretches.insert(stretch.address(), stretch);
        }
    }
}

struct Chunk<T: Copy> {
    memory: Mapping,
    shelf: Arc<Mutex<Shelf<T>>>,
    process: Process,
}

#[repr(C, align(64))]
struct Slot<T: Copy> {
    owners: AtomicUsize,
    chunk: Arc<Chunk<T>>,
    value: T,
}

/// Shared ownership of a value in a [`Pool`]. It may outlive the pool.
pub(crate) struct Pooled<T: Copy>(NonNull<Slot<T>>);

// SAFETY: as for `Arc`: the count is atomic, and any thread may read the value or be its last owner.
unsafe impl<T: Copy + Send + Sync> Send for Pooled<T> {}
// SAFETY: see above.
unsafe impl<T: Copy + Send + Sync> Sync for Pooled<T> {}

impl<T: Copy + Default> Pool<T> {
    /// A pool that keeps the memory for `slots` once it has needed that many. It can give out more.
    pub fn new(slots: usize) -> Self {
        let (owned, vacant, stretches, chunks_mapped) = Default::default();
        let shelf = Shelf { size: Some(slots), owned, vacant, stretches, chunks_mapped };
        Self(Arc::new(Mutex::new(shelf)), Process::current())
    }

    /// A slot with one owner. It holds the default value, or whatever it held last.
    pub fn take(&self) -> io::Result<Pooled<T>> {
        const { assert!(size_of::<Slot<T>>() <= SMALL_CHUNK_BYTES && align_of::<Slot<T>>() == 64) };
        let mut shelf = lock(&self.0);
        if let Some(vacant) = shelf.vacant.pop() {
            shelf.owned += 1;
            vacant.set_usable(true);
            return Ok(vacant);
        }
        let Stretch { chunk, bytes } = match shelf.stretches.pop_first() {
            Some((_, stretch)) => stretch,
            None => self.map(&mut shelf)?,
        };
        let rest = bytes.start + size_of::<Slot<T>>()..bytes.end;
        if rest.len() >= size_of::<Slot<T>>() {
            let rest = Stretch { chunk: Arc::clone(&chunk), bytes: rest };
            shelf.stretches.insert(rest.address(), rest);
        }
        shelf.owned += 1;
        drop(shelf);
        // SAFETY: the stretch lies in the mapping, is aligned and long enough, and its first bytes
        // were given to no one else.
        unsafe {
            let slot = chunk.memory.start.add(bytes.start).cast::<Slot<T>>();
            set_usable(slot.as_ptr().cast(), size_of::<Slot<T>>(), true);
            slot.write(Slot { owners: AtomicUsize::new(1), chunk, value: T::default() });
            Ok(Pooled(slot))
        }
    }

    fn map(&self, shelf: &mut Shelf<T>) -> io::Result<Stretch<T>> {
        let small = shelf.chunks_mapped < SMALL_CHUNKS;
        let memory = Mapping::new(if small { SMALL_CHUNK_BYTES } else { HUGE_PAGE_BYTES })?;
        set_usable(memory.start.as_ptr(), memory.bytes, false);
        shelf.chunks_mapped += 1;
        let bytes = 0..memory.bytes;
        let chunk = Chunk { memory, shelf: Arc::clone(&self.0), process: self.1 };
        Ok(Stretch { chunk: Arc::new(chunk), bytes })
    }
}

impl<T: Copy> Drop for Pool<T> {
    fn drop(&mut self) {
        if self.1.is_current() {
            let mut shelf = lock(&self.0);
            shelf.size = None;
            // The unused end of a huge page is in memory too.
            let unused = std::mem::take(&mut shelf.stretches);
            unused.into_values().for_each(|stretch| shelf.give_back(stretch));
            shelf.sweep();
        }
    }
}

impl<T: Copy> Pooled<T> {
    #[inline]
    fn slot(&self) -> &Slot<T> {
        // SAFETY: the slot is initialised, and stays mapped while it has an owner.
        unsafe { self.0.as_ref() }
    }

    fn set_usable(&self, usable: bool) {
        let value = self.0.as_ptr().cast::<u8>().wrapping_add(offset_of!(Slot<T>, value));
        set_usable(value, size_of::<T>(), usable);
    }

    /// Whether both are the same slot.
    pub fn is(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// The value, if this is its only owner.
    pub fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: there is no other owner, and the borrow of `self` keeps one from being made.
        // `Acquire` orders this after the reads of the owners that have gone.
        (self.slot().owners.load(Ordering::Acquire) == 1)
            .then(|| unsafe { &mut (*self.0.as_ptr()).value })
    }

    /// The last owner has gone: shelves the slot.
    #[inline(never)]
    fn vacate(&mut self) {
        fence(Ordering::Acquire);
        // A child of `fork` may find the shelf locked for good. The memory is its parent's anyway.
        if self.slot().chunk.process.is_current() {
            // Shelving may end the chunk, and with it that hold on the shelf.
            let shelf = Arc::clone(&self.slot().chunk.shelf);
            self.slot().owners.store(1, Ordering::Relaxed);
            lock(&shelf).shelve(Self(self.0));
        }
    }

    /// # Safety
    ///
    /// This must be the slot's only owner.
    unsafe fn retire(self) -> Stretch<T> {
        let slot = ManuallyDrop::new(self).0;
        // SAFETY: the slot is initialised, and nothing uses it after this, so the `Arc` is moved.
        let chunk = unsafe { (&raw const (*slot.as_ptr()).chunk).read() };
        set_usable(slot.as_ptr().cast(), size_of::<Slot<T>>(), false);
        let start = slot.addr().get() - chunk.memory.start.addr().get();
        Stretch { chunk, bytes: start..start + size_of::<Slot<T>>() }
    }
}

impl<T: Copy> Deref for Pooled<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.slot().value
    }
}

impl<T: Copy> Clone for Pooled<T> {
    #[inline]
    fn clone(&self) -> Self {
        // A 64-bit count cannot overflow, even if every clone is leaked.
        let owners = self.slot().owners.fetch_add(1, Ordering::Relaxed);
        if usize::BITS < 64 && owners > usize::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl<T: Copy> Drop for Pooled<T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the slot is mapped while we own it. Only the count is borrowed, since another
        // thread may unmap the slot as soon as it has fallen.
        let owners = unsafe { &(*self.0.as_ptr()).owners };
        if owners.fetch_sub(1, Ordering::Release) == 1 {
            self.vacate();
        }
    }
}
