//! Syncs and diffs between two sessions in memory: one module for each scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bad_peers;
mod conflicts;
mod costs;
mod forgery;
mod handing_over;
mod interruptions;
mod large_values;
mod metered;
mod mirrors;
mod model;
mod refusals;
mod replaced;
mod rights;
mod stranded;
mod support;
mod transcripts;
