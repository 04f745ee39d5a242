//! Carries a sync between a [`Session`](crate::Session) and a peer. It may use `sync` and all below
//! that, and never parses a frame.
//!
//! From the top: `calls` and `replica` have the public methods, which `retry` repeats. `driver` and
//! `local` move frames, the driver with a `worker` for the session's calls. A `carrier` adds
//! keep-alives, and a `link` puts all on a byte stream. A `remote` opens a `connection` by `tcp` or
//! a `command`, and a `server` accepts them from those who have `access`. `live` carries a link that
//! stays open.

mod access;
mod address;
mod calls;
mod carrier;
mod command;
mod connection;
mod driver;
mod initiate;
pub(crate) mod link;
pub(crate) mod live;
mod local;
mod mirror;
pub(crate) mod peer;
mod platform;
pub(crate) mod remote;
mod replica;
pub(crate) mod retry;
pub(crate) mod server;
mod tcp;
pub(crate) mod wake;
mod worker;

pub(crate) use self::link::Traffic;
pub(crate) use self::live::{CANCEL_INTERVAL, LiveLink};
pub(crate) use self::peer::LastingPeer;
pub(crate) use self::retry::Backoff;
pub(crate) use self::wake::Wake;
pub use access::Access;
pub use peer::Peer;
pub use remote::Remote;
pub use server::{Server, ServerOptions};
