//! Syncs and diffs between two sessions in memory: one module for each scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bytes;
mod conflicts;
mod costs;
mod interruptions;
mod large_values;
mod model;
mod modes;
mod peers;
mod replaced;
mod stranded;
mod support;
mod transcripts;
mod values_only;
