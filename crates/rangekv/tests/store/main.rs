//! The store through its public API: one module for each feature or scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod all_trees;
mod clock;
mod eviction;
mod filling;
mod horizons;
mod indexes;
mod link;
mod local_trees;
mod merge;
mod model;
mod opening;
#[path = "../platform/mod.rs"]
mod platform;
mod purge;
mod refresh;
mod repair;
mod scans;
mod schemes;
#[allow(dead_code, unused_imports, reason = "the tests of storage use the rest")]
#[path = "../storage/sim/mod.rs"]
mod sim;
mod simulation;
mod skew;
#[cfg(feature = "sled")]
mod sled_copy;
mod support;
mod transactions;
#[cfg(feature = "serde")]
mod typed;
mod updates;
mod watch;
