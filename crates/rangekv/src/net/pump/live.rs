//! The live phase, in which either side may speak at any time. The session keeps the time, and the
//! thread sleeps until a frame comes, a commit is made, or a timer is due.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::local::start_locally;
use super::lookout::Seat;
use super::turns::start_on_link;
use super::wake::Wake;
use super::{FarEnd, Frame, Phase, pump};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::link::{Link, Packet, PacketKind};
use crate::report::Traffic;
use crate::sync::{LiveSession, SyncOptions};

/// How often an idle side looks for a cancellation that nothing wakes it for.
pub(crate) const CANCEL_INTERVAL: Duration = Duration::from_millis(250);
/// So many calls on the stream, if it keeps giving bytes, and then the session is polled again.
const READS_IN_A_ROW: usize = 16;

/// The other side of a live session.
pub(crate) enum LivePeer<'a, 'stream> {
    /// The answering side, which this thread runs too, and the bytes of the frames.
    Store(Box<LiveSession>, Traffic),
    Link(&'a mut Link<'stream>),
}

/// How the thread sleeps in the live phase.
#[derive(Clone, Copy)]
pub(crate) struct Sleep<'a> {
    pub wake: &'a Arc<Wake>,
    /// The longest that it lasts without a wake.
    pub longest: Duration,
    /// Without one, the thread waits for its link itself.
    pub seat: Option<&'a Seat>,
}

impl<'a> From<(&'a Arc<Wake>, Duration)> for Sleep<'a> {
    fn from((wake, longest): (&'a Arc<Wake>, Duration)) -> Self {
        Self { wake, longest, seat: None }
    }
}

impl LivePeer<'_, '_> {
    pub fn traffic(&self) -> Traffic {
        match self {
            Self::Store(_, traffic) => *traffic,
            Self::Link(link) => link.timed.traffic,
        }
    }

    /// Runs the session's next sync, on the side that follows.
    pub fn start_sync(&mut self, session: &mut LiveSession, options: &SyncOptions) -> Result<()> {
        session.sync(|ours| match self {
            Self::Store(theirs, traffic) => {
                let outcome = theirs.sync(|theirs| start_locally(ours, theirs, options).map(drop));
                traffic.sent += ours.progress().bytes_sent;
                traffic.received += ours.progress().bytes_received;
                outcome
            }
            Self::Link(link) => {
                link.prepare_for_sync();
                start_on_link(ours, link, options).map(drop).map_err(|error| ours.explain(error))
            }
        })
    }

    /// Runs the live phase until a sync is next. It calls `attend` first, and then before and after
    /// each sleep.
    pub fn stay_live<'s>(
        &mut self,
        session: &mut LiveSession,
        sleep: impl Into<Sleep<'s>>,
        attend: &mut dyn FnMut(&mut LiveSession, Traffic),
    ) -> Result<()> {
        if let Self::Link(link) = self {
            link.prepare_for_live_phase();
            session.longest_silence = link.timed.stream.longest_silence();
        }
        let (sleep, said) = (sleep.into(), VecDeque::new());
        attend(session, self.traffic());
        let mut live = Live { peer: self, sleep, attend, heard_bytes: 0, said };
        pump(session, &mut live).map_err(|error| {
            let Self::Link(link) = self else { return error };
            // A follower that is stopped just hangs up.
            let leaves =
                session.is_follower() && matches!(error, Error::Sync(SyncError::Cancelled));
            link.leave(error, |error| session.farewell(error).filter(|_| !leaves))
        })
    }
}

struct Live<'a, 'peer, 'stream> {
    peer: &'a mut LivePeer<'peer, 'stream>,
    sleep: Sleep<'a>,
    attend: &'a mut dyn FnMut(&mut LiveSession, Traffic),
    /// The bytes from the peer that the session has been told of.
    heard_bytes: u64,
    /// A local peer says all that it has to at once, so that neither side starves the other.
    said: VecDeque<Vec<u8>>,
}

impl Live<'_, '_, '_> {
    fn note_heard(&mut self, session: &mut LiveSession) {
        let received = self.peer.traffic().received;
        if std::mem::replace(&mut self.heard_bytes, received) != received {
            session.note_heard();
        }
    }

    fn await_frame(&mut self, session: &mut LiveSession) -> Result<Frame> {
        let Sleep { wake, longest, seat } = self.sleep;
        let waker = Waker::from(Arc::clone(wake));
        let arm = |session: &mut LiveSession| {
            session.wake_on_commit(&waker)?;
            let until = session.poll_at().map(|at| at.saturating_duration_since(Instant::now()));
            Ok::<_, Error>(until.unwrap_or_default().min(longest))
        };
        match self.peer {
            LivePeer::Store(theirs, _) => {
                wake.park(arm(session)?.min(arm(theirs)?));
                Ok(None)
            }
            LivePeer::Link(link) => {
                link.timed.limits.cancel.check()?;
                let limit = arm(session)?;
                if !link.has_buffered_input() {
                    link.shrink();
                    let waited = match seat {
                        Some(seat) => seat.wait(limit),
                        None => wake.await_input(&link.timed, limit),
                    };
                    waited.map_err(LinkError::from_io)?;
                }
                read_frame(link)
            }
        }
    }
}

impl FarEnd<LiveSession> for Live<'_, '_, '_> {
    fn send(&mut self, session: &mut LiveSession, frame: &[u8]) -> Result<Frame> {
        match self.peer {
            LivePeer::Store(theirs, traffic) => {
                traffic.sent += frame.len() as u64;
                theirs.handle_frame(frame)?;
            }
            LivePeer::Link(link) => link.send(PacketKind::Frame, frame)?,
        }
        self.note_heard(session);
        Ok(None)
    }

    fn flush(&mut self, session: &mut LiveSession) -> Result<()> {
        match self.peer {
            LivePeer::Store(theirs, traffic) if self.said.is_empty() => {
                while let Some(frame) = theirs.step(None)? {
                    traffic.received += frame.len() as u64;
                    self.said.push_back(frame);
                }
            }
            LivePeer::Store(..) => {}
            LivePeer::Link(link) => link.flush()?,
        }
        (self.attend)(session, self.peer.traffic());
        Ok(())
    }

    fn receive(&mut self, session: &mut LiveSession) -> Result<Frame> {
        if let Some(frame) = self.said.pop_front() {
            return Ok(Some(frame));
        }
        let frame = self.await_frame(session)?;
        (self.attend)(session, self.peer.traffic());
        self.note_heard(session);
        Ok(frame)
    }
}

/// A frame, if a whole one has come.
fn read_frame(link: &mut Link<'_>) -> Result<Frame> {
    for _ in 0..READS_IN_A_ROW {
        if !link.has_buffered_input() && !link.timed.can_read() {
            break;
        }
        link.timed.advanced();
        match link.poll()? {
            Some(Packet { kind: PacketKind::Frame, body }) => return Ok(Some(body)),
            Some(packet) => return Err(packet.unexpected()),
            None => {}
        }
    }
    Ok(None)
}
