//! Nothing acknowledged is lost: power cuts, failing and damaged disks, and several processes.
//!
//! `RANGEKV_LONG=1` runs more seeds and larger stores; `RANGEKV_SEED=n` replays one seed;
//! `RANGEKV_CRASH_POINTS=n` cuts the power that often.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod child;
mod crash;
mod decrypter;
mod pages;
#[path = "../platform/mod.rs"]
mod platform;
mod sim;
mod support;

mod care;
mod costs;
mod encryption;
mod failures;
mod fixtures;
mod foreign_files;
mod format_2;
mod format_3;
mod index_model;
mod log;
mod memory;
mod opening;
mod processes;
