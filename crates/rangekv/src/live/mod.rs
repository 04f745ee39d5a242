//! Following a peer in the background. It may use `net` and all below that.
//!
//! A `follower` is the application's handle. Its `thread` connects, runs a live session over the
//! link, and connects again, until an `ending`. The two share a `board`, from which the application
//! reads the `status` and on which it can `wait`. Followers of one store take `turns` at first syncs.

mod board;
mod follower;
mod status;
mod thread;
mod turns;
mod wait;

pub use follower::Follower;
pub use status::{FollowEvent, FollowState, FollowStatus};
