//! Following a peer: first the protocol alone, in memory and on a clock set by hand, and then
//! followers with their threads and links.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bad_peers;
mod deferred;
mod delete_limits;
mod followers;
mod held_back;
mod hubs;
mod idle;
mod losses;
mod pair;
mod pushes;
mod relay;
mod soak;
mod support;
mod wakes;
