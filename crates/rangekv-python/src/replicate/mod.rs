//! Calls that involve a peer: syncs and diffs, followers, servers and archives.

mod archive;
mod check;
mod follower;
mod job;
mod secret;
mod server;
mod settings;

pub use archive::{Archive, is_archive};
pub use follower::Follower;
pub use job::Job;
pub use server::Server;
