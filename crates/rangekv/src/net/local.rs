//! Runs both sides of a sync between two open stores on the calling thread, handing each frame
//! straight from one session to the other.

use std::time::Instant;

use super::link::{Pace, Traffic};
use crate::error::{Error, Result, SyncError};
use crate::store::Store;
use crate::sync::{AnswerOptions, Session, SyncOptions};

/// Runs `ours` against `peer`, and gives the bytes of the frames.
pub(super) fn initiate(ours: &mut Session, peer: &Store, options: &SyncOptions) -> Result<Traffic> {
    let mut theirs = Session::answer(peer, &AnswerOptions::new().cancel(options.cancel.clone()));
    carry(ours, &mut theirs, options)
}

pub(super) fn carry(
    ours: &mut Session,
    theirs: &mut Session,
    options: &SyncOptions,
) -> Result<Traffic> {
    let mut pace = options.bandwidth_limit.map(Pace::new);
    let mut passed = |ours: &Session, frame: &[u8]| {
        if let Some(callback) = &options.on_progress {
            callback(&ours.progress());
        }
        match &mut pace {
            Some(pace) => options.cancel.sleep(pace.charge(frame.len(), Instant::now())),
            None => Ok(()),
        }
    };
    while !ours.is_done() {
        while let Some(frame) = ours.poll_frame()? {
            theirs.handle_frame(&frame).map_err(|error| retell(error, theirs, ours))?;
            passed(ours, &frame)?;
        }
        while let Some(frame) = theirs.poll_frame().map_err(|error| retell(error, theirs, ours))? {
            ours.handle_frame(&frame)?;
            passed(ours, &frame)?;
        }
    }
    let progress = ours.progress();
    Ok(Traffic { sent: progress.bytes_sent, received: progress.bytes_received })
}

/// Puts a refusal by the answering side in our side's terms, as a link would. A fault of its store
/// names the file, and so needs no retelling.
fn retell(error: Error, theirs: &mut Session, ours: &mut Session) -> Error {
    if matches!(error, Error::Sync(SyncError::Cancelled)) || !matches!(error, Error::Sync(_)) {
        return error;
    }
    let farewell = theirs.farewell(&error);
    farewell.and_then(|frame| ours.handle_frame(&frame).err()).unwrap_or(error)
}
