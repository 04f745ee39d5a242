//! Locking a mutex that a panic cannot leave half changed.

// The page pool takes these from here, so that its model check can put loom's in their place.
pub(crate) use std::sync::Mutex;
pub(crate) use std::sync::atomic::{AtomicUsize, fence};
use std::sync::{MutexGuard, PoisonError};

/// No mutex in this crate guards state that a panic could break, so poisoning is ignored.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
