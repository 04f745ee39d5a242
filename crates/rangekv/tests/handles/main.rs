//! What becomes of open handles: forks, moved files, stalled writers, and the memory that they hold.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod child;
mod support;
mod tapped_disk;

mod busy_readers;
mod deferred;
mod forks;
mod memory;
mod paths;
mod scans;
mod shared_commits;
mod turns;
mod watchers;
