//! Answering one client on one link, with a server around it or without.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::register::Register;
use super::slots::Slots;
use super::visit::Visit;
use crate::error::{Error, LinkError, Result};
use crate::net::link::{Link, Pace, PacketKind, Stream, TimedStream};
use crate::net::platform::{self, Borrowed};
use crate::net::pump::{CANCEL_INTERVAL, LivePeer, Sleep, answer_on_link};
use crate::report::Report;
use crate::store::Store;
use crate::store::replica::Served;
use crate::sync::{AnswerOptions, LiveSession, Session, asks_to_follow};

/// Without a server each sync may have a process of its own, which flushes as it ends. So a client's
/// syncs within this time share one entry in the list of clients.
const SHARED_ENTRY: Duration = Duration::from_secs(3600);

impl Store {
    /// Answers one sync or diff that a peer starts on the other end of `stream`. What
    /// [`Peer`](crate::Peer) says of streams holds here too. The peer is trusted with every tree.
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
        let name = options.client_name().filter(|_| !options.read_only);
        let register = name.map(|_| Register::new(Arc::new(Served::new(self)), SHARED_ENTRY));
        register.iter().zip(&options.enrolment).for_each(|(it, names)| it.enrol(Arc::clone(names)));
        let first = first_frame(self, link);
        let visit = Visit::new(self, (None, register.as_ref().zip(name)), (None, None));
        match first {
            // A follower needs a link that can be read while it is written.
            Ok(hello) if asks_to_follow(&hello) && !link.timed.blocks() => {
                let sleep = Sleep { wake: &Arc::default(), longest: CANCEL_INTERVAL, seat: None };
                let host = Host { slots: None, sleep, note_first_sync: &drop };
                host.answer_follower(&mut LiveSession::answer(self, options), link, hello, visit)
            }
            first => answer_once((self, options), link, first, visit, |it| it),
        }
    }
}

/// Answers one plain sync. `explain` may replace an error by its real cause.
pub(super) fn answer_once(
    (store, options): (&Store, &AnswerOptions),
    link: &mut Link<'_>,
    first: Result<Vec<u8>>,
    mut visit: Visit<'_>,
    explain: impl FnOnce(Error) -> Error,
) -> Result<Report> {
    let session = &mut Session::answer(store, options);
    let outcome = visit.sync(session, |session| answer_on_link(session, link, first, explain));
    match &outcome {
        Ok(report) => visit.count(report, link.timed.traffic),
        Err(_) => visit.count(&session.records_report(), link.timed.traffic),
    };
    outcome
}

/// Deals with the packets that may come before the first frame, each at most once.
pub(super) fn first_frame(store: &Store, link: &mut Link<'_>) -> Result<Vec<u8>> {
    let mut last = None;
    loop {
        let packet = link.receive()?;
        match (last.replace(packet.kind), packet.kind, <[u8; 8]>::try_from(&packet.body[..])) {
            (_, PacketKind::Frame, _) => return Ok(packet.body),
            (None, PacketKind::Scheme, _) => {
                link.send(PacketKind::Scheme, &store.scheme().description())?;
                link.flush()?;
            }
            (None | Some(PacketKind::Scheme), PacketKind::Pace, Ok(rate)) => {
                link.timed.pace = Some(Pace::new(u64::from_be_bytes(rate)));
            }
            _ => return Err(packet.unexpected()),
        }
    }
}

/// What a follower is answered by.
pub(super) struct Host<'a> {
    /// A follower takes one only for as long as it syncs.
    pub slots: Option<&'a Slots>,
    pub sleep: Sleep<'a>,
    pub note_first_sync: &'a dyn Fn(Report),
}

impl Host<'_> {
    /// From the first frame of its hello until it hangs up. Gives all that was done.
    pub fn answer_follower(
        &self,
        session: &mut LiveSession,
        link: &mut Link<'_>,
        hello: Vec<u8>,
        mut visit: Visit<'_>,
    ) -> Result<Report> {
        let (started, mut hello) = (Instant::now(), Some(hello));
        let sum = |session: &mut LiveSession, link: &Link<'_>, visit: &mut Visit<'_>| {
            let total = visit.count(&session.take_report(), link.timed.traffic).clone();
            Report {
                held_back: session.peer_state.held_back(),
                elapsed: started.elapsed(),
                ..total
            }
        };
        loop {
            let (is_first, mut slot) = (hello.is_some(), None);
            link.prepare_for_sync();
            let first = hello.take().map_or_else(|| first_frame(session.store(), link), Ok);
            let first = first.and_then(|frame| {
                slot = self.slots.map(|slots| slots.take(link, true)).transpose()?;
                Ok(frame)
            });
            let answer = |ours: &mut _| answer_on_link(ours, link, first, |it| it);
            let synced = session.sync(|ours| visit.sync(ours, answer).map(drop));
            let total = sum(session, link, &mut visit);
            drop(slot);
            synced?;
            if session.is_done() {
                return Ok(total);
            } else if is_first {
                (self.note_first_sync)(total);
            }
            let outcome =
                LivePeer::Link(link).stay_live(session, self.sleep, &mut |session, traffic| {
                    visit.count(&session.take_report(), traffic);
                    visit.attend(session);
                });
            let total = sum(session, link, &mut visit);
            match outcome {
                Err(error) if error.is_hang_up() => return Ok(total),
                outcome => outcome?,
            }
        }
    }
}
