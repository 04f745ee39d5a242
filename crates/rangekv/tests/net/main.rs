//! Syncs over real streams, sockets and processes. Every socket is on loopback.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod busy_stores;
mod clients;
mod failures;
mod limits;
mod new_replica;
#[path = "../platform/mod.rs"]
mod platform;
mod security;
mod server;
mod support;
#[path = "../handles/tapped_disk.rs"]
#[allow(dead_code, reason = "the tests of handles use the rest")]
mod tapped_disk;
mod transports;
mod two_hubs;
#[cfg(feature = "http")]
mod web;
