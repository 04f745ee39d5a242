//! A lock for what is read far more often than changed. A reader locks only its thread's shard, and
//! so writes to no cache line that another uses; a writer locks them all.
//!
//! Crossbeam's numbers its threads under a global mutex, which a child of `fork` may find locked
//! for good, even when it opens a store anew.

#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

const SHARDS: usize = 8;

#[derive(Default)]
pub(crate) struct Sharded<T> {
    shards: [Shard; SHARDS],
    value: UnsafeCell<T>,
}

#[derive(Default)]
#[repr(align(128))]
struct Shard(RwLock<()>);

// SAFETY: as for `RwLock`: the value is shared under any shard's lock, and changed under all.
unsafe impl<T: Send + Sync> Sync for Sharded<T> {}

pub(crate) struct Reading<'a, T> {
    value: &'a UnsafeCell<T>,
    _shard: RwLockReadGuard<'a, ()>,
}

/// Threads take the shards in turn.
#[inline]
fn own_shard() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });
    if NUMBER.get() == 0 {
        NUMBER.set(THREADS.fetch_add(1, Relaxed) + 1);
    }
    NUMBER.get() % SHARDS
}

impl<T> Sharded<T> {
    pub fn new(value: T) -> Self {
        Self { shards: Default::default(), value: UnsafeCell::new(value) }
    }

    #[inline]
    pub fn read(&self) -> Reading<'_, T> {
        let _shard = self.shards[own_shard()].0.read().unwrap_or_else(PoisonError::into_inner);
        Reading { value: &self.value, _shard }
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let _shards = self.shards.each_ref().map(|shard| shard.0.write());
        // SAFETY: every shard is locked for writing, even if it is poisoned, until this returns.
        change(unsafe { &mut *self.value.get() })
    }
}

impl<T> Deref for Reading<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: one shard is locked for reading, which keeps out `change`.
        unsafe { &*self.value.get() }
    }
}
