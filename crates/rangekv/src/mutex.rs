//! Locking that ignores poison.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// For a lock whose data stays consistent if its holder panics, as when none of the application's
/// code runs under it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
