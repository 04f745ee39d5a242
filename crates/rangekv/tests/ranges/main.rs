//! Replicas of only some ranges, and the horizons that they keep.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod simulation;
mod spans;
