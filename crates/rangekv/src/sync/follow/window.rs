//! How much of the large values may be on a live link at once. A push waits behind all of that, so it
//! is kept to what the link carries in a moment.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::sync::wire::MAX_PIECE_BYTES;

/// So many frames of pieces may be on their way. It is their size that follows the link.
pub(super) const WINDOW_FRAMES: usize = 16;
const FIRST_BYTES: usize = 4 << 10;
const LEAST_BYTES: usize = 512;
/// How much longer than on an empty link a frame may take.
const DELAY: Duration = Duration::from_millis(120);

pub(super) struct Window {
    frame_bytes: usize,
    sent_at: VecDeque<Instant>,
    /// How many of those the peer has taken since the time was last given.
    taken: usize,
    quickest: Duration,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            frame_bytes: FIRST_BYTES,
            sent_at: VecDeque::new(),
            taken: 0,
            quickest: Duration::MAX,
        }
    }
}

impl Window {
    /// The size for the next frame, if there is room for one.
    pub fn room(&mut self, now: Instant) -> Option<usize> {
        let is_busy = self.sent_at.len() > WINDOW_FRAMES / 2;
        for sent_at in self.sent_at.drain(..std::mem::take(&mut self.taken)) {
            let took = now.saturating_duration_since(sent_at);
            self.quickest = self.quickest.min(took);
            if took > self.quickest + DELAY {
                self.frame_bytes = (self.frame_bytes - self.frame_bytes / 16).max(LEAST_BYTES);
            } else if is_busy {
                self.frame_bytes = (self.frame_bytes + self.frame_bytes / 32).min(MAX_PIECE_BYTES);
            }
        }
        (self.sent_at.len() < WINDOW_FRAMES).then_some(self.frame_bytes)
    }

    pub fn note_sent(&mut self, now: Instant) {
        self.sent_at.push_back(now);
    }

    /// Says no if no frame was on its way.
    pub fn note_taken(&mut self) -> bool {
        self.taken += 1;
        self.taken <= self.sent_at.len()
    }
}
