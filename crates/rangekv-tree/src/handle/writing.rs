//! The writer's side of a handle: taking the turn, replacing the latest commit, and flushing.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Pin, Request, Shared};
use crate::commit::{Commit, DEFERRED_SLOT, Format, Front, Head, Marks, Outline, Slot, recovery};
use crate::log::{Logged, Record, Ring};
use crate::mutex::lock;
use crate::{CommitNo, Error, Result};

/// How long a handle that is closed with deferred commits waits for the turn to flush them.
pub(crate) const CLOSING_WAIT: Duration = Duration::from_millis(500);

/// A turn this long may have kept such a handle waiting in vain, and so flushes in its stead.
const LONG_TURN: Duration = Duration::from_millis(250);

/// The marks are synced with one in so many durable records, which saves a page for each of the rest.
const MARKS_SYNCED: u64 = 64;

/// Up to so many logged writes are taken in while readers are kept out, which spares copying the
/// nodes that they change.
const WRITES_IN_PLACE: usize = 64;

impl Shared {
    /// Waits for the writer's turn.
    pub fn turn(self: &Arc<Self>, request: Request) -> Result<Rc<Turn>> {
        self.pager.file.check_process()?;
        if self.config.read_only {
            return Err(self.pager.file.read_only());
        }
        // Replaying much of the log would hold up other writers. What fails here fails again in the turn.
        if self.turns.were_idle_until(request.asked)
            && let Ok(front) = Front::read(&self.pager)
        {
            front.published().map(|published| self.follow(&front, published));
        }
        self.turns.enter(&self.pager.file, request)?;
        Ok(Rc::new(Turn(Arc::clone(self))))
    }

    /// Finishes or removes whatever a writer that died or failed has left in the slots or the log.
    fn head_for_writing(&self) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        file.check_not_poisoned()?;
        let mut unflushed = lock(&self.unflushed);
        let known = |outline: &Outline| self.latest.with_marks(outline.marks);
        let head = match unflushed.outline.as_ref().filter(|it| it.is_seen_in(file)).and_then(known)
        {
            Some(head) if !head.has_remains(file)? => head,
            _ => self.read_for_writing(&mut unflushed.outline)?,
        };
        unflushed.begin_turn(&head);
        Ok(head)
    }

    /// Leaves in `outline` that of the file, if nothing in it had to be mended.
    fn read_for_writing(&self, outline: &mut Option<Outline>) -> Result<Arc<Head>> {
        let (pager, file) = (&self.pager, &self.pager.file);
        *outline = None;
        let front = Front::read(pager)?;
        front.check_writable(file)?;
        let known = self.latest.with_marks(front.marks).filter(|known| known.is_published());
        if let Some(published @ (slot, _)) = front.published()
            && std::ptr::eq(slot, &front.slots[0])
        {
            let head = known.map_or_else(|| self.follow(&front, published), Ok)?;
            if head.is_published() && !head.has_remains(file)? {
                *outline = Some(front.outline);
                return Ok(head);
            }
        } else if front.lacks_a_deferred_commit() {
            let known = known.ok_or_else(|| self.deferred_commit_lost())?;
            Slot::write(file, Arc::clone(&known.commit), known.index)?;
            if !known.has_remains(file)? {
                return Ok(known);
            }
        }
        Ok(self.latest.set(recovery::recover(pager, &Front::read(pager)?)?))
    }

    /// Whether the next commit must be durable for another handle's sake. The caller has the turn.
    pub fn owes_a_flush(&self) -> bool {
        lock(&self.unflushed).owes_a_flush()
    }

    /// Makes `commit`, whose pages and record are written, the latest. The caller has the turn.
    pub fn install(&self, commit: Commit, log: Logged, marks: Marks, durable: bool) -> Result<()> {
        self.pager.file.check_in_place()?;
        let head = self.write_head(Arc::new(commit), log, marks, durable)?;
        if head.commit.format == Format::Three {
            self.own_commit.store(head.number().0, Relaxed);
        }
        Ok(())
    }

    /// Commits `record` by the log alone, and returns the marks that show it. The caller has the
    /// turn, and is to [take it in](Self::take_in).
    ///
    /// It can be durable only if `base` is: were the sync to fail, nothing would tell the next writer
    /// that the kernel may have dropped the records before it.
    pub fn append(
        &self,
        base: &Head,
        ring: Ring,
        record: Record<'_>,
        durable: bool,
    ) -> Result<Marks> {
        let file = &self.pager.file;
        file.check_in_place()?;
        if durable {
            self.sync_directory()?;
        }
        let mut unflushed = lock(&self.unflushed);
        let mut outline = unflushed.outline.take();
        ring.close_span(&self.pager, base.log.span, base.log.end.position)?;
        if durable {
            // The marks need not go along each time, as each record vouches for the one before. But
            // none vouches for a slot.
            let alone =
                base.number() > base.commit.number && !base.number().0.is_multiple_of(MARKS_SYNCED);
            ring.write_synced(file, record.0, base.log.end.position, alone)?;
        } else {
            ring.write(file, record.0, base.log.end.position)?;
        }
        unflushed.committed(record.number(), durable);
        let marks = base.publish_next(file, durable)?;
        outline.iter_mut().for_each(|outline| outline.marks = marks);
        unflushed.outline = outline;
        self.own_commit.store(record.number().0, Relaxed);
        Ok(marks)
    }

    /// Moves the handle on by a record with so many `writes`, which has changed the marks from the
    /// first to the second. It costs least if nothing holds the commit before.
    pub fn take_in(
        &self,
        record: Record<'_>,
        writes: usize,
        [old, new]: [Marks; 2],
        durable: bool,
    ) {
        let is_quick = |head: &Head| writes <= WRITES_IN_PLACE && head.log.has_room_for(writes);
        self.latest.change(old, is_quick, |head| {
            head.marks = new;
            head.settled = if durable { record.number() } else { head.settled };
            head.log.apply(record, self.pager.width)
        });
    }

    /// Whether the latest epoch as of `base` began in this very file, as far as this handle knows.
    /// If not, a copy of the file may be going on with it too. The caller has the turn.
    pub fn may_extend_epoch(&self, base: &Head) -> bool {
        base.commit.format == Format::Three
            && (1..=base.number().0).contains(&self.own_commit.load(Relaxed))
    }

    fn write_head(
        &self,
        commit: Arc<Commit>,
        log: Logged,
        marks: Marks,
        durable: bool,
    ) -> Result<Arc<Head>> {
        let file = &self.pager.file;
        if durable {
            self.sync_directory()?;
        }
        let (index, settled) = (if durable { commit.home } else { DEFERRED_SLOT }, commit.number);
        let mut head = Head { slot: Slot::write(file, commit, index)?, log, settled, marks };
        if durable {
            file.sync()?;
        }
        lock(&self.unflushed).committed(head.number(), durable);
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
            self.write_head(head.flushed(), head.log.clone(), head.marks, true)?;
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
        let latest = || self.head().ok().map(|head| head.number());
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
pub(super) struct Unflushed {
    /// Its own latest commit, if that was deferred.
    own: Option<CommitNo>,
    /// When its turn began, if some of them were another handle's.
    others_wait_since: Option<Instant>,
    /// The file's, when this handle last found that no writer had left anything half done.
    outline: Option<Outline>,
}

impl Unflushed {
    fn begin_turn(&mut self, head: &Head) {
        let others = self.others_wait_since.is_some() || self.own != Some(head.number());
        self.others_wait_since = (head.is_deferred() && others).then(Instant::now);
    }

    fn committed(&mut self, number: CommitNo, durable: bool) {
        self.own = (!durable).then_some(number);
        self.others_wait_since.take_if(|_| durable);
    }

    fn owes_a_flush(&self) -> bool {
        self.others_wait_since.is_some_and(|since| since.elapsed() >= LONG_TURN)
    }
}

/// The right to write. It is kept in an `Rc`, and so on one thread: a second request from that
/// thread can then fail instead of deadlocking.
pub(crate) struct Turn(pub Arc<Shared>);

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
        if shared.owes_a_flush()
            && let Err(error) = shared.flush_in_turn()
        {
            tracing::warn!(%error, "another handle's deferred commits may not be durable");
        }
        shared.pins.end_turn();
        shared.turns.leave(file);
    }
}
