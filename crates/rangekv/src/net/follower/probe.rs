//! Giving up a link that says nothing after the application has asked to retry.
//!
//! The follower's thread may be waiting on the dead link, in any phase, for a whole time-out. So a
//! short-lived thread keeps the time, and cancels that one link.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::board::{Board, Notes, WatchedLink};
use crate::cancel::TICK;
use crate::net::pump::Wake;

/// How long a probed link has to answer, and how long one that is still being made.
const TO_ANSWER: Duration = Duration::from_secs(1);
const TO_CONNECT: Duration = Duration::from_secs(5);

/// Has the link cancelled unless something comes on it soon.
pub(super) fn start(notes: &mut Notes, board: &Arc<Board>, wake: &Arc<Wake>) {
    let Some(link) = &mut notes.link else { return };
    let patience = if link.received_bytes > 0 { TO_ANSWER } else { TO_CONNECT };
    link.give_up_at.get_or_insert(Instant::now() + patience);
    if notes.prober.is_none() {
        let (board, wake) = (Arc::clone(board), Arc::clone(wake));
        let watch = move || {
            while board.wait(TICK, look).is_none() {}
            wake.wake_all();
        };
        let thread = thread::Builder::new().name("rangekv-probe".to_owned());
        notes.prober = thread.spawn(watch).ok();
        // With no thread to keep the time, the link is replaced without a probe.
        if notes.prober.is_none() {
            link.cancel.cancel();
        }
    }
}

/// Gives something once the probe is over.
fn look(notes: &mut Notes) -> Option<()> {
    if let Some(WatchedLink { cancel, give_up_at: Some(at), .. }) = &notes.link {
        if Instant::now() < *at {
            return None;
        }
        cancel.cancel();
    }
    notes.prober = None;
    Some(())
}
