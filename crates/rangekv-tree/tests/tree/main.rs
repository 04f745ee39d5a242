//! The tree against a `BTreeMap` and a brute-force fold.
//!
//! `RANGEKV_LONG=1` runs many more seeds, and `RANGEKV_SEED=n` replays one.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod arrivals;
mod cursor_moves;
mod free_space;
mod large_files;
mod limits;
mod locks;
mod log;
mod model;
mod monoids;
mod page_visits;
mod random_workloads;
mod rebalancing;
mod spilling;
mod writers;
mod written;
