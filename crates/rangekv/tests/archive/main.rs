//! Archives, on files in memory: one module for each scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod files;
mod simulation;
