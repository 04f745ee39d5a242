//! A server's check and audit. Their Python wrappers log each failure, and return `False` for it.

use std::io;
use std::panic::resume_unwind;

use pyo3::call::PyCallArgs;
use pyo3::prelude::*;
use pyo3::types::PyString;
use rangekv::{IncomingWrite, ServerOptions};

use crate::callback::Callback;
use crate::report;

pub fn with_check(options: ServerOptions, check: Callback) -> ServerOptions {
    options.check(move |write| {
        let IncomingWrite { client, tree, key, version, old, value, is_document, .. } = *write;
        let row = (client, tree, key, version.as_micros(), old, value, is_document);
        // To the library a panic is no verdict, and lets nothing in. This one prints nothing.
        answer(&check, row).unwrap_or_else(|| resume_unwind(Box::new(())))
    })
}

pub fn with_audit(options: ServerOptions, audit: Callback) -> ServerOptions {
    options.audit(move |entries| {
        let rows: Vec<_> = entries.iter().map(report::audit_entry).collect();
        match answer(&audit, (rows,)) {
            Some(Ok(())) => Ok(()),
            _ => Err(io::Error::other("the audit has failed; the server's log says why")),
        }
    })
}

/// The function's consent or its refusal, unless it has failed.
fn answer(
    callback: &Callback,
    arguments: impl for<'py> PyCallArgs<'py>,
) -> Option<Result<(), String>> {
    let call = |function: &Bound<'_, PyAny>| match function.call1(arguments) {
        Ok(result) if result.is_none() => Some(Ok(())),
        Ok(result) => Some(Err(result.cast::<PyString>().ok()?.to_string_lossy().into_owned())),
        Err(of_logging) => {
            of_logging.write_unraisable(function.py(), Some(function));
            None
        }
    };
    callback.with_reads(call).ok()?
}
