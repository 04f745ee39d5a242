//! Python functions that the library calls in the middle of its work, on whichever thread does it.
//!
//! That thread may have the writer's turn, and others may wait for it. So a function is refused
//! every use of a store, and an exiting interpreter first waits for the functions that are at work.
//! A check or an audit may read, since the library calls those where no reader has to wait.

mod merge;

use std::cell::{Cell, RefCell};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use pyo3::prelude::*;

pub use self::merge::with_merges;
use crate::error::{BusyError, ClosedError, Result};

static RUNNING: AtomicUsize = AtomicUsize::new(0);
static EXITING: AtomicBool = AtomicBool::new(false);

/// What a thread may do with stores.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Allowed {
    Everything,
    Reads,
    Nothing,
}

thread_local! {
    static ALLOWED: Cell<Allowed> = const { Cell::new(Allowed::Everything) };
    /// The callbacks of this thread. A check that reads an index may run that one's function.
    static DEPTH: Cell<usize> = const { Cell::new(0) };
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

impl FromPyObject<'_, '_> for Callback {
    type Error = PyErr;

    fn extract(function: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        Ok(function.to_owned().into())
    }
}

impl Callback {
    /// Gives the function to `call`, with the GIL. It fails only if the interpreter is exiting.
    pub fn with<R>(&self, call: impl FnOnce(&Bound<'_, PyAny>) -> R) -> PyResult<R> {
        self.allowing(Allowed::Nothing, call)
    }

    /// Likewise, for a function that may read stores.
    pub fn with_reads<R>(&self, call: impl FnOnce(&Bound<'_, PyAny>) -> R) -> PyResult<R> {
        self.allowing(Allowed::Reads, call)
    }

    fn allowing<R>(
        &self,
        allowed: Allowed,
        call: impl FnOnce(&Bound<'_, PyAny>) -> R,
    ) -> PyResult<R> {
        let _running = Running::start(allowed);
        let may_attach = !EXITING.load(SeqCst) || RUNS_THE_EXIT.get();
        let outcome = may_attach.then(|| Python::try_attach(|py| call(self.0.bind(py))));
        outcome.flatten().ok_or_else(|| ClosedError::new_err("the interpreter is exiting"))
    }
}

/// Counts a callback, and marks its thread, until it is dropped.
struct Running {
    outer: Allowed,
}

impl Running {
    fn start(allowed: Allowed) -> Self {
        RUNNING.fetch_add(1, SeqCst);
        DEPTH.set(DEPTH.get() + 1);
        Self { outer: ALLOWED.replace(allowed) }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        ALLOWED.set(self.outer);
        DEPTH.set(DEPTH.get() - 1);
        RUNNING.fetch_sub(1, SeqCst);
    }
}

#[inline]
pub fn is_in_a_callback() -> bool {
    ALLOWED.get() != Allowed::Everything
}

/// For every call that could wait for the work that a callback is part of.
#[inline]
pub fn refuse_in_a_callback() -> Result<()> {
    let refusal = match ALLOWED.get() {
        Allowed::Everything => return Ok(()),
        Allowed::Reads => "a check or an audit can only read a store that is open, and cannot wait",
        Allowed::Nothing => "a function that a store calls cannot use a store",
    };
    Err(BusyError::new_err(refusal).into())
}

/// For every other call.
#[inline]
pub fn refuse_unless_reads_are_allowed() -> Result<()> {
    if ALLOWED.get() == Allowed::Nothing { refuse_in_a_callback() } else { Ok(()) }
}

thread_local!(static INTERRUPTION: RefCell<Option<PyErr>> = const { RefCell::new(None) });

/// Has the call that this thread is making raise `exception` once the library returns.
pub fn interrupt(exception: PyErr) {
    INTERRUPTION.set(Some(exception));
}

pub fn is_interrupted() -> bool {
    INTERRUPTION.with_borrow(Option::is_some)
}

#[inline]
pub fn take_interruption() -> Option<PyErr> {
    INTERRUPTION.try_with(RefCell::take).ok()?
}

/// A child of `fork` has only the thread that forked.
pub fn forget_other_threads() {
    RUNNING.store(DEPTH.get(), SeqCst);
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
