//! What becomes of open handles: forks, moved files, stalled writers, and the memory that they hold.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

#[cfg(unix)] // Windows has no `fork`.
mod child;
#[path = "../platform/mod.rs"]
mod platform;
mod support;
mod tapped_disk;

mod busy_readers;
mod deferred;
#[cfg(unix)] // Windows has no `fork`.
mod forks;
mod memory;
mod paths;
mod scans;
mod shared_commits;
#[cfg(unix)] // Windows has no signals.
mod sigpipe;
mod turns;
mod warnings;
mod watchers;
