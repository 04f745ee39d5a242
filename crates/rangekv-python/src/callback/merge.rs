//! Merge functions, and the way from one's exception to whoever made the write or the sync.
//!
//! The library's merge functions cannot fail, and a panic would end a follower for good. So a
//! function that has raised gives a value that is too large to store, which the library refuses
//! like any other. The value is never touched, so it takes no memory. Its length comes back in the
//! library's error, on whichever thread that surfaces, and identifies the exception.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rangekv::{Options, StorageError};

use super::Callback;

/// The lengths that stand for failures. No value that is too large by intent is likely to have one.
const FIRST_LENGTH: usize = rangekv_tree::MAX_VALUE_BYTES + 1_234_567;
const LENGTHS: usize = 1 << 16;

static FAILURES: AtomicUsize = AtomicUsize::new(0);
/// No one waits for these locks, since a child of fork may find one held.
static RECENT: [Mutex<Option<Raised>>; 256] = [const { Mutex::new(None) }; 256];

struct Raised {
    length: usize,
    message: String,
    exception: Option<PyErr>,
}

/// Adds the merge functions of a file's options: rows of a tree, a name and a function.
pub fn with_merges(mut options: Options, merges: &Bound<'_, PyAny>) -> PyResult<Options> {
    for (tree, name, function) in merges.extract::<Vec<(Vec<u8>, String, Bound<'_, PyAny>)>>()? {
        let callback = Callback::from(function);
        options = options.merge(tree, name.clone(), move |key, one, other| {
            merge(&callback, (key, one, other)).unwrap_or_else(|(exception, reason)| {
                let key = key.escape_ascii();
                let message = format!("merge function {name:?} failed for key \"{key}\": {reason}");
                refused_value(exception, message)
            })
        });
    }
    Ok(options)
}

/// A failure comes with its text, which only a thread with the GIL can make.
fn merge(callback: &Callback, values: (&[u8], &[u8], &[u8])) -> Result<Vec<u8>, (PyErr, String)> {
    let outcome = callback.with(|function| {
        let merged = function.call1(values);
        let merged = merged.and_then(|it| Ok(it.cast::<PyBytes>()?.as_bytes().to_vec()));
        merged.map_err(|exception| {
            let reason = exception.to_string();
            (exception, reason)
        })
    });
    outcome.unwrap_or_else(|refusal| Err((refusal, "the interpreter is exiting".to_owned())))
}

fn refused_value(exception: PyErr, message: String) -> Vec<u8> {
    let length = FIRST_LENGTH + FAILURES.fetch_add(1, Relaxed) % LENGTHS;
    if let Ok(mut slot) = RECENT[length % RECENT.len()].try_lock() {
        *slot = Some(Raised { length, message, exception: Some(exception) });
    }
    vec![0; length]
}

fn with_cause<R>(error: &rangekv::Error, read: impl FnOnce(&mut Raised) -> R) -> Option<R> {
    let rangekv::Error::Storage(StorageError::TooLarge { bytes, .. }) = error else { return None };
    let mut slot = RECENT[bytes % RECENT.len()].try_lock().ok()?;
    slot.as_mut().filter(|raised| raised.length == *bytes).map(read)
}

/// The exception of the merge function that caused `error`, if one did.
pub fn take_exception(error: &rangekv::Error) -> Option<PyErr> {
    with_cause(error, |raised| raised.exception.take()).flatten()
}

/// The text of `error`, or else of the merge function's failure that caused it.
pub fn describe(error: &rangekv::Error) -> String {
    with_cause(error, |raised| raised.message.clone()).unwrap_or_else(|| error.to_string())
}
