//! The store through its public API: one module for each feature or scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod forgetting;
mod indexes;
mod link;
mod local_trees;
mod opening;
#[path = "../platform/mod.rs"]
mod platform;
mod records;
mod refresh;
mod restore;
mod schemes;
#[allow(dead_code, unused_imports, reason = "the tests of storage use the rest")]
#[path = "../storage/sim/mod.rs"]
mod sim;
mod simulation;
#[cfg(feature = "sled")]
mod sled_copy;
mod support;
#[cfg(feature = "serde")]
mod typed;
mod versions;
mod watch;
