//! The things that a store can sync with.

use std::fmt;
use std::io::{Read, Write};

use super::connection::Connection;
use super::link::{Borrowed, Link, Stream, TimedStream, WaitLimits};
use super::remote::Remote;
use crate::error::{Result, SyncError};
use crate::store::Store;

/// The other side of a sync. Methods take `impl Into<Peer>`, so pass any of these as it is:
///
/// | peer | how it is answered |
/// |---|---|
/// | `&Store` | on the calling thread |
/// | [`&Remote`](Remote) | by a [`Server`](crate::Server), or by `rangekv serve` |
/// | any `Read + Write` | by [`Store::answer`] on the stream's other end |
///
/// A stream is used as it is: it gets no encryption, and nothing is read from it past the end of
/// the sync. A read or write that blocks cannot be timed out or cancelled from here, so give the
/// stream time-outs of its own, as long as [`SyncOptions::timeout`](crate::SyncOptions::timeout). When
/// one of them expires, the sync fails. After a failure, close the stream: the other side may be
/// waiting to write to it.
pub struct Peer<'a>(Route<'a>);

enum Route<'a> {
    Store(&'a Store),
    Stream(Box<dyn Stream + 'a>),
    Remote(&'a Remote),
}

impl<'a> From<&'a Store> for Peer<'a> {
    fn from(store: &'a Store) -> Self {
        Self(Route::Store(store))
    }
}

impl<'a> From<&'a Remote> for Peer<'a> {
    fn from(remote: &'a Remote) -> Self {
        Self(Route::Remote(remote))
    }
}

impl<'a, S: Read + Write + 'a> From<S> for Peer<'a> {
    fn from(stream: S) -> Self {
        Self(Route::Stream(Box::new(Borrowed(stream))))
    }
}

impl fmt::Debug for Peer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Route::Store(store) => store.fmt(f),
            Route::Stream(_) => f.write_str("Stream"),
            Route::Remote(remote) => remote.fmt(f),
        }
    }
}

/// A peer that is ready for the first frame.
pub(super) enum Reached<'a> {
    Store(&'a Store),
    Connection(Box<Connection<'a>>),
}

/// A peer that can be reached again and again, from any thread.
#[derive(Clone)]
pub(crate) enum LastingPeer {
    Store(Store),
    Remote(Remote),
}

impl Peer<'_> {
    pub(crate) fn into_lasting(self) -> Result<LastingPeer> {
        match self.0 {
            Route::Store(store) => Ok(LastingPeer::Store(store.clone())),
            Route::Remote(remote) => Ok(LastingPeer::Remote(remote.clone())),
            Route::Stream(_) => {
                let problem =
                    "a stream cannot be opened again; follow over it with a `LiveSession`";
                Err(SyncError::Options { problem }.into())
            }
        }
    }

    /// A caller's stream is of no use after a failure.
    pub(super) fn can_reconnect(&self) -> bool {
        !matches!(self.0, Route::Stream(_))
    }

    /// Each call makes a new connection, unless the peer is the caller's own stream.
    pub(super) fn reach(&mut self, limits: WaitLimits) -> Result<Reached<'_>> {
        let connection = match &mut self.0 {
            Route::Store(store) => return Ok(Reached::Store(store)),
            Route::Stream(stream) => Connection {
                link: Link::new(TimedStream::new(Box::new(&mut **stream), limits), None),
                child: None,
            },
            Route::Remote(remote) => remote.connect(limits)?,
        };
        Ok(Reached::Connection(Box::new(connection)))
    }
}
