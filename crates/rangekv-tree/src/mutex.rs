//! Locking a mutex that a panic cannot leave half changed.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No mutex in this crate guards state that a panic could break, so poisoning is ignored.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
