//! Carries a sync between a [`Session`](crate::Session) and a peer. It may use `sync` and all below
//! that, and never looks inside a frame.
//!
//! From the top: `calls` and `replica` have the public methods, and `driver` and `local` move
//! frames. A `link` puts them on a byte stream. A `remote` opens a `connection` by `tcp` or a
//! `command`, and a `server` accepts them.

mod calls;
mod command;
mod connection;
mod driver;
mod identity;
mod initiate;
mod link;
mod local;
mod mirror;
pub(crate) mod peer;
pub(crate) mod remote;
mod replica;
pub(crate) mod secret;
pub(crate) mod server;
mod tcp;

pub use peer::Peer;
pub use remote::Remote;
pub use secret::Secret;
pub use server::{Server, ServerOptions};
