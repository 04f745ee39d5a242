//! Makes errors. Their kinds tell an archive what to do next, so no kind of the system's is passed on
//! unseen: a missing CA file must not look like a missing file of the archive.

use std::io::{self, ErrorKind};

const MAX_QUOTED_CHARS: usize = 400;

/// The user has given something that cannot work.
pub(crate) fn bad_setting(problem: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, problem.into())
}

/// The host has sent something that it should not have.
pub(crate) fn bad_answer(problem: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, problem.into())
}

/// A host's words, made safe for a terminal.
pub(crate) fn plain(text: &str) -> String {
    let safe = |c: char| if c.is_ascii_graphic() { c } else { ' ' };
    text.trim().chars().take(MAX_QUOTED_CHARS).map(safe).collect()
}
