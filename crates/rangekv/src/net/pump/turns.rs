//! A sync on a link, whose two sides take turns. The link keeps the time, and a side that fails tells
//! the other why if it can.

use std::time::{Duration, Instant};

use super::{FarEnd, Frame, pump};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::{Carrier, KeepAlives, LINGER, Link, Pace, PacketKind, Turn};
use crate::report::{Progress, Report, Traffic};
use crate::sync::{Closes, Session, SyncOptions, offers_protocol_2};

/// Runs the side that starts, and gives the bytes that crossed the link.
pub(crate) fn start_on_link(
    session: &mut Session,
    link: &mut Link<'_>,
    options: &SyncOptions,
) -> Result<Traffic> {
    if let Some(bytes_per_second) = options.bandwidth_limit {
        link.timed.pace = Some(Pace::new(bytes_per_second));
        link.send(PacketKind::Pace, &bytes_per_second.to_be_bytes())?;
    }
    let mut turns = Turns::new(session, link, Turn::Ours);
    turns.on_progress = options.on_progress.as_deref();
    turns.note_progress(session);
    let outcome = pump(session, &mut turns);
    let mut outcome = outcome.map_err(|error| link.leave(error, |error| session.farewell(error)));
    let traffic = link.timed.traffic;
    if let Err(Error::Sync(SyncError::Merge { report, .. })) = &mut outcome {
        (report.bytes_sent, report.bytes_received) = (traffic.sent, traffic.received);
    }
    outcome.map(|()| traffic)
}

/// Runs the side that answers from its `first` frame, or tells the peer why it does not. `explain`
/// may replace an error by its real cause.
pub(crate) fn answer_on_link(
    session: &mut Session,
    link: &mut Link<'_>,
    first: Result<Vec<u8>>,
    explain: impl FnOnce(Error) -> Error,
) -> Result<Report> {
    let mut turns = Turns::new(session, link, Turn::Theirs);
    let outcome = first.and_then(|frame| {
        turns.carrier.new_peer = offers_protocol_2(&frame);
        turns.carrier.accept(frame);
        pump(session, &mut turns)
    });
    outcome.map_err(|error| link.leave(explain(error), |error| session.farewell(error)))?;
    let Traffic { sent: bytes_sent, received: bytes_received } = link.timed.traffic;
    Ok(Report { bytes_sent, bytes_received, ..session.report() })
}

struct Turns<'a, 'stream> {
    carrier: Carrier<'a, 'stream>,
    on_progress: Option<&'a (dyn Fn(&Progress) + Send + Sync)>,
    /// On another thread the session would wait for this one's transaction, and not be refused.
    must_stay_on_thread: bool,
    /// The session's steps when it was last seen to advance.
    steps: u64,
}

impl<'a, 'stream> Turns<'a, 'stream> {
    fn new(session: &Session, link: &'a mut Link<'stream>, turn: Turn) -> Self {
        link.keep_alives =
            Some(KeepAlives::new(session.store().lock_timeout(), turn == Turn::Ours));
        let must_stay_on_thread = session.store().is_writing_on_this_thread();
        Self { carrier: Carrier::new(link, turn), on_progress: None, must_stay_on_thread, steps: 0 }
    }

    fn note_progress(&mut self, session: &Session) {
        if let Some(callback) = self.on_progress {
            let (link, started) = (&self.carrier.link, Instant::now());
            let Traffic { sent: bytes_sent, received: bytes_received } = link.timed.traffic;
            let place_in_queue = link.place_in_queue().map(u64::from);
            callback(&Progress {
                bytes_sent,
                bytes_received,
                place_in_queue,
                ..session.progress()
            });
            self.carrier.link.timed.discount(started.elapsed());
        }
    }

    /// A peer that hangs up during our turn has usually said why, in a frame that we have not read.
    fn last_word(&mut self, session: &mut Session, error: Error) -> Result<Frame> {
        let link = &self.carrier.link;
        if !(error.is_hang_up() || link.has_packet()) || link.timed.limits.cancel.is_cancelled() {
            return Err(error);
        }
        self.carrier.link.hurry(LINGER);
        match self.receive(session) {
            Ok(Some(frame)) if Closes::of(&frame, &mut None) == Closes::Failure => Ok(Some(frame)),
            other @ Err(Error::Sync(SyncError::Link(
                LinkError::NotAPeer { .. } | LinkError::Busy,
            ))) => other,
            _ => Err(error),
        }
    }
}

impl FarEnd<Session> for Turns<'_, '_> {
    fn send(&mut self, session: &mut Session, frame: &[u8]) -> Result<Frame> {
        if let Err(error) = self.carrier.send(frame) {
            return self.last_word(session, error);
        }
        self.note_progress(session);
        Ok(None)
    }

    /// The carrier has flushed at the end of the turn.
    fn flush(&mut self, session: &mut Session) -> Result<()> {
        self.note_progress(session);
        Ok(())
    }

    fn receive(&mut self, session: &mut Session) -> Result<Frame> {
        loop {
            match self.carrier.receive()? {
                None => self.note_progress(session),
                frame => return Ok(frame),
            }
        }
    }

    fn note_step(&mut self, session: &mut Session, took: Duration, had_frame: bool) -> Result<()> {
        self.carrier.new_peer |= session.has_new_peer();
        let timed = &mut self.carrier.link.timed;
        timed.discount(took);
        if session.steps() != self.steps {
            self.steps = session.steps();
            timed.advanced();
        } else if had_frame && !session.is_done() {
            timed.stood_still()?;
        }
        Ok(())
    }

    fn takes_keep_alives(&self) -> bool {
        !self.must_stay_on_thread && self.carrier.may_speak()
    }

    fn keep_alive(&mut self) -> Duration {
        self.carrier.keep_alive(true)
    }
}
