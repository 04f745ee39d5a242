//! What a handle's threads share: how readers find and pin the latest commit, and how the writer
//! takes its turn, replaces that commit and flushes.

mod latest;
mod pins;
mod turns;

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use self::latest::Latest;
use self::pins::Pins;
pub(crate) use self::turns::Request;
use self::turns::Turns;
use crate::commit::{Commit, DEFERRED_SLOT, Format, Front, Head, Header, Marks, recovery};
use crate::file::{Pager, poll};
use crate::mutex::lock;
use crate::page::CommitNo;
use crate::space::Kept;
use crate::{Config, Error, Result, Warning};

/// How long marks and slots may disagree because a live writer is between two writes.
const WRITE_IN_PASSING: Duration = Duration::from_millis(20);

/// How long a handle that is closed with deferred commits waits for the turn to flush them.
const CLOSING_WAIT: Duration = Duration::from_millis(500);

/// A turn this long may have kept such a handle waiting in vain, and so flushes in its stead.
const LONG_TURN: Duration = Duration::from_millis(250);

pub(crate) struct Shared {
    pub pager: Pager,
    pub config: Config,
    pub latest: Latest,
    pub pins: Pins,
    pub turns: Turns,
    pub space: Mutex<Kept>,
    /// Its own latest commit in format 3, or 0.
    own_commit: AtomicU64,
    directory_synced: AtomicBool,
    unflushed: Mutex<Unflushed>,
    /// The acknowledged commits that opening found to be lost.
    dropped_commits: u64,
}

impl Shared {
    pub fn open(pager: Pager, config: Config) -> Result<Arc<Self>> {
        let pins = Pins::new(&pager.file);
        if !config.sigbus_handler {
            pager.file.raw()?.forbid_mapping();
        }
        let (latest, turns, space, directory_synced, unflushed, dropped_commits) =
            Default::default();
        let mut shared = Self {
            pager,
            config,
            latest,
            pins,
            turns,
            space,
            own_commit: AtomicU64::new(0),
            directory_synced,
            unflushed,
            dropped_commits,
        };
        shared.start().map(|()| Arc::new(shared))
    }

    /// Finds the latest commit of a file that was just opened, and may have been through a crash.
    fn start(&mut self) -> Result<()> {
        let (pager, file) = (&self.pager, &self.pager.file);
        if !self.config.read_only {
            file.join(self.config.lock_timeout, || {
                let front = Front::read(pager)?;
                let kept = recovery::recover(pager, &front)?.commit.number;
                self.dropped_commits = front.acknowledged_after(kept);
                Ok(())
            })?;
        } else if !file.others_present()? {
            let front = Front::read(pager)?;
            let chosen = recovery::choose(pager, &front);
            // A writer that arrived meanwhile has recovered the file, and its marks hold.
            if !file.others_present()? && Marks::read(file)? == front.marks {
                let kept = self.latest.set(chosen?.clone()).commit.number;
                self.dropped_commits = front.acknowledged_after(kept);
            }
        }
        self.warn_of_dropped_commits();
        let head = self.head()?;
        let length = recovery::check_length(pager, &head.commit);
        // A later commit may rightly have shortened the file.
        if length.is_err() && Marks::read(file)? == head.marks { length } else { Ok(()) }
    }

    pub fn warn_of_dropped_commits(&self) {
        if let commits @ 1.. = self.dropped_commits {
            let path = self.pager.file.path.clone();
            (self.config.on_warning)(&Warning::CommitsDropped { path, commits });
        }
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
            // A later release may write slots that this one cannot parse. The header tells.
            if let Err(error @ (Error::NewerFormat { .. } | Error::UnknownFeatures { .. })) =
                Header::read(file)
            {
                return Err(error);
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

    fn deferred_commit_lost(&self) -> Error {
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

    fn pin_at(self: &Arc<Self>, head: Arc<Head>, has_turn: bool) -> Result<Pin> {
        self.pins.add(&head, has_turn)?;
        Ok(Pin { shared: Arc::clone(self), head, holds: true })
    }

    /// Waits for the writer's turn.
    pub fn turn(self: &Arc<Self>, request: Request) -> Result<Rc<Turn>> {
        self.pager.file.check_process()?;
        if self.config.read_only {
            return Err(self.pager.file.read_only());
        }
        self.turns.enter(&self.pager.file, request)?;
        Ok(Rc::new(Turn(Arc::clone(self))))
    }

    /// Finishes or removes whatever a writer that died or failed has left in the slots.
    fn head_for_writing(&self) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        file.check_not_poisoned()?;
        let mut front = Front::read(&self.pager)?;
        front.check_writable(file)?;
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
        let head = self.write_head(commit, marks, durable)?;
        if head.commit.format == Format::Three {
            self.own_commit.store(head.commit.number.0, Relaxed);
        }
        Ok(head)
    }

    /// Whether the latest epoch as of `base` began in this very file, as far as this handle knows.
    /// If not, a copy of the file may be going on with it too. The caller has the turn.
    pub fn may_extend_epoch(&self, base: &Commit) -> bool {
        base.format == Format::Three && (1..=base.number.0).contains(&self.own_commit.load(Relaxed))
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

/// What a handle knows of the commits that are not yet durable.
#[derive(Default)]
struct Unflushed {
    /// Its own latest commit, if that was deferred.
    own: Option<CommitNo>,
    /// When its turn began, if some of them were another handle's.
    others_wait_since: Option<Instant>,
}

impl Unflushed {
    fn begin_turn(&mut self, head: &Head) {
        let others = self.others_wait_since.is_some() || self.own != Some(head.commit.number);
        self.others_wait_since = (head.is_deferred() && others).then(Instant::now);
    }

    fn owes_a_flush(&self) -> bool {
        self.others_wait_since.is_some_and(|since| since.elapsed() >= LONG_TURN)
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
