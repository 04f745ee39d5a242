//! Waiting for a follower, by blocking or as a future.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::board::{Board, Notes};
use super::status::FollowState;
use crate::error::{Error, ErrorClass, Result, SyncError};
use crate::sync::Ask;

#[derive(Clone, Copy)]
pub(super) enum Goal {
    FirstSync,
    Confirmed(Ask),
}

impl Goal {
    pub fn wait(self, board: &Board, timeout: Duration) -> Result<()> {
        board.wait(timeout, |notes| self.outcome(notes)).unwrap_or_else(|| {
            let status = board.notes().status();
            let why = match status.last_error {
                Some(error) if status.state != FollowState::Live => format!(", after: {error}"),
                _ => String::new(),
            };
            let status = format!("{}{why}", status.state);
            Err(SyncError::NotSynced { waited: timeout, status }.into())
        })
    }

    fn outcome(self, notes: &Notes) -> Option<Result<()>> {
        let reached = match self {
            Self::FirstSync if !notes.status.first_sync_done => Ok(false),
            Self::FirstSync => notes.confirmation.check_trees().map(|()| true),
            Self::Confirmed(ask) => notes.confirmation.covers(ask),
        };
        match reached {
            Ok(false) if notes.status.state != FollowState::Stopped => None,
            Ok(false) => match notes.status.last_error.as_deref().map(Error::class) {
                Some(ErrorClass::Final(copy)) => Some(Err(copy)),
                _ => Some(Err(SyncError::Cancelled.into())),
            },
            reached => Some(reached.map(drop)),
        }
    }
}

/// The future of a goal, or of the error that kept it from being set.
pub(super) enum Awaited {
    Goal { goal: Goal, board: Arc<Board>, number: u64 },
    Failed(Option<Error>),
}

impl Awaited {
    pub fn new(goal: Result<Goal>, board: &Arc<Board>) -> Self {
        let waits = |goal| {
            let mut notes = board.notes();
            notes.futures_made += 1;
            Self::Goal { goal, board: Arc::clone(board), number: notes.futures_made }
        };
        goal.map_or_else(|error| Self::Failed(Some(error)), waits)
    }
}

impl Future for Awaited {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        match self.get_mut() {
            Self::Failed(error) => Poll::Ready(Err(error.take().unwrap_or(SyncError::Over.into()))),
            Self::Goal { goal, board, number } => {
                let mut notes = board.notes();
                let outcome = goal.outcome(&notes);
                if outcome.is_none() {
                    notes.wakers.insert(*number, context.waker().clone());
                }
                outcome.map_or(Poll::Pending, Poll::Ready)
            }
        }
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        if let Self::Goal { board, number, .. } = self {
            // Dropping a waker may run anything, so it outlives the lock.
            let _waker = board.notes().wakers.remove(number);
        }
    }
}
