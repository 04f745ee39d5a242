//! Syncs over real streams, sockets and processes. Every socket is on loopback.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod busy_stores;
mod failures;
mod limits;
mod new_replica;
#[path = "../platform/mod.rs"]
mod platform;
mod security;
mod server;
mod support;
mod transports;
mod two_hubs;
