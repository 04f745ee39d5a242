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

/// Waits until the dropped sled database in `folder` is closed: its threads keep it for a moment.
pub fn await_sled(folder: &std::path::Path) {
    let file = std::fs::File::open(folder.join("db")).unwrap();
    file.lock().unwrap();
    // Closing would not do, since a child that another test is starting may share the lock.
    let _ = file.unlock();
}
