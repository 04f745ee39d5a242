//! `diff`, `sync`, `serve` and `keygen`, through the real binary. Every socket is on loopback.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod access;
mod archive;
mod checks;
mod conflicts;
mod diff;
mod encryption;
mod fixtures;
mod follow;
mod handing_over;
mod held_back;
mod hub;
mod metrics;
mod mirror;
mod partial;
#[path = "../../../rangekv/tests/platform/mod.rs"]
mod platform;
mod saved;
mod serve;
mod signals;
#[cfg(unix)] // Its `ssh` is a shell script. `.ci/platforms` has one for Windows.
mod ssh;
#[path = "../support/mod.rs"]
mod support;
mod sync;
