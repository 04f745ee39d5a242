//! Runs one session over a link until it is done or has failed. A side that fails tells the other
//! why if it can, and what it has received stays committed.

use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::Instant;

use super::carrier::{Carrier, Turn};
use super::link::{KeepAlives, Link, Pace, PacketKind, Traffic};
use super::tcp::LINGER;
use super::worker;
use super::worker::Worker;
use crate::error::{Error, LinkError, Result, SyncError};
use crate::mutex::lock;
use crate::report::{Progress, Report};
use crate::store::Store;
use crate::sync::{AnswerOptions, Closes, Session, SyncOptions, offers_protocol_2};

/// Runs the side that starts, and gives the bytes that crossed the link.
pub(super) fn initiate(
    session: &mut Session,
    link: &mut Link<'_>,
    options: &SyncOptions,
) -> Result<Traffic> {
    if let Some(bytes_per_second) = options.bandwidth_limit {
        link.timed.pace = Some(Pace::new(bytes_per_second));
        link.send(PacketKind::Pace, &bytes_per_second.to_be_bytes())?;
    }
    let session = Mutex::new(session);
    let mut driver = Driver::new(&session, link, Turn::Ours);
    driver.on_progress = options.on_progress.as_deref();
    let mut outcome = driver.run().map_err(|error| driver.fail(error));
    let traffic = link.timed.traffic;
    if let Err(Error::Sync(SyncError::Merge { report, .. })) = &mut outcome {
        (report.bytes_sent, report.bytes_received) = (traffic.sent, traffic.received);
    }
    outcome.map(|()| traffic)
}

/// Runs the side that answers from its [`first_frame`], or tells the peer why it does not.
/// `explain` may replace an error by its real cause.
pub(super) fn answer(
    store: &Store,
    link: &mut Link<'_>,
    options: &AnswerOptions,
    first: Result<Vec<u8>>,
    explain: impl FnOnce(Error) -> Error,
) -> Result<Report> {
    answer_with(&mut Session::answer(store, options), link, first, explain)
}

pub(super) fn answer_with(
    session: &mut Session,
    link: &mut Link<'_>,
    first: Result<Vec<u8>>,
    explain: impl FnOnce(Error) -> Error,
) -> Result<Report> {
    let session = Mutex::new(session);
    let mut driver = Driver::new(&session, link, Turn::Theirs);
    let outcome = first.and_then(|frame| {
        driver.carrier.new_peer = offers_protocol_2(&frame);
        driver.carrier.accept(frame);
        driver.run()
    });
    outcome.map_err(|error| driver.fail(explain(error)))?;
    let report = driver.session().report();
    let Traffic { sent: bytes_sent, received: bytes_received } = link.timed.traffic;
    Ok(Report { bytes_sent, bytes_received, ..report })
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

struct Driver<'a, 'session, 'stream> {
    session: &'a Mutex<&'session mut Session>,
    carrier: Carrier<'a, 'stream>,
    on_progress: Option<&'a (dyn Fn(&Progress) + Send + Sync)>,
    /// The session's steps when it was last seen to advance.
    steps: u64,
}

impl<'a, 'session, 'stream> Driver<'a, 'session, 'stream> {
    fn new(
        session: &'a Mutex<&'session mut Session>,
        link: &'a mut Link<'stream>,
        turn: Turn,
    ) -> Self {
        let driver =
            Self { session, carrier: Carrier::new(link, turn), on_progress: None, steps: 0 };
        let lock_timeout = driver.session().store().shared.options.config.lock_timeout;
        driver.carrier.link.keep_alives = Some(KeepAlives::new(lock_timeout, turn == Turn::Ours));
        driver
    }

    fn session(&self) -> MutexGuard<'a, &'session mut Session> {
        lock(self.session)
    }

    fn run(&mut self) -> Result<()> {
        let session = self.session;
        // On another thread the session would wait for this one's transaction, and not be refused.
        let may_move = !self.session().store().database().is_writing_on_this_thread();
        self.note_progress();
        thread::scope(|scope| {
            let (mut worker, mut is_sending) = (None, self.carrier.has_turn());
            loop {
                let incoming = if is_sending { None } else { Some(self.receive()?) };
                if may_move && worker.is_none() && self.carrier.may_speak() {
                    worker = Worker::start(scope, session);
                }
                let outgoing = self.step(worker.as_ref(), incoming)?;
                if let Some(frame) = &outgoing {
                    self.carrier.send(frame).map_err(|error| self.last_word(error))?;
                }
                self.note_progress();
                is_sending = outgoing.is_some();
                if self.session().is_done() {
                    return Ok(());
                }
            }
        })
    }

    fn receive(&mut self) -> Result<Vec<u8>> {
        loop {
            match self.carrier.receive()? {
                Some(frame) => return Ok(frame),
                None => self.note_progress(),
            }
        }
    }

    fn step(
        &mut self,
        worker: Option<&Worker>,
        incoming: Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>> {
        let (started, was_spoken_to) = (Instant::now(), incoming.is_some());
        let outgoing = match worker.filter(|_| self.carrier.may_speak()) {
            Some(worker) => worker.step(incoming, || self.carrier.keep_alive(true)),
            None => worker::step(self.session, incoming),
        }?;
        let session = self.session();
        self.carrier.new_peer |= session.has_new_peer();
        let timed = &mut self.carrier.link.timed;
        timed.discount(started.elapsed());
        if session.steps() != self.steps {
            self.steps = session.steps();
            timed.advanced();
        } else if was_spoken_to && !session.is_done() {
            timed.stood_still()?;
        }
        Ok(outgoing)
    }

    fn note_progress(&mut self) {
        if let Some(callback) = self.on_progress {
            let (link, started) = (&self.carrier.link, Instant::now());
            let Traffic { sent: bytes_sent, received: bytes_received } = link.timed.traffic;
            let place_in_queue = link.place_in_queue().map(u64::from);
            let progress = self.session().progress();
            callback(&Progress { bytes_sent, bytes_received, place_in_queue, ..progress });
            self.carrier.link.timed.discount(started.elapsed());
        }
    }

    /// A peer that hangs up during our turn has usually said why, in a frame that we have not read.
    fn last_word(&mut self, error: Error) -> Error {
        let link = &self.carrier.link;
        if !(error.is_hang_up() || link.has_packet()) || link.timed.limits.cancel.is_cancelled() {
            return error;
        }
        self.carrier.link.hurry(LINGER);
        match self.receive() {
            Ok(frame) if Closes::of(&frame, &mut None) == Closes::Failure => {
                self.session().handle_frame(&frame).err().unwrap_or(error)
            }
            Err(
                other @ Error::Sync(SyncError::Link(LinkError::NotAPeer { .. } | LinkError::Busy)),
            ) => other,
            _ => error,
        }
    }

    /// Ends the session, and gives the error to report.
    fn fail(&mut self, error: Error) -> Error {
        use LinkError::{Closed, Io, Silent};
        let timed = &self.carrier.link.timed;
        let cancelled = timed.limits.cancel.check();
        let deaf = match error {
            Error::Sync(SyncError::Link(Closed | Io { .. })) => true,
            // A peer that was only suspended will read why we left.
            Error::Sync(SyncError::Link(Silent { .. })) => timed.blocks(),
            _ => false,
        };
        let farewell = self.session().farewell(&error).filter(|_| !deaf);
        if let Some(frame) = farewell {
            self.carrier.link.hurry(LINGER);
            // The peer may be gone, and then our own error is all that there is to say.
            let link = &mut self.carrier.link;
            let _ = link.send(PacketKind::Frame, &frame).and_then(|()| link.flush());
        }
        // Ctrl-C reaches a command that leads to the peer too, and its hang-up may be seen first.
        cancelled.err().filter(|_| deaf).unwrap_or(error)
    }
}
