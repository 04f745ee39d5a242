//! The one loop that carries frames between a session and its peer.
//!
//! It runs one [`Phase`] to its end: a sync, or the live phase between two syncs. How frames get to
//! the peer, and how to wait for its own, is the [`FarEnd`]'s business: `turns` for a sync on a link,
//! `local` for one with an open store, and `live` for the live phase with either.

mod live;
mod local;
mod lookout;
mod turns;
mod wake;
mod worker;

use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

pub(super) use self::live::{CANCEL_INTERVAL, LivePeer, Sleep};
pub(super) use self::local::start_locally;
pub(super) use self::lookout::Lookouts;
pub(super) use self::turns::{answer_on_link, start_on_link};
pub(super) use self::wake::Wake;
use self::worker::Worker;
use crate::error::Result;
use crate::mutex::lock;
use crate::sync::{LiveSession, Session};

type Frame = Option<Vec<u8>>;

trait Phase: Send {
    /// Takes the peer's frame, if there is one, and gives this side's next.
    fn step(&mut self, incoming: Frame) -> Result<Frame>;
    fn is_over(&self) -> bool;
}

impl Phase for Session {
    fn step(&mut self, incoming: Frame) -> Result<Frame> {
        incoming.map_or(Ok(()), |frame| self.handle_frame(&frame))?;
        self.poll_frame()
    }

    fn is_over(&self) -> bool {
        self.is_done()
    }
}

impl Phase for LiveSession {
    fn step(&mut self, incoming: Frame) -> Result<Frame> {
        incoming.map_or(Ok(()), |frame| self.handle_frame(&frame))?;
        if self.is_over() { Ok(None) } else { self.poll_frame(Instant::now()) }
    }

    fn is_over(&self) -> bool {
        self.is_before_sync()
    }
}

trait FarEnd<S> {
    /// If the peer turns out to have left, this may give its farewell in place of an error.
    fn send(&mut self, session: &mut S, frame: &[u8]) -> Result<Frame>;

    /// The session has no more to say for now.
    fn flush(&mut self, _session: &mut S) -> Result<()> {
        Ok(())
    }

    /// Waits for the peer's next frame, or for another reason to poll the session.
    fn receive(&mut self, session: &mut S) -> Result<Frame>;

    /// The session has made a step, which took so long.
    fn note_step(&mut self, _session: &mut S, _took: Duration, _had_frame: bool) -> Result<()> {
        Ok(())
    }

    /// Whether the peer can be told now that the session is at work.
    fn takes_keep_alives(&self) -> bool {
        false
    }

    /// Tells it so if that is due, and gives the time until it is due again.
    fn keep_alive(&mut self) -> Duration {
        Duration::MAX
    }
}

fn pump<S: Phase>(session: &mut S, far_end: &mut impl FarEnd<S>) -> Result<()> {
    let session = &Mutex::new(session);
    thread::scope(|scope| {
        let (mut worker, mut incoming) = (None, None);
        loop {
            if worker.is_none() && far_end.takes_keep_alives() {
                worker = Worker::start(scope, |incoming| lock(session).step(incoming));
            }
            let (started, had_frame) = (Instant::now(), incoming.is_some());
            let outgoing = match worker.as_ref().filter(|_| far_end.takes_keep_alives()) {
                Some(worker) => worker.step(incoming, || far_end.keep_alive())?,
                None => lock(session).step(incoming)?,
            };
            let session = &mut **lock(session);
            far_end.note_step(session, started.elapsed(), had_frame)?;
            incoming = match outgoing {
                Some(frame) => far_end.send(session, &frame)?,
                None if session.is_over() => return far_end.flush(session),
                None => far_end.flush(session).and_then(|()| far_end.receive(session))?,
            };
        }
    })
}
