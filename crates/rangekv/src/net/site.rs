//! What a server's port offers, and what a new connection to it turns out to want.

#![cfg_attr(not(feature = "http"), allow(dead_code, reason = "only HTTP has pages"))]

use std::net::SocketAddr;
use std::sync::Arc;

pub(super) enum Site {
    /// Links. Each connection may have to begin with the header of the PROXY protocol.
    Links {
        is_proxied: bool,
        pages: Arc<dyn Pages>,
    },
    Metrics(Arc<dyn Pages>),
}

pub(super) trait Pages: Send + Sync {
    fn is_healthy(&self) -> bool;
    /// In Prometheus' text format.
    fn metrics(&self) -> String;
}

pub(super) enum Opening {
    /// It has not said enough yet.
    Unknown,
    /// A proxy has said whose connection it is. What that wants comes next.
    From(SocketAddr),
    /// A link's handshake follows. A copy of its `hello` may have come already.
    Link { hello: Option<Vec<u8>> },
    /// It has asked for a page, and has been answered.
    Answered,
}
