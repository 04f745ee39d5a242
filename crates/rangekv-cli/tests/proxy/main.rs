//! Runs the configurations of the guide "Run a hub" with Debian's nginx, Squid and Prometheus, and
//! archives with nginx and the S3 server of rclone. Every socket is on loopback. The tests are ignored by
//! default: `.ci/servers` installs those programs and runs them.

#![cfg(unix)] // The servers are Debian's, and are stopped by signals.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod archive;
mod nginx;
mod process;
mod prometheus;
mod site;
mod squid;
#[path = "../support/mod.rs"]
mod support;
