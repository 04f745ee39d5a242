//! Makes a session's calls on a thread of their own. They may wait long for the store, and the
//! thread that owns the link, which a caller's stream cannot leave, sends keep-alives meanwhile.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, Scope};
use std::time::Duration;

use super::Frame;
use crate::error::{Result, SyncError};

/// Its thread ends when it is dropped.
pub(super) struct Worker {
    requests: Sender<Frame>,
    replies: Receiver<Result<Frame>>,
}

impl Worker {
    /// `None` if the system has no thread to spare.
    pub fn start<'scope>(
        scope: &'scope Scope<'scope, '_>,
        step: impl Fn(Frame) -> Result<Frame> + Send + 'scope,
    ) -> Option<Self> {
        let ((requests, requested), (reply, replies)) = (mpsc::channel(), mpsc::channel());
        let logger = tracing::dispatcher::get_default(Clone::clone);
        let work = move || {
            let _logging = tracing::dispatcher::set_default(&logger);
            requested.iter().for_each(|incoming| drop(reply.send(step(incoming))));
        };
        let thread = thread::Builder::new().name("rangekv-session".to_owned());
        thread.spawn_scoped(scope, work).ok().map(|_| Self { requests, replies })
    }

    /// Makes one step, with calls of `meanwhile`, which gives the time until its next call.
    pub fn step(&self, incoming: Frame, mut meanwhile: impl FnMut() -> Duration) -> Result<Frame> {
        let _ = self.requests.send(incoming);
        loop {
            match self.replies.recv_timeout(meanwhile()) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) => {}
                // A callback has panicked, and so will the scope.
                Err(RecvTimeoutError::Disconnected) => return Err(SyncError::Over.into()),
            }
        }
    }
}
