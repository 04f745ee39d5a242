//! Calls that involve a peer: syncs and diffs, followers and servers.

mod check;
mod follower;
mod job;
mod server;
mod settings;

pub use follower::Follower;
pub use job::Job;
pub use server::Server;
