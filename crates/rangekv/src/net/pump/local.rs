//! A sync between two open stores. Both sides run on the calling thread, and each frame goes straight
//! from one session to the other.

use std::time::{Duration, Instant};

use super::{FarEnd, Frame, pump};
use crate::error::{Error, Result, SyncError};
use crate::net::link::Pace;
use crate::report::Traffic;
use crate::sync::{Session, SyncOptions};

/// Runs `ours` against `theirs`, and gives the bytes of the frames.
pub(crate) fn start_locally(
    ours: &mut Session,
    theirs: &mut Session,
    options: &SyncOptions,
) -> Result<Traffic> {
    pump(ours, &mut Local { theirs, options, pace: options.bandwidth_limit.map(Pace::new) })?;
    let progress = ours.progress();
    Ok(Traffic { sent: progress.bytes_sent, received: progress.bytes_received })
}

struct Local<'a> {
    theirs: &'a mut Session,
    options: &'a SyncOptions,
    pace: Option<Pace>,
}

impl Local<'_> {
    fn note_progress(&self, ours: &Session) {
        self.options.on_progress.iter().for_each(|callback| callback(&ours.progress()));
    }

    fn keep_pace(&mut self, frame: &[u8]) -> Result<()> {
        let pause = self.pace.as_mut().map(|pace| pace.charge(frame.len(), Instant::now()));
        pause.map_or(Ok(()), |pause| self.options.cancel.sleep(pause))
    }

    /// A refusal by the answering side reaches ours as a farewell, as it would on a link. A fault of
    /// its store names the file, and so needs no retelling.
    fn retell(&mut self, error: Error) -> Result<Frame> {
        if matches!(error, Error::Sync(SyncError::Cancelled)) || !matches!(error, Error::Sync(_)) {
            return Err(error);
        }
        self.theirs.farewell(&error).map(Some).ok_or(error)
    }
}

impl FarEnd<Session> for Local<'_> {
    fn send(&mut self, ours: &mut Session, frame: &[u8]) -> Result<Frame> {
        if let Err(error) = self.theirs.handle_frame(frame) {
            return self.retell(error);
        }
        self.note_progress(ours);
        self.keep_pace(frame).map(|()| None)
    }

    fn receive(&mut self, _: &mut Session) -> Result<Frame> {
        match self.theirs.poll_frame() {
            Ok(frame) => self.keep_pace(frame.as_deref().unwrap_or_default()).map(|()| frame),
            Err(error) => self.retell(error),
        }
    }

    fn note_step(&mut self, ours: &mut Session, _: Duration, had_frame: bool) -> Result<()> {
        if had_frame {
            self.note_progress(ours);
        }
        Ok(())
    }
}
