//! Python functions that the library calls in the middle of its work, on whichever thread does it.
//!
//! That thread may have the writer's turn, and others may wait for it. So a function is refused
//! every use of a store, and an exiting interpreter first waits for the functions that are at work.

mod index;
mod merge;

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use pyo3::prelude::*;

pub use self::index::{Index, Records};
pub use self::merge::{describe, take_exception, with_merges};
use crate::error::{BusyError, ClosedError, Result};

static RUNNING: AtomicUsize = AtomicUsize::new(0);
static EXITING: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IN_A_CALLBACK: Cell<bool> = const { Cell::new(false) };
    /// The interpreter never stops the thread that shuts it down.
    static RUNS_THE_EXIT: Cell<bool> = const { Cell::new(false) };
}

/// A Python function that any thread may call or drop.
pub struct Callback(Py<PyAny>);

impl From<Bound<'_, PyAny>> for Callback {
    fn from(function: Bound<'_, PyAny>) -> Self {
        Self(function.unbind())
    }
}

impl Callback {
    /// Gives the function to `call`, with the GIL. It fails only if the interpreter is exiting.
    pub fn with<R>(&self, call: impl FnOnce(&Bound<'_, PyAny>) -> R) -> PyResult<R> {
        let _running = Running::start();
        let may_attach = !EXITING.load(SeqCst) || RUNS_THE_EXIT.get();
        let outcome = may_attach.then(|| Python::try_attach(|py| call(self.0.bind(py))));
        outcome.flatten().ok_or_else(|| ClosedError::new_err("the interpreter is exiting"))
    }
}

/// Counts a callback, and marks its thread, until it is dropped.
struct Running;

impl Running {
    fn start() -> Self {
        RUNNING.fetch_add(1, SeqCst);
        IN_A_CALLBACK.set(true);
        Self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        IN_A_CALLBACK.set(false);
        RUNNING.fetch_sub(1, SeqCst);
    }
}

#[inline]
pub fn is_in_a_callback() -> bool {
    IN_A_CALLBACK.get()
}

/// For every call that could wait for the work that a callback is part of.
#[inline]
pub fn refuse_in_a_callback() -> Result<()> {
    match is_in_a_callback() {
        true => Err(BusyError::new_err("a function that a store calls cannot use a store").into()),
        false => Ok(()),
    }
}

/// A child of `fork` has only the thread that forked.
pub fn forget_other_threads() {
    RUNNING.store(is_in_a_callback().into(), SeqCst);
}

#[pyfunction]
pub fn end_callbacks(py: Python<'_>) -> PyResult<()> {
    RUNS_THE_EXIT.set(true);
    EXITING.store(true, SeqCst);
    while RUNNING.load(SeqCst) > 0 {
        py.detach(|| std::thread::sleep(Duration::from_millis(1)));
        py.check_signals()?;
    }
    Ok(())
}
