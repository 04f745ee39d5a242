//! Peers that break the protocol, forge fingerprints, lack rights or cannot sync at all.

mod bad_peers;
mod forgery;
mod refusals;
mod rights;
