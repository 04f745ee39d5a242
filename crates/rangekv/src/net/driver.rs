//! Runs one session over a link until it is done or has failed. A side that fails tells the other
//! why if it can, and what it has received stays committed.

use std::time::Instant;

use super::identity::Identity;
use super::link::pace::Pace;
use super::link::timed::{Traffic, WaitLimits};
use super::link::{Link, PacketKind};
use super::tcp::LINGER;
use crate::error::link::{LinkError, is_hang_up};
use crate::error::sync::SyncError;
use crate::error::{Error, Result};
use crate::report::{Progress, Report};
use crate::store::handle::Store;
use crate::sync::options::{AnswerOptions, Cancel, SyncOptions};
use crate::sync::session::Session;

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
    let on_progress = options.on_progress.as_deref();
    let mut driver = Driver { session, link, on_progress, steps: 0 };
    let mut outcome = driver.run().map_err(|error| driver.fail(error));
    let traffic = link.timed.traffic;
    if let Err(Error::Sync(SyncError::Merge { report, .. })) = &mut outcome {
        (report.bytes_sent, report.bytes_received) = (traffic.sent, traffic.received);
    }
    outcome.map(|()| traffic)
}

/// Runs the side that answers, unless the file with that `identity` has lost its name.
pub(super) fn answer(
    store: &Store,
    link: &mut Link<'_>,
    options: &AnswerOptions,
    identity: Option<&Identity>,
) -> Result<Report> {
    let first = first_frame(store, link)
        .and_then(|frame| identity.map_or(Ok(()), Identity::check).map(|()| frame));
    let mut session = Session::answer(store, options);
    let mut driver = Driver { session: &mut session, link, on_progress: None, steps: 0 };
    (first.and_then(|frame| driver.session.handle_frame(&frame)))
        .and_then(|()| driver.run())
        .map_err(|error| driver.fail(error))?;
    let Traffic { sent: bytes_sent, received: bytes_received } = link.timed.traffic;
    Ok(Report { bytes_sent, bytes_received, ..session.report() })
}

/// Deals with the packets that may come before the first frame, each at most once.
fn first_frame(store: &Store, link: &mut Link<'_>) -> Result<Vec<u8>> {
    let mut last = None;
    loop {
        let (kind, body) = link.receive()?;
        match (last.replace(kind), kind, <[u8; 8]>::try_from(body)) {
            (_, PacketKind::Frame, _) => return Ok(body.to_vec()),
            (None, PacketKind::Scheme, _) => {
                link.send(PacketKind::Scheme, &store.scheme().description())?;
                link.flush()?;
            }
            (None | Some(PacketKind::Scheme), PacketKind::Pace, Ok(rate)) => {
                link.timed.pace = Some(Pace::new(u64::from_be_bytes(rate)));
            }
            _ => return Err(kind.unexpected(body)),
        }
    }
}

struct Driver<'a, 'stream> {
    session: &'a mut Session,
    link: &'a mut Link<'stream>,
    on_progress: Option<&'a (dyn Fn(&Progress) + Send + Sync)>,
    /// The session's steps when it was last seen to advance.
    steps: u64,
}

impl Driver<'_, '_> {
    fn run(&mut self) -> Result<()> {
        self.note_progress();
        loop {
            self.send_turn()?;
            if self.session.is_done() {
                return Ok(());
            }
            self.receive_frame()?;
        }
    }

    fn send_turn(&mut self) -> Result<()> {
        while let Some(frame) = self.session.poll_frame()? {
            self.link.send(PacketKind::Frame, &frame).map_err(|error| self.last_word(error))?;
            self.note_progress();
        }
        self.link.flush().map_err(|error| self.last_word(error))?;
        self.note_progress();
        Ok(())
    }

    fn receive_frame(&mut self) -> Result<()> {
        let frame = match self.link.receive()? {
            (PacketKind::Frame, frame) => frame,
            (kind, body) => return Err(kind.unexpected(body)),
        };
        let arrived = Instant::now();
        self.session.handle_frame(frame)?;
        if self.session.steps() == self.steps && !self.session.is_done() {
            return self.link.timed.stood_still(arrived.elapsed());
        }
        Ok(())
    }

    fn note_progress(&mut self) {
        if let Some(callback) = self.on_progress {
            let Traffic { sent: bytes_sent, received: bytes_received } = self.link.timed.traffic;
            callback(&Progress { bytes_sent, bytes_received, ..self.session.progress() });
        }
        if self.session.steps() != self.steps {
            self.steps = self.session.steps();
            self.link.timed.advanced();
        }
    }

    /// A peer that hangs up during our turn has usually said why, in a frame that we have not read.
    fn last_word(&mut self, error: Error) -> Error {
        if !is_hang_up(&error) || self.link.timed.limits.cancel.is_cancelled() {
            return error;
        }
        self.hurry();
        match self.link.receive() {
            Ok((PacketKind::Frame, frame)) => {
                self.session.handle_frame(frame).err().unwrap_or(error)
            }
            Ok((kind, body)) => kind.unexpected(body),
            Err(other @ Error::Sync(SyncError::Link(LinkError::NotAPeer { .. }))) => other,
            Err(_) => error,
        }
    }

    /// Ends the session, and gives the error to report.
    fn fail(&mut self, error: Error) -> Error {
        use LinkError::{Closed, Io, Silent};
        let cancelled = self.link.timed.limits.check_cancel();
        let deaf =
            matches!(error, Error::Sync(SyncError::Link(Closed | Io { .. } | Silent { .. })));
        let farewell = self.session.farewell(&error).filter(|_| !deaf);
        if !deaf {
            self.hurry();
            // The peer may be gone, and then our own error is all that there is to say. Without a
            // farewell, our last turn may still be waiting to go.
            let queued = farewell.map_or(Ok(()), |frame| self.link.send(PacketKind::Frame, &frame));
            let _ = queued.and_then(|()| self.link.flush());
        }
        // Ctrl-C reaches a command that leads to the peer too, and its hang-up may be seen first.
        cancelled.err().filter(|_| deaf).unwrap_or(error)
    }

    /// Gives a last exchange a short time of its own, even after a cancellation.
    fn hurry(&mut self) {
        let timed = &mut self.link.timed;
        timed.limits = WaitLimits { timeout: LINGER, cancel: Cancel::new() };
        timed.pace = None;
        timed.advanced();
    }
}
