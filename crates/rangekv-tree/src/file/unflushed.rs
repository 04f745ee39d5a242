//! Which handle is to flush the deferred commits.

use std::time::{Duration, Instant};

use super::Head;
use crate::page::CommitNo;

/// How long a handle that is closed with deferred commits waits for the turn to flush them.
pub(super) const CLOSING_WAIT: Duration = Duration::from_millis(500);

/// A turn this long may have kept such a handle waiting in vain, and so flushes in its stead.
const LONG_TURN: Duration = Duration::from_millis(250);

/// What a handle knows of the commits that are not yet durable.
#[derive(Default)]
pub(super) struct Unflushed {
    /// Its own latest commit, if that was deferred.
    pub own: Option<CommitNo>,
    /// When its turn began, if some of them were another handle's.
    pub others_wait_since: Option<Instant>,
}

impl Unflushed {
    pub fn begin_turn(&mut self, head: &Head) {
        let others = self.others_wait_since.is_some() || self.own != Some(head.commit.number);
        self.others_wait_since = (head.is_deferred() && others).then(Instant::now);
    }

    pub fn owes_a_flush(&self) -> bool {
        self.others_wait_since.is_some_and(|since| since.elapsed() >= LONG_TURN)
    }
}
