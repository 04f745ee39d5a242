//! Carries a sync between a [`Session`](crate::Session) and a peer. It reaches the store only through
//! `store::replica`, and asks `sync` for what it needs to know of a frame.
//!
//! `calls`, `replicate` and `repair` have the public methods that start a sync with a `peer`, and a
//! `follower` keeps one going. Both make `attempts`. A `transport` opens a `link`, a `server` accepts
//! links, and on either side the `pump` moves the frames. All that knows of HTTP or TLS is in `web`.

mod attempts;
mod calls;
mod follower;
mod link;
mod peer;
mod platform;
mod pump;
mod repair;
mod replicate;
mod server;
mod site;
mod transport;
#[cfg_attr(not(feature = "http"), path = "web/absent.rs")]
mod web;

#[doc(hidden)]
pub use self::attempts::run_attempts;
pub use self::follower::{FollowEvent, FollowState, FollowStatus, Follower};
pub use self::peer::Peer;
pub use self::server::{Access, Server, ServerOptions};
pub use self::transport::Remote;
#[cfg(feature = "http")]
#[doc(hidden)]
pub use self::web::Roots;
