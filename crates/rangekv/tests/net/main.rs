//! Syncs over real streams, sockets and processes. Every socket is on loopback.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod access;
mod bad_peers;
mod busy_stores;
mod commands;
mod encryption;
mod interrupted;
mod limits;
mod new_replica;
#[path = "../platform/mod.rs"]
mod platform;
mod retries;
mod rogue;
mod secrets;
mod server;
mod slow;
mod support;
mod transports;
mod two_hubs;
