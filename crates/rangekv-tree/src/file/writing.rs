//! The writer's side of the latest commit: taking the turn, replacing the commit, and flushing.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::front::{DEFERRED_SLOT, Marks};
use super::turns::Request;
use super::unflushed::CLOSING_WAIT;
use super::{Commit, Front, Head, Pin, Shared, recovery};
use crate::mutex::lock;
use crate::{Error, Result};

impl Shared {
    /// Waits for the writer's turn.
    pub fn turn(self: &Arc<Self>, timeout: Duration) -> Result<Rc<Turn>> {
        self.turn_for(Request::within(timeout))
    }

    pub fn turn_for(self: &Arc<Self>, request: Request) -> Result<Rc<Turn>> {
        self.pager.file.check_process()?;
        if self.config.read_only {
            return Err(Error::ReadOnly { path: self.pager.file.path.clone() });
        }
        self.turns.enter(&self.pager.file, request)?;
        Ok(Rc::new(Turn(Arc::clone(self))))
    }

    /// Finishes or removes whatever a writer that died or failed has left in the slots.
    fn head_for_writing(&self) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        file.check_not_poisoned()?;
        let mut front = Front::read(&self.pager)?;
        let head = match front.heads.first() {
            Some(latest) if latest.is_published() => front.heads.swap_remove(0),
            _ if front.lacks_a_deferred_commit() => {
                let known =
                    self.latest.with_marks(front.marks).filter(|known| known.is_published());
                let known = known.ok_or_else(|| self.deferred_commit_lost())?;
                Head::write(file, known.commit.clone(), DEFERRED_SLOT, front.marks)?
            }
            _ => recovery::recover(&self.pager, &front)?,
        };
        lock(&self.unflushed).begin_turn(&head);
        Ok(self.latest.set(head))
    }

    /// Makes `commit`, whose pages are written, the latest. The caller has the turn.
    pub fn install(&self, commit: Commit, marks: Marks, durable: bool) -> Result<Arc<Head>> {
        self.pager.file.check_in_place()?;
        let durable = durable || lock(&self.unflushed).owes_a_flush();
        self.write_head(commit, marks, durable)
    }

    fn write_head(&self, commit: Commit, marks: Marks, durable: bool) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        if durable {
            self.sync_directory()?;
        }
        let slot = if durable { commit.home } else { DEFERRED_SLOT };
        let mut head = Head::write(file, commit, slot, marks)?;
        if durable {
            file.sync()?;
        }
        let mut unflushed = lock(&self.unflushed);
        unflushed.own = (!durable).then_some(head.commit.number);
        unflushed.others_wait_since.take_if(|_| durable);
        drop(unflushed);
        head.publish(file)?;
        Ok(self.latest.set(head))
    }

    /// Gives a draft its name, and makes both durable.
    pub fn publish(&self, failed: impl FnOnce(std::io::Error) -> Error) -> Result<()> {
        self.pager.file.sync()?;
        self.pager.file.raw()?.publish().map_err(failed)?;
        self.directory_synced.store(false, Relaxed);
        self.sync_directory()
    }

    /// Each handle does this once: the file's creator may have died before its name was durable.
    fn sync_directory(&self) -> Result<()> {
        let file = &self.pager.file;
        if !self.directory_synced.load(Relaxed) {
            file.raw()?.sync_directory().map_err(file.failed("sync the directory of"))?;
            self.directory_synced.store(true, Relaxed);
        }
        Ok(())
    }

    /// The caller has the turn, and `head` is the latest commit.
    pub fn make_durable(&self, head: &Head) -> Result<()> {
        if head.is_deferred() {
            self.write_head(head.commit.clone(), head.marks, true)?;
        }
        // Last, as commits that were acknowledged deserve their sync wherever the file is.
        self.pager.file.check_in_place()
    }

    /// Makes all commits so far durable, waiting up to `timeout` for the turn.
    pub fn flush(&self, timeout: Duration) -> Result<()> {
        let file = &self.pager.file;
        file.check_process()?;
        file.check_not_poisoned()?;
        if self.config.read_only {
            return Ok(());
        }
        self.sync_directory()?;
        if !self.head()?.is_deferred() {
            return file.check_in_place();
        }
        self.turns.enter(file, Request::within(timeout))?;
        let flushed = self.flush_in_turn();
        self.turns.leave(file);
        flushed
    }

    /// Gives way only to a long turn. Short ones flush nothing, however many wait ahead of it.
    fn flush_for_closing(&self) -> Result<()> {
        let latest = || self.head().ok().map(|head| head.commit.number);
        let mut wait = CLOSING_WAIT;
        loop {
            let before = latest();
            match self.flush(wait) {
                Err(Error::Busy { .. })
                    if latest() != before && wait < self.config.lock_timeout =>
                {
                    wait = wait.saturating_mul(2);
                }
                flushed => return flushed,
            }
        }
    }

    fn flush_in_turn(&self) -> Result<()> {
        self.head_for_writing().and_then(|head| self.make_durable(&head))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if !self.pager.file.process.is_current() || lock(&self.unflushed).own.is_none() {
            return;
        }
        let flushed = match self.flush_for_closing() {
            // The deferred slot and its pages need no turn to be synced, and recovery finds them
            // there. The writer at work moves them to safety before it overwrites that slot.
            Err(Error::Busy { .. }) => self.pager.file.sync(),
            flushed => flushed,
        };
        if let Err(error) = flushed {
            tracing::warn!(%error, "closed with deferred commits that may not be durable");
        }
    }
}

/// The right to write. It is kept in an `Rc`, and so on one thread: a second request from that
/// thread can then fail instead of deadlocking.
pub(crate) struct Turn(Arc<Shared>);

impl Turn {
    /// The commit to build on.
    pub fn pin_latest(&self) -> Result<Pin> {
        self.0.pin_at(self.0.head_for_writing()?, true)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let (shared, file) = (&self.0, &self.0.pager.file);
        if !file.process.is_current() {
            return;
        }
        let owes_a_flush = lock(&shared.unflushed).owes_a_flush();
        if owes_a_flush && let Err(error) = shared.flush_in_turn() {
            tracing::warn!(%error, "another handle's deferred commits may not be durable");
        }
        shared.pins.end_turn();
        shared.turns.leave(file);
    }
}
