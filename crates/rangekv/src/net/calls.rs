//! The methods that start a sync or answer one.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::Instant;

use super::initiate::{Cost, full_report, initiate};
use super::link::{Borrowed, Link, Stream, TimedStream};
use super::peer::Peer;
use super::{driver, live, mirror, platform};
use crate::error::{LinkError, Result};
use crate::report::{DiffReport, Report};
use crate::store::Store;
use crate::sync::{AnswerOptions, LiveSession, Session, SyncOptions, asks_to_follow};

impl Store {
    /// Syncs every tree with `peer` in both directions, at a cost set by how much they differ.
    ///
    /// When it returns `Ok`, each side has durably committed what it took from the other. Check
    /// [`Report::held_back`] for records that one of them would not take. When it fails, what has
    /// arrived so far stays, and the next sync goes on from there. Both stores can be read and
    /// written all the while.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let here = rangekv::Store::temporary()?;
    /// let there = rangekv::Store::temporary()?;
    /// here.insert("apple", "red")?;
    /// there.insert("banana", "yellow")?;
    /// assert_eq!(here.diff(&there)?.total(), 2);
    ///
    /// let report = here.reconcile(&there)?;
    /// assert_eq!((report.sent, report.received), (1, 1));
    /// assert_eq!(here.fingerprint(..)?, there.fingerprint(..)?);
    /// # Ok(()) }
    /// ```
    pub fn reconcile<'a>(&self, peer: impl Into<Peer<'a>>) -> Result<Report> {
        self.reconcile_with(peer, &SyncOptions::new())
    }

    /// [`reconcile`](Self::reconcile), with a direction, a scope, limits or callbacks.
    pub fn reconcile_with<'a>(
        &self,
        peer: impl Into<Peer<'a>>,
        options: &SyncOptions,
    ) -> Result<Report> {
        let (started, peer) = (Instant::now(), &mut peer.into());
        if options.is_mirror() {
            return mirror::run(self, peer, options);
        }
        let (session, cost) = initiate(|| Session::reconcile(self, options), peer, options)?;
        Ok(full_report(&session, cost, started))
    }

    /// Finds the keys in which this store and `peer` differ, and writes to neither.
    pub fn diff<'a>(&self, peer: impl Into<Peer<'a>>) -> Result<DiffReport> {
        self.diff_with(peer, &SyncOptions::new())
    }

    /// [`diff`](Self::diff), with a scope, limits or callbacks.
    pub fn diff_with<'a>(
        &self,
        peer: impl Into<Peer<'a>>,
        options: &SyncOptions,
    ) -> Result<DiffReport> {
        let started = Instant::now();
        let (session, Cost { traffic, .. }) =
            initiate(|| Session::diff(self, options), &mut peer.into(), options)?;
        Ok(DiffReport {
            bytes_sent: traffic.sent,
            bytes_received: traffic.received,
            elapsed: started.elapsed(),
            ..session.diff_report()
        })
    }

    /// Answers one sync or diff that a peer starts on the other end of `stream`. What [`Peer`] says
    /// of streams holds here too. The peer is trusted with every tree.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// let near = std::net::TcpStream::connect(listener.local_addr()?)?;
    /// let (far, _) = listener.accept()?;
    /// let there = rangekv::Store::temporary()?;
    /// there.insert("apple", "red")?;
    /// let answering = std::thread::spawn(move || there.answer(far));
    ///
    /// let here = rangekv::Store::temporary()?;
    /// assert_eq!(here.reconcile(near)?.received, 1);
    /// assert_eq!(answering.join().unwrap()?.sent, 1);
    /// # Ok(()) }
    /// ```
    pub fn answer(&self, stream: impl Read + Write) -> Result<Report> {
        self.answer_with(stream, &AnswerOptions::new())
    }

    /// [`answer`](Self::answer), read-only, with limits, or with the peer's [`Rights`](crate::Rights).
    pub fn answer_with(
        &self,
        stream: impl Read + Write,
        options: &AnswerOptions,
    ) -> Result<Report> {
        self.answer_on(Box::new(Borrowed(stream)), options)
    }

    /// Answers one sync or diff on this process's standard input and output, for a peer that runs
    /// it as a [`Remote::command`](crate::Remote::command). Time-outs and cancellation work in
    /// full. Nothing else may use either stream meanwhile. A [follower](Self::follow) is answered
    /// until it hangs up.
    pub fn answer_stdio(&self, options: &AnswerOptions) -> Result<Report> {
        self.answer_on(Box::new(platform::standard_pipes().map_err(LinkError::from_io)?), options)
    }

    fn answer_on(&self, stream: Box<dyn Stream + '_>, options: &AnswerOptions) -> Result<Report> {
        let link = &mut Link::new(TimedStream::new(stream, options.into()), None);
        match driver::first_frame(self, link) {
            // A follower needs a link that can be read while it is written.
            Ok(hello) if asks_to_follow(&hello) && !link.timed.blocks() => {
                let session = &mut LiveSession::answer(self, options);
                live::answer(session, link, hello, &Arc::default(), &())
            }
            first => driver::answer(self, link, options, first, |error| error),
        }
    }
}
