//! The contract of `ArchiveFiles` against real servers on loopback: rclone's S3 and Debian's nginx.
//! The tests are ignored by default: `.ci/servers` installs those programs and runs them.

#![cfg(unix)] // The servers are Debian's.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod contract;
mod nginx;
mod rclone;
mod site;
#[path = "../support/mod.rs"]
mod support;
