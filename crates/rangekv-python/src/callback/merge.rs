//! Merge functions. One's exception travels within the library's error, to whoever made the write
//! or the sync.

use std::error::Error;
use std::sync::Mutex;
use std::{fmt, iter};

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rangekv::Options;

use super::Callback;

#[derive(Debug)]
struct Raised {
    function_name: String,
    /// The exception's text, which only a thread with the GIL can make.
    reason: String,
    /// No one waits for this lock, since a child of fork may find it held.
    exception: Mutex<Option<PyErr>>,
}

/// A peer may be told this, so it lacks the exception's text.
impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "merge function {:?} failed", self.function_name)
    }
}

impl Error for Raised {}

/// Adds the merge functions of a file's options: rows of a tree, a name and a function.
pub fn with_merges(mut options: Options, merges: &Bound<'_, PyAny>) -> PyResult<Options> {
    for (tree, name, function) in merges.extract::<Vec<(Vec<u8>, String, Bound<'_, PyAny>)>>()? {
        let callback = Callback::from(function);
        options = options.try_merge(tree, name.clone(), move |key, one, other| {
            merge(&callback, (key, one, other)).map_err(|(exception, reason)| {
                let exception = Mutex::new(Some(exception));
                Raised { function_name: name.clone(), reason, exception }.into()
            })
        });
    }
    Ok(options)
}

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

fn cause(error: &rangekv::Error) -> Option<&Raised> {
    iter::successors(error.source(), |&it| it.source()).find_map(|it| it.downcast_ref())
}

/// The exception of the merge function that caused `error`, if one did.
pub fn take_exception(error: &rangekv::Error) -> Option<PyErr> {
    cause(error)?.exception.try_lock().ok()?.take()
}

/// The text of `error`, with that of the merge function's exception if one caused it.
pub fn describe(error: &rangekv::Error) -> String {
    cause(error).map_or_else(|| error.to_string(), |raised| format!("{error}: {}", raised.reason))
}
