//! Archives, on files in memory: one module for each scenario.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod clocks;
mod costs;
mod damage;
mod features;
mod files;
mod fixture;
mod history;
mod purges;
mod secrets;
mod simulation;
mod support;
