//! Windows.

mod files;
mod locks;
mod memory;
mod private;

use std::fs::File;
use std::io;

pub(crate) use files::*;
pub(crate) use locks::Locks;
pub(crate) use memory::{HUGE_PAGE_BYTES, Mapping};
pub(crate) use private::create_private;

pub(crate) use super::stand_ins::*;

/// The process in which something was made. Without `fork`, that is always this one.
#[derive(Clone, Copy)]
pub(crate) struct Process;

impl Process {
    pub fn current() -> Self {
        Self
    }

    pub fn is_current(self) -> bool {
        true
    }
}

/// An open file that children do not inherit, as is true of all that are opened here.
pub(crate) struct PrivateFile(File);

impl PrivateFile {
    pub fn open(open: impl FnOnce() -> io::Result<File>) -> io::Result<Self> {
        open().map(Self)
    }

    pub fn get(&self) -> io::Result<&File> {
        Ok(&self.0)
    }
}

/// The outcome of a call that has just returned a `BOOL`.
fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The code of `error`, as `windows-sys` types it.
fn code(error: &io::Error) -> u32 {
    error.raw_os_error().map_or(0, i32::cast_unsigned)
}
