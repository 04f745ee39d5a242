//! All that differs between operating systems: pipes, wakes, the shell, and ending a command. Each
//! offers the same names, and no other module of the crate asks which system it is on.

mod borrowed;
pub(super) use borrowed::Borrowed;

#[cfg(unix)]
mod unix;
#[cfg(unix)]
pub(super) use unix::*;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
pub(super) use windows::*;
