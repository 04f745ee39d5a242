//! A merge function's exception, which travels within the library's error to whoever made the write or
//! the sync.

use std::error::Error;
use std::sync::Mutex;
use std::{fmt, iter};

use pyo3::prelude::*;
use rangekv::ArchiveError;

#[derive(Debug)]
pub struct Raised {
    pub function_name: String,
    /// The exception's text, which only a thread with the GIL can make.
    pub reason: String,
    /// No one waits for this lock, since a child of fork may find it held.
    pub exception: Mutex<Option<PyErr>>,
}

/// A peer may be told this, so it lacks the exception's text.
impl fmt::Display for Raised {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "merge function {:?} failed", self.function_name)
    }
}

impl Error for Raised {}

fn cause(error: &rangekv::Error) -> Option<&Raised> {
    iter::successors(error.source(), |&it| it.source()).find_map(|it| it.downcast_ref())
}

/// The exception of the merge function that caused `error`, if one did.
pub fn take_exception(error: &rangekv::Error) -> Option<PyErr> {
    cause(error)?.exception.try_lock().ok()?.take()
}

/// The text of `error`, with that of the merge function's exception if one caused it.
pub fn describe(error: &rangekv::Error) -> String {
    if let rangekv::Error::Archive(
        error @ (ArchiveError::Damaged { .. } | ArchiveError::GoneBack),
    ) = error
    {
        // Its advice names the command's flag, and `repair` here mends only the store.
        return error.to_string().replace("--repair", "heal=True");
    }
    cause(error).map_or_else(|| error.to_string(), |raised| format!("{error}: {}", raised.reason))
}
