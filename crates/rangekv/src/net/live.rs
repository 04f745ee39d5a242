//! Carries a live session. Each of its syncs is carried as any other is. In between, one thread
//! sends what the session has, and sleeps until a frame comes, a commit is made, or a timer is due.

use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::link::{Link, Packet, PacketKind, Traffic};
use super::peer::LastingPeer;
use super::tcp::LINGER;
use super::wake::{Listener, Wake};
use super::{driver, local};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::report::Report;
use crate::sync::{AnswerOptions, LiveSession, SyncOptions};

/// How often an idle side looks for a cancellation that nothing wakes it for.
pub(crate) const CANCEL_INTERVAL: Duration = Duration::from_millis(250);
/// So many calls on the stream, if it keeps giving bytes, and then the session is polled again.
const READS_IN_A_ROW: usize = 16;

pub(crate) struct LiveLink<'a, 'stream> {
    far_end: FarEnd<'a, 'stream>,
    wake: Arc<Wake>,
    /// The bytes from the peer that the session has been told of.
    heard_bytes: u64,
    /// Whether a local peer has given the session a frame since it was polled.
    has_frame: bool,
}

enum FarEnd<'a, 'stream> {
    /// The answering side, which this thread runs too, and the bytes of the frames.
    Store(Box<LiveSession>, Traffic),
    Link(&'a mut Link<'stream>),
}

impl<'a, 'stream> LiveLink<'a, 'stream> {
    /// Does `work` on a new link to `peer`, and closes that.
    pub fn connect(
        peer: &LastingPeer,
        options: &SyncOptions,
        wake: &Arc<Wake>,
        work: impl FnOnce(&mut LiveLink<'_, '_>) -> Result<()>,
    ) -> Result<()> {
        match peer {
            LastingPeer::Store(store) => {
                let answer = AnswerOptions::new().cancel(options.cancel.clone());
                let theirs = LiveSession::answer(store, &answer.timeout(options.timeout));
                work(&mut LiveLink::new(FarEnd::Store(Box::new(theirs), Traffic::default()), wake))
            }
            LastingPeer::Remote(remote) => (remote.connect(options.into())?)
                .with(|link| work(&mut LiveLink::new(FarEnd::Link(link), wake))),
        }
    }

    fn new(far_end: FarEnd<'a, 'stream>, wake: &Arc<Wake>) -> Self {
        Self { far_end, wake: Arc::clone(wake), heard_bytes: 0, has_frame: false }
    }

    pub fn traffic(&self) -> Traffic {
        match &self.far_end {
            FarEnd::Store(_, traffic) => *traffic,
            FarEnd::Link(link) => link.timed.traffic,
        }
    }

    /// Runs the session's next sync, on the side that follows.
    pub fn start_sync(&mut self, session: &mut LiveSession, options: &SyncOptions) -> Result<()> {
        session.sync(|ours| match &mut self.far_end {
            FarEnd::Store(theirs, traffic) => {
                let outcome = theirs.sync(|theirs| local::carry(ours, theirs, options).map(drop));
                traffic.sent += ours.progress().bytes_sent;
                traffic.received += ours.progress().bytes_received;
                outcome
            }
            FarEnd::Link(link) => {
                link.prepare_for_sync();
                let outcome = driver::initiate(ours, link, options);
                outcome.map(drop).map_err(|error| ours.explain(error))
            }
        })
    }

    /// Call it before looking at anything that the wake tells of, and give it to `receive`.
    pub fn listen(&self) -> Result<Listener> {
        Ok(self.wake.listen().map_err(LinkError::from_io)?)
    }

    /// Sends all that the session has to say before its next sync.
    pub fn send(&mut self, session: &mut LiveSession) -> Result<()> {
        let outcome = match &mut self.far_end {
            FarEnd::Store(theirs, traffic) => {
                exchange(session, theirs, traffic).map(|was_given| self.has_frame = was_given)
            }
            FarEnd::Link(link) => send_frames(session, link, &mut self.heard_bytes),
        };
        outcome.map_err(|error| self.fail(session, error))
    }

    /// Waits, for at most `longest`, until there is something to do, and takes a frame if one has
    /// come.
    pub fn receive(
        &mut self,
        session: &mut LiveSession,
        listener: &Listener,
        longest: Duration,
    ) -> Result<()> {
        if session.is_before_sync() || self.has_frame {
            return Ok(());
        }
        self.await_frame(session, listener, longest).map_err(|error| self.fail(session, error))
    }

    fn await_frame(
        &mut self,
        session: &mut LiveSession,
        listener: &Listener,
        longest: Duration,
    ) -> Result<()> {
        let waker = Waker::from(Arc::clone(&self.wake));
        let arm = |session: &mut LiveSession| {
            session.wake_on_commit(&waker)?;
            let until = session.poll_at().map(|at| at.saturating_duration_since(Instant::now()));
            Ok::<_, Error>(until.unwrap_or_default().min(longest))
        };
        let limit = arm(session)?;
        let link = match &mut self.far_end {
            FarEnd::Link(link) => link,
            FarEnd::Store(theirs, _) => {
                return Ok(listener
                    .wait(None, limit.min(arm(theirs)?))
                    .map_err(LinkError::from_io)?);
            }
        };
        if !link.has_buffered_input() {
            link.shrink();
            listener.wait(Some(&link.timed), limit).map_err(LinkError::from_io)?;
        }
        for _ in 0..READS_IN_A_ROW {
            if !link.has_buffered_input() && !link.timed.can_read() {
                break;
            }
            // In this phase the session keeps the time.
            link.timed.advanced();
            match link.poll()? {
                Some(Packet { kind: PacketKind::Frame, body }) => {
                    return session.handle_frame(&body);
                }
                Some(packet) => return Err(packet.unexpected()),
                None => {}
            }
        }
        Ok(())
    }

    /// Tells the peer why the link ends, if it can hear. A follower that is stopped just hangs up.
    fn fail(&mut self, session: &mut LiveSession, error: Error) -> Error {
        let FarEnd::Link(link) = &mut self.far_end else { return error };
        let leaves = session.is_follower() && matches!(error, Error::Sync(SyncError::Cancelled));
        let deaf = error.is_hang_up();
        // Ctrl-C reaches a command that leads to the peer too, and its hang-up may be seen first.
        let error = link.timed.limits.cancel.check().err().filter(|_| deaf).unwrap_or(error);
        if let Some(frame) = session.farewell(&error).filter(|_| !leaves && !deaf) {
            link.hurry(LINGER);
            let _ = link.send(PacketKind::Frame, &frame).and_then(|()| link.flush());
        }
        error
    }
}

fn send_frames(
    session: &mut LiveSession,
    link: &mut Link<'_>,
    heard_bytes: &mut u64,
) -> Result<()> {
    link.prepare_for_live_phase();
    while !session.is_before_sync() {
        if std::mem::replace(heard_bytes, link.timed.traffic.received) != *heard_bytes {
            session.note_heard();
        }
        let Some(frame) = session.poll_frame(Instant::now())? else { break };
        link.send(PacketKind::Frame, &frame)?;
    }
    link.flush()
}

/// Gives each of two sessions a turn, and says whether `ours` has been given a frame.
fn exchange(
    ours: &mut LiveSession,
    theirs: &mut LiveSession,
    traffic: &mut Traffic,
) -> Result<bool> {
    let pass = |from: &mut LiveSession, to: &mut LiveSession, bytes: &mut u64| {
        let before = *bytes;
        while !from.is_before_sync()
            && let Some(frame) = from.poll_frame(Instant::now())?
        {
            *bytes += frame.len() as u64;
            to.handle_frame(&frame)?;
        }
        Ok::<_, Error>(*bytes > before)
    };
    pass(ours, theirs, &mut traffic.sent)?;
    pass(theirs, ours, &mut traffic.received)
}

/// How the side that answers a follower fits into its server, if it has one.
pub(super) trait Host {
    /// What a sync holds while it runs.
    type Slot;
    /// How long it may sleep before it looks for a cancellation.
    const LONGEST_SLEEP: Duration;

    fn take_slot(&self, link: &mut Link<'_>) -> Result<Self::Slot>;
    fn note_first_sync(&self, _report: Report) {}
}

/// The host of a process that answers one follower.
impl Host for () {
    type Slot = ();
    const LONGEST_SLEEP: Duration = CANCEL_INTERVAL;

    fn take_slot(&self, _link: &mut Link<'_>) -> Result<()> {
        Ok(())
    }
}

/// Answers a follower, from the first frame of its hello until it hangs up. Gives all that was done.
pub(super) fn answer<H: Host>(
    session: &mut LiveSession,
    link: &mut Link<'_>,
    hello: Vec<u8>,
    wake: &Arc<Wake>,
    host: &H,
) -> Result<Report> {
    let (started, mut hello, mut total) = (Instant::now(), Some(hello), Report::default());
    let mut sum = |session: &mut LiveSession, Traffic { sent, received }| {
        let report = session.take_report();
        total.add_counts(&report);
        total.held_back = session.peer_state.held_back();
        let elapsed = started.elapsed();
        Report { bytes_sent: sent, bytes_received: received, elapsed, ..total.clone() }
    };
    loop {
        let is_first = hello.is_some();
        link.prepare_for_sync();
        let mut slot = None;
        let first = hello.take().map_or_else(|| driver::first_frame(session.store(), link), Ok);
        let first = first.and_then(|frame| {
            slot = Some(host.take_slot(link)?);
            Ok(frame)
        });
        session.sync(|ours| driver::answer_with(ours, link, first, |error| error).map(drop))?;
        drop(slot);
        if session.is_done() {
            return Ok(sum(session, link.timed.traffic));
        }
        if is_first {
            host.note_first_sync(sum(session, link.timed.traffic));
        }
        let mut live = LiveLink::new(FarEnd::Link(link), wake);
        while !session.is_before_sync() {
            let outcome = live.listen().and_then(|listener| {
                live.send(session)?;
                live.receive(session, &listener, H::LONGEST_SLEEP)
            });
            match outcome {
                Err(error) if error.is_hang_up() => return Ok(sum(session, live.traffic())),
                outcome => outcome?,
            }
        }
    }
}
