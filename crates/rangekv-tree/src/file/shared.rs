//! The latest commit: how readers find and pin it, and how the writer replaces it.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::front::{DEFERRED_SLOT, Marks};
use super::locks::{Pins, Turns, poll};
use super::{Commit, Front, Head, Pager, recovery};
use crate::mutex::lock;
use crate::page::CommitNo;
use crate::space::Space;
use crate::{Config, Error, Result};

/// How long marks and slots may disagree because a live writer is between two writes.
const WRITE_IN_PASSING: Duration = Duration::from_millis(20);

pub(crate) struct Shared {
    pub pager: Pager,
    pub config: Config,
    /// The latest commit for as long as the file's marks equal its own.
    head: Mutex<Option<Arc<Head>>>,
    pins: Pins,
    turns: Turns,
    /// The free space as this handle's last commit left it, with that commit's identity.
    pub space: Mutex<Option<(u64, Space)>>,
    directory_synced: AtomicBool,
    has_deferred: AtomicBool,
}

impl Shared {
    pub fn new(pager: Pager, config: Config) -> Self {
        let (head, pins, turns, space, directory_synced, has_deferred) = Default::default();
        Self { pager, config, head, pins, turns, space, directory_synced, has_deferred }
    }

    /// Finds the latest commit of a file that was just opened, and may have been through a crash.
    pub fn start(&self) -> Result<()> {
        let (pager, file) = (&self.pager, &self.pager.file);
        if !self.config.read_only {
            file.join(self.config.lock_timeout, || {
                recovery::recover(pager, &Front::read(pager)?).map(drop)
            })?;
        } else if !file.others_present()? {
            let front = Front::read(pager)?;
            let chosen = recovery::choose(pager, &front);
            // A writer that arrived meanwhile has recovered the file, and its marks hold.
            if !file.others_present()? && Marks::read(file)? == front.marks {
                self.remember(chosen?.clone());
            }
        }
        let head = self.head()?;
        let length = recovery::check_length(pager, &head.commit);
        // A later commit may rightly have shortened the file.
        if length.is_err() && Marks::read(file)? == head.marks { length } else { Ok(()) }
    }

    fn remember(&self, head: Head) -> Arc<Head> {
        Arc::clone(lock(&self.head).insert(Arc::new(head)))
    }

    /// The latest commit of any process. Its pages may be reused unless it is pinned.
    pub fn head(&self) -> Result<Arc<Head>> {
        let (pager, file) = (&self.pager, &self.pager.file);
        let marks = Marks::read(file)?;
        if let Some(head) = lock(&self.head).as_ref().filter(|head| head.marks == marks) {
            return Ok(Arc::clone(head));
        }
        loop {
            let mut front = Front::read(pager)?;
            poll(WRITE_IN_PASSING, || {
                if front.published().is_none() {
                    front = Front::read(pager)?;
                }
                Ok(front.published().is_some())
            })?;
            // Otherwise a mark or slot is damaged, or a writer stopped between the two.
            let head = front.published().map_or_else(|| recovery::choose(pager, &front), Ok);
            if head.as_ref().is_ok_and(|head| head.is_published())
                || Marks::read(file)? == front.marks
            {
                return Ok(self.remember(head?.clone()));
            }
        }
    }

    /// Pins the latest commit.
    ///
    /// A writer spares the commit that it builds on, and asks for the pins on older ones. So a pin
    /// holds if its commit is still the latest once it is taken.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        loop {
            let pin = self.pin_at(self.head()?)?;
            if Marks::read(&self.pager.file)? == pin.head.marks {
                return Ok(pin);
            }
        }
    }

    fn pin_at(self: &Arc<Self>, head: Arc<Head>) -> Result<Pin> {
        self.pins.add(&self.pager.file, head.commit.number)?;
        Ok(Pin { shared: Arc::clone(self), head })
    }

    /// The commits before `limit` that are being read.
    pub fn pinned_before(&self, limit: CommitNo) -> Result<Vec<CommitNo>> {
        self.pins.before(&self.pager.file, limit)
    }

    /// Waits for the writer's turn.
    pub fn turn(self: &Arc<Self>, timeout: Duration) -> Result<Rc<Turn>> {
        self.pager.file.check_process()?;
        if self.config.read_only {
            return Err(Error::ReadOnly { path: self.pager.file.path.clone() });
        }
        self.turns.enter(&self.pager.file, timeout)?;
        Ok(Rc::new(Turn(Arc::clone(self))))
    }

    /// Finishes or removes whatever a writer that died or failed has left in the slots.
    fn head_for_writing(&self) -> Result<Arc<Head>> {
        self.pager.file.check_not_poisoned()?;
        let mut front = Front::read(&self.pager)?;
        let head = match front.heads.first() {
            Some(latest) if latest.is_published() => front.heads.swap_remove(0),
            _ => recovery::recover(&self.pager, &front)?,
        };
        Ok(self.remember(head))
    }

    /// Makes `commit`, whose pages are written, the latest. The caller has the turn.
    pub fn install(&self, commit: Commit, marks: Marks, durable: bool) -> Result<Arc<Head>> {
        self.pager.file.check_in_place()?;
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
        self.has_deferred.store(!durable, Relaxed);
        head.publish(file)?;
        Ok(self.remember(head))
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

    /// Makes all commits so far durable.
    pub fn flush(&self) -> Result<()> {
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
        self.turns.enter(file, self.config.lock_timeout)?;
        let flushed = self.head_for_writing().and_then(|head| self.make_durable(&head));
        self.turns.leave(file);
        flushed
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.has_deferred.load(Relaxed)
            && self.pager.file.process.is_current()
            && let Err(error) = self.flush()
        {
            tracing::warn!(%error, "closed with deferred commits that may not be durable");
        }
    }
}

/// Keeps the pages of one commit from being reused.
pub(crate) struct Pin {
    pub shared: Arc<Shared>,
    pub head: Arc<Head>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.shared.pins.remove(&self.shared.pager.file, self.head.commit.number);
    }
}

/// The right to write. It is kept in an `Rc`, and so on one thread: a second request from that
/// thread can then fail instead of deadlocking.
pub(crate) struct Turn(Arc<Shared>);

impl Turn {
    /// The commit to build on.
    pub fn pin_latest(&self) -> Result<Pin> {
        self.0.pin_at(self.0.head_for_writing()?)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.turns.leave(&self.0.pager.file);
    }
}
