//! Closing. In Rust a file stays open until its last snapshot or scan is dropped, but Python keeps
//! objects alive at will. So Python objects only borrow such things from an [`Owner`], which takes
//! them all back when it is closed.
//!
//! A child of `fork` may find any mutex here locked for good, so it touches nothing inherited.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use pyo3::prelude::*;

use crate::callback::{
    forget_other_threads, is_in_a_callback, refuse_unless_reads_are_allowed, take_interruption,
};
use crate::error::{ClosedError, Failure, Result};

static FORKS: AtomicU64 = AtomicU64::new(0);

thread_local!(static IN_A_CALL: Cell<bool> = const { Cell::new(false) });

#[pyfunction]
pub fn count_fork() {
    FORKS.fetch_add(1, Relaxed);
    forget_other_threads();
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs signal handlers in the middle of a call. If one closes the store, that must not wait for
/// the call, which then drops what it uses by itself.
pub fn within_a_call<T>(handlers: impl FnOnce() -> T) -> T {
    let outer = IN_A_CALL.replace(true);
    let outcome = handlers();
    IN_A_CALL.set(outer);
    outcome
}

/// Something that can be closed: a store, a snapshot, a transaction, a server and so on.
pub struct Owner {
    what: &'static str,
    forks: u64,
    closed: AtomicBool,
    /// Closing any of these closes this too.
    above: Vec<Arc<Owner>>,
    members: Mutex<Vec<Weak<dyn Member>>>,
}

trait Member: Send + Sync {
    fn release(&self);
}

impl Owner {
    pub fn new(what: &'static str, above: impl IntoIterator<Item = Arc<Self>>) -> Arc<Self> {
        let (forks, above) = (FORKS.load(Relaxed), above.into_iter().collect());
        Arc::new(Self { what, forks, above, closed: false.into(), members: Mutex::default() })
    }

    pub fn below(self: &Arc<Self>, what: &'static str) -> Arc<Self> {
        Self::new(what, [Arc::clone(self)])
    }

    #[inline]
    pub fn is_inherited(&self) -> bool {
        self.forks != FORKS.load(Relaxed)
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        let is_closed = |owner: &Self| owner.closed.load(SeqCst);
        if self.is_inherited() || is_closed(self) || self.above.iter().any(|it| is_closed(it)) {
            return Err(self.refusal());
        }
        Ok(())
    }

    #[cold]
    pub fn refusal(&self) -> Failure {
        let what = self.above.iter().find(|it| it.closed.load(SeqCst)).map_or(self, |it| it).what;
        let message = match self.is_inherited() {
            true => format!("the {what} belongs to the process that this one was forked from"),
            false => format!("the {what} is closed"),
        };
        ClosedError::new_err(message).into()
    }

    /// Call this within the [`Held::with`] that made `value`, so that no `close` misses it.
    pub fn hold<T: Send + Sync + 'static>(self: &Arc<Self>, value: T) -> Result<Arc<Held<T>>> {
        let value = Mutex::new(Some(Arc::new(value)));
        let held = Arc::new(Held { owner: Arc::clone(self), value, releasing: Mutex::new(()) });
        for owner in self.above.iter().chain([self]) {
            let mut members = lock(&owner.members);
            if members.len() == members.capacity() {
                members.retain(|member| member.strong_count() > 0);
                let alive = members.len();
                members.reserve(alive);
            }
            members.push(Arc::downgrade(&held) as Weak<dyn Member>);
        }
        self.check().map(|()| held)
    }

    /// Drops all that it holds, the latest first, as the calls under way end.
    pub fn close(&self) {
        if self.is_inherited() {
            return;
        }
        self.closed.store(true, SeqCst);
        let members = lock(&self.members).clone();
        members.iter().rev().filter_map(Weak::upgrade).for_each(|member| member.release());
    }
}

/// A value that lasts until this is dropped or its owner is closed.
pub struct Held<T> {
    pub owner: Arc<Owner>,
    value: Mutex<Option<Arc<T>>>,
    /// Makes a second `close` wait for the first.
    releasing: Mutex<()>,
}

impl<T> Held<T> {
    /// The GIL must be released.
    #[inline]
    pub fn with<R>(&self, call: impl FnOnce(&T) -> Result<R>) -> Result<R> {
        self.owner.check()?;
        refuse_unless_reads_are_allowed()?;
        let value = lock(&self.value).clone().ok_or_else(|| self.owner.refusal())?;
        let outcome = call(&value);
        take_interruption().map_or(outcome, |exception| Err(exception.into()))
    }
}

impl<T: Send + Sync> Member for Held<T> {
    fn release(&self) {
        let waits = (!IN_A_CALL.get()).then(|| lock(&self.releasing));
        let Some(value) = lock(&self.value).take() else { return };
        while waits.is_some() && Arc::strong_count(&value) > 1 {
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

impl<T> Drop for Held<T> {
    fn drop(&mut self) {
        if self.owner.is_inherited() {
            let value = self.value.get_mut().unwrap_or_else(PoisonError::into_inner);
            std::mem::forget(value.take());
        }
    }
}

/// A field of a Python object whose drop may wait, and so happens with the GIL released.
pub struct Detached<T: Send + 'static>(Option<T>);

impl<T: Send> From<T> for Detached<T> {
    fn from(value: T) -> Self {
        Self(Some(value))
    }
}

impl<T: Send> Deref for Detached<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().unwrap_or_else(|| unreachable!("only its drop takes the value"))
    }
}

impl<T: Send> Drop for Detached<T> {
    fn drop(&mut self) {
        let value = self.0.take();
        if is_in_a_callback() {
            // The collector may run there, and the drop may wait for this very thread.
            let mut value = ManuallyDrop::new(value);
            let _ = std::thread::Builder::new().spawn(move || drop(Option::take(&mut value)));
        } else {
            Python::try_attach(|py| py.detach(|| drop(value)));
        }
    }
}

/// Something held that each process opens for itself, when it first needs it. Its mutex is locked
/// only under the GIL, and so never during a fork.
pub struct PerProcess<T>(Mutex<Option<Arc<Held<T>>>>);

impl<T> PerProcess<T> {
    pub fn unopened() -> Self {
        Self(Mutex::new(None))
    }

    #[inline]
    pub fn get(&self, _py: Python<'_>) -> Option<Arc<Held<T>>> {
        lock(&self.0).clone().filter(|held| !held.owner.is_inherited())
    }

    /// Keeps `opened`, unless another thread was quicker.
    pub fn keep(&self, py: Python<'_>, opened: Arc<Held<T>>) -> Arc<Held<T>> {
        self.get(py).unwrap_or_else(|| Arc::clone(lock(&self.0).insert(opened)))
    }
}
