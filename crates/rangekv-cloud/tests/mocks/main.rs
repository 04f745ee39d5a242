//! Both kinds of place against small servers on loopback, which do what real ones seldom do.

#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod callers;
#[cfg(unix)] // Only Unix has `fork`.
mod forks;
mod listings;
mod mock;
mod proxies;
mod reads;
mod retries;
mod s3_requests;
mod s3_settings;
mod static_hosts;
#[path = "../support/mod.rs"]
mod support;
mod waits;
