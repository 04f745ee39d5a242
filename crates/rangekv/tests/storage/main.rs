//! Nothing acknowledged is lost: power cuts, failing and damaged disks, and several processes.
//!
//! `RANGEKV_LONG=1` runs more seeds and larger stores; `RANGEKV_SEED=n` replays one seed;
//! `RANGEKV_CRASH_POINTS=n` cuts the power that often.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod child;
mod crash;
mod pages;
#[path = "../platform/mod.rs"]
mod platform;
mod sim;
mod support;

mod backup;
mod compaction;
mod damage;
mod faults;
mod fixtures;
mod foreign_files;
mod format_2;
mod full_disk;
mod history;
mod index_model;
mod memory;
mod net_change;
mod opening;
mod power_cuts;
mod processes;
mod salvage;
mod sending_ahead;
mod shared_commits;
mod space;
