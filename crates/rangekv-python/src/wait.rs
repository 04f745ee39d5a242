//! Waits for other users of a store's file, which Ctrl-C and `close` cut short, and for an archive's
//! own calls. All other waits return to Python after a [`TICK`], and are repeated there.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use rangekv::Cancel;

use crate::callback::{is_in_a_callback, refuse_in_a_callback, refuse_unless_reads_are_allowed};
use crate::error::{Error, Result, of_io};
use crate::held::{Held, Owner, within_a_call};

pub const TICK: Duration = Duration::from_millis(50);

static MAIN_THREAD: AtomicU64 = AtomicU64::new(0);
static GET_IDENT: PyOnceLock<Py<PyAny>> = PyOnceLock::new();

#[pyfunction]
pub fn set_main_thread(py: Python<'_>, ident: u64) -> PyResult<()> {
    MAIN_THREAD.store(ident, Relaxed);
    GET_IDENT.import(py, "_thread", "get_ident").map(drop)
}

/// Whether this is the thread that runs signal handlers.
pub fn is_main_thread(py: Python<'_>) -> bool {
    let ident = GET_IDENT.get(py).and_then(|get| get.call0(py).ok()?.extract::<u64>(py).ok());
    ident == Some(MAIN_THREAD.load(Relaxed))
}

/// Gives what a handler has raised. Only the main thread may call it.
fn handle_signals() -> Option<PyErr> {
    within_a_call(|| Python::try_attach(|py| py.check_signals().err())).flatten()
}

/// Runs `work` without the GIL. It stops waiting if a signal handler raises, or `owner` is closed.
pub fn interruptibly<R: Send>(
    py: Python<'_>,
    owner: &Arc<Owner>,
    work: impl FnOnce() -> Result<R> + Send,
) -> Result<R> {
    refuse_in_a_callback()?;
    let on_main = is_main_thread(py);
    py.detach(|| {
        let raised = Rc::new(RefCell::new(None));
        let gives_up = {
            let (raised, owner) = (Rc::clone(&raised), Arc::clone(owner));
            let handled = Cell::new(Instant::now());
            move || {
                if on_main && raised.borrow().is_none() && handled.get().elapsed() >= TICK {
                    raised.replace(handle_signals());
                    handled.set(Instant::now());
                }
                raised.borrow().is_some() || owner.check().is_err()
            }
        };
        let outcome = rangekv_tree::give_up_when(gives_up, work);
        match raised.take() {
            Some(exception) => Err(exception.into()),
            None => outcome.or_else(|error| owner.check().and(Err(error))),
        }
    })
}

/// Runs `work` on a thread of its own, and waits without the GIL. If a signal handler raises, it
/// cancels the work and waits for its end.
pub fn cancellably<R: Send>(
    py: Python<'_>,
    work: impl FnOnce(Cancel) -> Result<R> + Send,
) -> Result<R> {
    refuse_in_a_callback()?;
    let (on_main, cancel) = (is_main_thread(py), Cancel::new());
    py.detach(|| {
        thread::scope(|scope| {
            let ((sender, outcome), given) = (mpsc::channel(), cancel.clone());
            let worker = (thread::Builder::new().name("rangekv-archive".to_owned()))
                .spawn_scoped(scope, move || drop(sender.send(work(given))))
                .map_err(|error| of_io(&error, format!("cannot start a thread: {error}")))?;
            let outcome = loop {
                match outcome.recv_timeout(TICK) {
                    Ok(outcome) => break outcome,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => {
                        break Err(Error::new_err("the archive's thread has panicked").into());
                    }
                }
                if let Some(exception) = on_main.then(handle_signals).flatten() {
                    cancel.cancel();
                    break Err(exception.into());
                }
            };
            let _ = worker.join();
            outcome
        })
    })
}

impl<T: Send + Sync> Held<T> {
    /// Makes a call that waits for nothing but the disk, or for a tick at most.
    #[inline]
    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&T) -> Result<R> + Send,
    ) -> Result<R> {
        py.detach(|| self.with(call))
    }

    /// Makes a call that may wait for the writer's turn.
    pub fn call_in_turn<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&T) -> rangekv::Result<R> + Send,
    ) -> Result<R> {
        self.call_waiting(py, |value| Ok(call(value)?))
    }

    /// Likewise, for a call that has failures of its own.
    pub fn call_waiting<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&T) -> Result<R> + Send,
    ) -> Result<R> {
        interruptibly(py, &self.owner, || self.with(call))
    }

    /// Makes a read that may wait for the writer's turn, as an index's does to catch up. A check has
    /// that turn, so there it gives up at once.
    pub fn read_waiting<R: Send>(
        &self,
        py: Python<'_>,
        read: impl FnOnce(&T) -> Result<R> + Send,
    ) -> Result<R> {
        match is_in_a_callback() {
            true => py.detach(|| rangekv_tree::give_up_when(|| true, || self.with(read))),
            false => self.call_waiting(py, read),
        }
    }

    /// Closes what only reads, and so waits for no writer.
    pub fn close_reader(&self, py: Python<'_>) -> Result<()> {
        refuse_unless_reads_are_allowed().map(|()| py.detach(|| self.owner.close()))
    }

    pub fn close(&self, py: Python<'_>) -> Result<()> {
        refuse_in_a_callback().map(|()| py.detach(|| self.owner.close()))
    }
}
