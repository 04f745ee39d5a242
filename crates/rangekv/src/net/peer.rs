//! The things that a store can sync with.

use std::cell::Cell;
use std::fmt;
use std::io::{Read, Write};

use super::attempts::run_attempts;
use super::link::{Link, TimedStream};
use super::platform::Borrowed;
use super::pump::{start_locally, start_on_link};
use super::transport::Remote;
use crate::archive::{Archive, Errand};
use crate::error::{Result, SyncError};
use crate::report::Traffic;
use crate::store::Store;
use crate::sync::{AnswerOptions, Course, Session, SyncOptions};

/// The other side of a sync. Methods take `impl Into<Peer>`, so pass any of these as it is:
///
/// | peer | how it is answered |
/// |---|---|
/// | `&Store` | on the calling thread |
/// | [`&Remote`](Remote) | by a [`Server`](crate::Server), or by `rangekv serve` |
/// | [`&Archive`](Archive) | by its files |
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
    Stream(Box<dyn ReadWrite + 'a>),
    Remote(&'a Remote),
    Archive(&'a Archive),
}

trait ReadWrite: Read + Write {}

impl<S: Read + Write> ReadWrite for S {}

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

impl<'a> From<&'a Archive> for Peer<'a> {
    fn from(archive: &'a Archive) -> Self {
        Self(Route::Archive(archive))
    }
}

impl<'a, S: Read + Write + 'a> From<S> for Peer<'a> {
    fn from(stream: S) -> Self {
        Self(Route::Stream(Box::new(stream)))
    }
}

impl fmt::Debug for Peer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Route::Store(store) => store.fmt(f),
            Route::Stream(_) => f.write_str("Stream"),
            Route::Remote(remote) => remote.fmt(f),
            Route::Archive(archive) => archive.fmt(f),
        }
    }
}

/// A peer that is ready for the first frame.
pub(crate) enum Reached<'a, 'stream> {
    Store(&'a Store),
    Link(&'a mut Link<'stream>),
}

impl Reached<'_, '_> {
    /// Carries a session that this side has started to its end.
    pub fn carry(&mut self, session: &mut Session, options: &SyncOptions) -> Result<Traffic> {
        match self {
            Self::Store(store) => {
                let answer = AnswerOptions::new().compress(false).cancel(options.cancel.clone());
                start_locally(session, &mut Session::answer(store, &answer), options)
            }
            Self::Link(link) => start_on_link(session, link, options),
        }
    }
}

/// A peer that can be reached again and again, from any thread.
#[derive(Clone)]
pub(crate) enum LastingPeer {
    Store(Store),
    Remote(Remote),
    Archive(Archive),
}

impl LastingPeer {
    pub fn as_peer(&self) -> Peer<'_> {
        match self {
            Self::Store(store) => store.into(),
            Self::Remote(remote) => remote.into(),
            Self::Archive(archive) => archive.into(),
        }
    }
}

impl Peer<'_> {
    pub(crate) fn into_lasting(self) -> Result<LastingPeer> {
        match self.0 {
            Route::Store(store) => Ok(LastingPeer::Store(store.clone())),
            Route::Remote(remote) => Ok(LastingPeer::Remote(remote.clone())),
            Route::Archive(archive) => Ok(LastingPeer::Archive(archive.clone())),
            Route::Stream(_) => {
                let problem =
                    "a stream cannot be opened again; follow over it with a `LiveSession`";
                Err(SyncError::Options { problem }.into())
            }
        }
    }

    /// What runs a call in place of sessions, if the peer is an archive.
    pub(super) fn errand(&self, options: &SyncOptions) -> Option<Errand> {
        if let Route::Archive(archive) = self.0 {
            Some(Errand::new(archive, options))
        } else {
            None
        }
    }

    /// The options, with what tells this peer's bookmark from those of others.
    pub(super) fn addressed(&self, options: &SyncOptions) -> SyncOptions {
        let address = match &self.0 {
            Route::Store(store) => Some(format!("{:?}", store.path())),
            Route::Stream(_) | Route::Archive(_) => None,
            Route::Remote(remote) => Some(remote.address()),
        };
        let mut options = options.clone();
        options.address =
            address.and_then(|it| blake3::hash(it.as_bytes()).as_bytes().first_chunk().copied());
        options
    }

    /// The same peer, for one of several calls.
    pub(super) fn again(&mut self) -> Peer<'_> {
        Peer(match &mut self.0 {
            Route::Store(store) => Route::Store(store),
            Route::Stream(stream) => Route::Stream(Box::new(&mut **stream)),
            Route::Remote(remote) => Route::Remote(remote),
            Route::Archive(archive) => Route::Archive(archive),
        })
    }

    /// Does `work` with the peer, over a new connection unless it is the caller's own stream.
    pub(super) fn reach<T>(
        &mut self,
        options: &SyncOptions,
        work: impl FnOnce(Reached<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        match &mut self.0 {
            Route::Store(store) => work(Reached::Store(store)),
            Route::Stream(stream) => {
                let timed = TimedStream::new(Box::new(Borrowed(&mut **stream)), options.into());
                work(Reached::Link(&mut Link::new(timed, None)))
            }
            Route::Remote(remote) => remote.reach(options.into(), |link| work(Reached::Link(link))),
            Route::Archive(_) => {
                Err(SyncError::Options { problem: "an archive has no link" }.into())
            }
        }
    }

    /// Carries a session to its end, over a connection of its own.
    pub(super) fn carry(
        &mut self,
        session: &mut Session,
        options: &SyncOptions,
    ) -> Result<Traffic> {
        self.reach(options, |mut peer| peer.carry(session, options))
    }

    /// Makes attempts at one call, for as long as `options` allow and its failures may pass.
    pub(super) fn call<T>(
        mut self,
        options: &SyncOptions,
        mut attempt: impl FnMut(&mut Self, &mut Course) -> Result<T>,
    ) -> Result<T> {
        // A caller's stream is of no use after a failure.
        let can_repeat = !matches!(self.0, Route::Stream(_));
        let retries = Cell::new(if can_repeat { options.retries } else { 0 });
        let mut course = Course::new(&self.addressed(options), can_repeat);
        let sleep = |pause| {
            let retries = retries.replace(retries.get() - 1);
            tracing::warn!(?pause, retries, "the sync failed, and will be tried again");
            options.cancel.sleep(pause)
        };
        let attempt = |_: &mut _| match attempt(&mut self, &mut course) {
            Err(error) if retries.get() > 0 && course.can_be_repeated && error.may_pass() => {
                Ok(None)
            }
            outcome => outcome.map(Some),
        };
        run_attempts(attempt, sleep)
    }
}
