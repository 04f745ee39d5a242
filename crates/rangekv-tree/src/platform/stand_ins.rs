//! What every other system does in place of the calls that only Linux has.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

/// No file is mapped, so a reader looks for a newer commit with a read.
#[derive(Default)]
pub(crate) struct Window(());

impl Window {
    pub fn shows(&self, _: &File, _bytes: &[u8], _offset: u64) -> bool {
        false
    }

    pub fn forbid(&self) {}
}

/// A new file needs a name from the start.
pub(crate) fn nameless_in(_directory: &Path) -> Option<File> {
    None
}

pub(crate) fn give_name(_: &File, _: &Path) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

pub(crate) fn allocate(_: &File, _: std::ops::Range<u64>) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Without `allocate`, nothing could be done about them.
pub(crate) fn has_holes(_: &File) -> io::Result<bool> {
    Ok(false)
}

/// The sync does all of its work itself.
pub(crate) fn start_sync(_: &File) -> io::Result<()> {
    Ok(())
}

/// Only a whole file can be synced.
pub(crate) fn write_durably(_: &File, _bytes: &[u8], _offset: u64) -> io::Result<bool> {
    Ok(false)
}
