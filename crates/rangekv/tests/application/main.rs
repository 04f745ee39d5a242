//! What an application builds on: documents, a hub's check, the change feed and atomic syncs.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod atomic;
mod checks;
#[path = "../ranges/simulation/disk.rs"]
#[allow(dead_code)]
mod disk;
mod documents;
mod feed;
mod laws;
mod model;
#[path = "../follow/pair.rs"]
#[allow(dead_code)]
mod pair;
mod rejections;
mod simulation;
mod support;
