//! What the tests of the library and the command do differently on each system.

// Each test binary uses its own part of this module.
#![allow(dead_code, unused_imports)]

#[cfg(unix)]
mod unix;
#[cfg(unix)]
pub use unix::*;

#[cfg(windows)]
mod windows;
#[cfg(windows)]
pub use windows::*;
