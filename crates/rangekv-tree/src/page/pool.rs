//! Reference-counted slots in large chunks of anonymous memory, for pages.
//!
//! It does what `Arc` does, but in chunks that the kernel can back with huge pages. A random read
//! of a large cache otherwise spends about half of its time on misses in the TLB.
//!
//! Safety rests on three rules:
//! - A slot is carved from its chunk once, and is initialised then.
//! - A slot holds its chunk mapped, and lets go only when its last [`Pooled`] ends.
//! - A slot's value is borrowed mutably only through its one and only [`Pooled`].

#![allow(unsafe_code)]

use std::io;
use std::mem::ManuallyDrop;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering, fence};
use std::sync::{Arc, Mutex, Weak};

use memmap2::{MmapOptions, MmapRaw};

use crate::mutex::lock;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// A pool's first 8 MiB come in chunks of this size. The TLB covers so much anyway, and a small
/// cache should not be rounded up to whole huge pages.
const SMALL_CHUNK_BYTES: usize = 256 << 10;
const SMALL_CHUNKS: usize = 32;

/// With more vacant slots than this, chunks that have no other are unmapped.
const SWEEP_SLOTS: usize = 4096;

/// `T: Copy` because values are overwritten and abandoned, never dropped.
#[derive(Default)]
pub(crate) struct Pool<T: Copy>(Arc<Mutex<Shelf<T>>>);

#[derive(Default)]
struct Shelf<T: Copy> {
    vacant: Vec<Pooled<T>>,
    /// The latest chunk, and its bytes that are not yet slots. They start aligned for one.
    fresh: Option<(Arc<Chunk<T>>, Range<usize>)>,
    chunks_mapped: usize,
    shelved_since_sweep: usize,
}

impl<T: Copy> Shelf<T> {
    fn shelve(&mut self, slot: Pooled<T>) {
        self.vacant.push(slot);
        self.shelved_since_sweep += 1;
        if self.vacant.len() > SWEEP_SLOTS && self.shelved_since_sweep > self.vacant.len() / 4 {
            self.sweep();
        }
    }

    /// Gives back the chunks whose slots are all vacant. Each slot holds one count of its chunk.
    fn sweep(&mut self) {
        self.shelved_since_sweep = 0;
        self.vacant.sort_unstable_by_key(|slot| slot.0);
        let mut unswept = std::mem::take(&mut self.vacant).into_iter();
        while let Some(first) = unswept.as_slice().first() {
            let chunk = &first.slot().chunk;
            let neighbours = unswept.as_slice().iter();
            let count =
                neighbours.take_while(|slot| Arc::ptr_eq(&slot.slot().chunk, chunk)).count();
            if count == Arc::strong_count(chunk) {
                // SAFETY: a vacant slot has no other owner, and this one is never dropped.
                unswept
                    .by_ref()
                    .take(count)
                    .for_each(|slot| unsafe { ManuallyDrop::new(slot).retire() });
            } else {
                self.vacant.extend(unswept.by_ref().take(count));
            }
        }
    }
}

struct Chunk<T: Copy> {
    memory: MmapRaw,
    shelf: Weak<Mutex<Shelf<T>>>,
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
    /// A slot with one owner. It holds the default value, or whatever it held last.
    pub fn take(&self) -> io::Result<Pooled<T>> {
        const { assert!(size_of::<Slot<T>>() <= SMALL_CHUNK_BYTES && align_of::<Slot<T>>() == 64) };
        let mut shelf = lock(&self.0);
        if let Some(vacant) = shelf.vacant.pop() {
            return Ok(vacant);
        }
        let (chunk, room) = match shelf.fresh.take() {
            Some((chunk, room)) if room.len() >= size_of::<Slot<T>>() => (chunk, room),
            _ => {
                shelf.chunks_mapped += 1;
                let small = shelf.chunks_mapped <= SMALL_CHUNKS;
                self.map(if small { SMALL_CHUNK_BYTES } else { HUGE_PAGE_BYTES })?
            }
        };
        shelf.fresh = Some((Arc::clone(&chunk), room.start + size_of::<Slot<T>>()..room.end));
        drop(shelf);
        // SAFETY: `room` lies in the mapping, is aligned and long enough, and was given to no one
        // else. A mapping's address is not null.
        unsafe {
            let slot = chunk.memory.as_mut_ptr().add(room.start).cast::<Slot<T>>();
            slot.write(Slot { owners: AtomicUsize::new(1), chunk, value: T::default() });
            Ok(Pooled(NonNull::new_unchecked(slot)))
        }
    }

    /// A new chunk, and `bytes` of it that start on a boundary of the system's pages.
    fn map(&self, bytes: usize) -> io::Result<(Arc<Chunk<T>>, Range<usize>)> {
        // A huge page must be aligned to its size. The slack is never touched, so it costs nothing.
        let slack = if bytes == HUGE_PAGE_BYTES { bytes } else { 0 };
        let memory = MmapRaw::from(MmapOptions::new().len(bytes + slack).map_anon()?);
        let start = memory.as_ptr().addr().wrapping_neg() % slack.max(1);
        #[cfg(target_os = "linux")]
        if slack > 0 {
            // Only a hint, which a kernel without huge pages refuses.
            let _ = memory.advise(memmap2::Advice::HugePage);
        }
        Ok((Arc::new(Chunk { memory, shelf: Arc::downgrade(&self.0) }), start..start + bytes))
    }
}

impl<T: Copy> Pooled<T> {
    #[inline]
    fn slot(&self) -> &Slot<T> {
        // SAFETY: the slot is initialised, and stays mapped while it has an owner.
        unsafe { self.0.as_ref() }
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

    /// The last owner has gone: shelves the slot, if there still is a pool.
    #[inline(never)]
    fn vacate(&mut self) {
        fence(Ordering::Acquire);
        match self.slot().chunk.shelf.upgrade() {
            Some(shelf) => {
                self.slot().owners.store(1, Ordering::Relaxed);
                lock(&shelf).shelve(Self(self.0));
            }
            // SAFETY: this is the last owner, and it is being dropped.
            None => unsafe { self.retire() },
        }
    }

    /// Gives up the slot's hold on its chunk.
    ///
    /// # Safety
    ///
    /// Nothing may use the slot afterwards, this owner included.
    unsafe fn retire(&mut self) {
        // SAFETY: the `Arc` is read once. It is moved out first, as dropping it may unmap the slot.
        drop(unsafe { (&raw const (*self.0.as_ptr()).chunk).read() });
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
        const { assert!(usize::BITS >= 64, "rangekv needs a 64-bit target") };
        self.slot().owners.fetch_add(1, Ordering::Relaxed);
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

#[cfg(test)]
mod tests {
    use super::*;

    type Value = [[u64; 32]; 16];

    fn filled(pool: &Pool<Value>, number: u64) -> Pooled<Value> {
        let mut slot = pool.take().unwrap();
        *slot.get_mut().unwrap() = [[number; 32]; 16];
        slot
    }

    #[test]
    fn slots_do_not_overlap_and_outlive_their_pool() {
        let pool = Pool::default();
        let slots: Vec<_> = (0..4000).map(|number| filled(&pool, number)).collect();
        let chunk = Arc::downgrade(&slots[0].slot().chunk);
        drop(pool);
        assert!(slots.iter().zip(0..).all(|(slot, number)| **slot == [[number; 32]; 16]));
        drop(slots);
        assert!(chunk.upgrade().is_none());
    }

    #[test]
    fn a_slot_is_written_or_reused_only_after_its_other_owners_have_gone() {
        let pool = Pool::default();
        let mut first = filled(&pool, 1);
        let (second, address) = (first.clone(), first.0);
        assert!(first.get_mut().is_none());
        drop(first);
        let other = filled(&pool, 2);
        assert_eq!((second[0][0], other[0][0]), (1, 2));
        drop(second);
        assert_eq!(pool.take().unwrap().0, address);
    }

    /// How many bytes of the chunks that `slots` lie in stay mapped once they are dropped.
    fn bytes_left(slots: Vec<Pooled<Value>>) -> usize {
        let mut chunks: Vec<_> =
            slots.iter().map(|slot| Arc::downgrade(&slot.slot().chunk)).collect();
        chunks.dedup_by(|a, b| a.ptr_eq(b));
        drop(slots);
        chunks
            .iter()
            .filter_map(Weak::upgrade)
            .map(|chunk| chunk.memory.len().min(HUGE_PAGE_BYTES))
            .sum()
    }

    #[test]
    fn a_burst_is_given_back_and_what_a_few_survivors_hold_is_reused() {
        let pool = Pool::default();
        let burst = || (0..20_000).map(|number| filled(&pool, number)).collect::<Vec<_>>();
        assert!(
            bytes_left(burst()) <= SWEEP_SLOTS * size_of::<Slot<Value>>() + 3 * HUGE_PAGE_BYTES
        );

        let (mut survivors, mut used) = (Vec::new(), std::collections::BTreeSet::new());
        for _ in 0..5 {
            let slots = burst();
            used.extend(slots.iter().map(|slot| slot.0));
            survivors.extend(slots.into_iter().step_by(100));
        }
        assert!(used.len() < 23_000, "{} slots", used.len());
    }

    #[test]
    fn threads_share_and_recycle_slots() {
        let pool = Pool::default();
        let latest = Mutex::new(filled(&pool, 0));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    for number in 0..5000 {
                        let seen = lock(&latest).clone();
                        *lock(&latest) = filled(&pool, number);
                        assert!(*seen == [[seen[0][0]; 32]; 16]);
                    }
                });
            }
        });
    }
}
