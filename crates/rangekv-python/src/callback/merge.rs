//! Merge functions.

use std::sync::Mutex;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rangekv::Options;

use super::Callback;
use crate::error::Raised;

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
