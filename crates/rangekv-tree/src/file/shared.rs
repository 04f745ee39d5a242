//! What a handle's threads share, and how its readers find and pin the latest commit.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::front::Marks;
use super::latest::Latest;
use super::locks::poll;
use super::pins::Pins;
use super::turns::Turns;
use super::unflushed::Unflushed;
use super::{Front, Head, Pager, recovery};
use crate::page::CommitNo;
use crate::space::Kept;
use crate::{Config, Error, Result};

/// How long marks and slots may disagree because a live writer is between two writes.
const WRITE_IN_PASSING: Duration = Duration::from_millis(20);

pub(crate) struct Shared {
    pub pager: Pager,
    pub config: Config,
    pub latest: Latest,
    pub(super) pins: Pins,
    pub turns: Turns,
    pub space: Mutex<Kept>,
    pub(super) directory_synced: AtomicBool,
    pub(super) unflushed: Mutex<Unflushed>,
}

impl Shared {
    pub fn new(pager: Pager, config: Config) -> Self {
        let pins = Pins::new(&pager.file);
        let (latest, turns, space, directory_synced, unflushed) = Default::default();
        Self { pager, config, latest, pins, turns, space, directory_synced, unflushed }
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
                self.latest.set(chosen?.clone());
            }
        }
        let head = self.head()?;
        let length = recovery::check_length(pager, &head.commit);
        // A later commit may rightly have shortened the file.
        if length.is_err() && Marks::read(file)? == head.marks { length } else { Ok(()) }
    }

    /// The latest commit of any process. Its pages may be reused unless it is pinned.
    pub fn head(&self) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        file.check_process()?;
        if let Some(head) = self.latest.seen_in(file) {
            return Ok(head);
        }
        match self.latest.with_marks(Marks::read(file)?) {
            Some(head) => Ok(head),
            None => self.read_head().map(|head| self.latest.set(head)),
        }
    }

    fn read_head(&self) -> Result<Head> {
        let (pager, file) = (&self.pager, &self.pager.file);
        let (start, timeout) = (Instant::now(), self.config.lock_timeout);
        loop {
            let mut front = Front::read(pager)?;
            poll(WRITE_IN_PASSING, || {
                if front.published().is_none() {
                    front = Front::read(pager)?;
                }
                Ok(front.published().is_some())
            })?;
            if let Some(head) = front.published() {
                return Ok(head.clone());
            }
            // A mark or slot is damaged, or a writer has stopped in or between the two.
            let lacking = front.lacks_a_deferred_commit();
            if lacking && (self.turns.are_anothers() || file.others_at_work()?) {
                if start.elapsed() > timeout {
                    let detail = format!("a writer has stopped in mid-commit for {timeout:?}");
                    return Err(file.busy(detail));
                }
                continue;
            }
            // Only a power cut may take a deferred commit, and no open writer outlasts one.
            let head = match lacking && (!self.config.read_only || file.others_present()?) {
                true => Err(self.deferred_commit_lost()),
                false => recovery::choose(pager, &front).cloned(),
            };
            let now = Front::read(pager)?;
            if now.marks == front.marks && now.lacks_a_deferred_commit() == lacking {
                return head;
            }
        }
    }

    pub(super) fn deferred_commit_lost(&self) -> Error {
        self.pager.file.corrupt(
            "the root slot of its deferred commits fails its checksum \
             (once no one has the store open, it opens as of its last flush)",
        )
    }

    /// Pins the latest commit.
    ///
    /// A writer spares the commit that it builds on, and asks for the pins on older ones. So a pin
    /// holds if its commit is still the latest once it is taken.
    pub fn pin(self: &Arc<Self>) -> Result<Pin> {
        loop {
            let pin = self.pin_at(self.head()?, false)?;
            let (marks, file) = (&pin.head.marks, &self.pager.file);
            if marks.are_seen_in(file) || Marks::read(file)? == *marks {
                return Ok(pin);
            }
        }
    }

    pub(super) fn pin_at(self: &Arc<Self>, head: Arc<Head>, has_turn: bool) -> Result<Pin> {
        self.pins.add(head.commit.number, has_turn)?;
        Ok(Pin { shared: Arc::clone(self), head, holds: true })
    }

    /// The commits before `limit` that are being read.
    pub fn pinned_before(&self, limit: CommitNo) -> Result<Vec<CommitNo>> {
        self.pins.before(limit)
    }
}

/// Keeps the pages of one commit from being reused.
pub(crate) struct Pin {
    pub shared: Arc<Shared>,
    pub head: Arc<Head>,
    /// Without this it only names the commit.
    pub holds: bool,
}

impl Drop for Pin {
    fn drop(&mut self) {
        if self.holds {
            self.shared.pins.remove(&self.head);
        }
    }
}
