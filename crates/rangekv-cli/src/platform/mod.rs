//! All that differs between operating systems: requests to stop, permissions and special paths. Each
//! offers the same names, and no other module of the command asks which system it is on.

#[cfg(unix)]
mod unix;
#[cfg(unix)]
pub use unix::*;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
pub use windows::*;
