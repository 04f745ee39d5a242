//! Shrinking the file in place, by ordinary commits of a bounded size. So an interruption is as safe
//! as that of any commit, little room is needed, and other writers get their turns in between.
//!
//! First the log is folded and its pages are freed. Then the trees are packed into full pages. Then
//! what lies high in the file moves down into the free pages. If those are too scattered for the large
//! values, one stretch of the file after the other is cleared for them. Last, the free end of the file
//! is cut off.

use std::rc::Rc;
use std::time::Duration;

use crate::file::wait_for;
use crate::handle::{Request, Turn};
use crate::page::{CommitNo, PageNo};
use crate::space::Space;
use crate::transaction::empty_log;
use crate::write::{Goal, Placement, Repack, reserve_pages};
use crate::{Database, Result, Transaction};

/// The longest wait for the readers of old commits to finish.
const READER_WAIT: Duration = Duration::from_secs(10);

/// The bounds on the pages of a step, which is otherwise a sixteenth of the file.
const STEP_PAGES: (u64, u64) = (32, 4096);

/// Moving a page rewrites those above it in the tree, which may then have to move in turn.
const LOWERING_PASSES: usize = 4;

impl Database {
    /// Packs the trees into full pages, and gives the free space back to the file system.
    ///
    /// It works in steps, which get smaller if the disk is full, and other writers take their turns
    /// in between. Readers may carry on, but a snapshot that stays open makes it fail with
    /// [`Error::Busy`](crate::Error::Busy). If it is interrupted, the next one uses the room that
    /// it took.
    pub fn compact(&self) -> Result<()> {
        let _span = tracing::info_span!("compact").entered();
        // An empty commit makes every open snapshot an old one, before any work is done in vain.
        self.write()?.finish(true, true)?;
        let turn = || self.0.turn(Request::within(self.0.config.lock_timeout));
        let mut has_folded = had_room(empty_log(turn, true))?;
        let mut compaction = Compaction { database: self, turn: None, pages: u64::MAX };
        compaction.pass(Goal::Pack)?;
        if !has_folded && had_room(empty_log(turn, true))? {
            compaction.pass(Goal::Pack)?;
            has_folded = true;
        }
        let mut since = compaction.lower(CommitNo(0))?;
        // A ring that cannot be freed stays where it is, and may keep the file long.
        let gathered = if has_folded { compaction.gather_free_pages(&mut since) } else { Ok(()) };
        if gathered.as_ref().is_err_and(|error| !error.is_disk_full()) {
            return gathered;
        }
        // One turn for the rest: another writer's pages at the end would keep the file long.
        let turn = compaction.turn.insert(turn()?);
        had_room(empty_log(|| Ok(Rc::clone(turn)), true))?;
        compaction.lower(since)?;
        compaction.cut_off_the_end().and(gathered)
    }
}

/// Without room to fold it, the log stays, and the pages under it are compacted all the same.
fn had_room(folded: Result<()>) -> Result<bool> {
    folded.map(|()| true).or_else(|error| if error.is_disk_full() { Ok(false) } else { Err(error) })
}

struct Compaction<'a> {
    database: &'a Database,
    turn: Option<Rc<Turn>>,
    /// The size of a step that the disk is thought to have room for.
    pages: u64,
}

impl Compaction<'_> {
    /// Begins a transaction that can reuse every page that the commits so far have dropped.
    fn begin(&self) -> Result<Transaction> {
        let (shared, latest) = (&self.database.0, self.database.0.head()?.commit.number);
        if !wait_for(shared.config.lock_timeout.min(READER_WAIT), || {
            Ok(shared.pins.before(latest)?.is_empty())
        })? {
            let detail = "compacting needs all older snapshots closed, and a reader or sync holds \
                          one open; try again when it has finished";
            return Err(shared.pager.file.busy(detail));
        }
        let turn = self.turn.clone();
        let mut txn = turn.map_or_else(|| self.database.write(), Transaction::begin)?;
        txn.output.room.placement = Placement::Lowest(PageNo(0));
        Ok(txn)
    }

    /// What `read` makes of the free space, and the commit that it belongs to.
    fn inspect<T>(&self, read: impl FnOnce(&Space) -> T) -> Result<(T, CommitNo)> {
        let mut txn = self.begin()?;
        Ok((read(txn.output.room.space()?), txn.base().commit()))
    }

    /// Goes once through all trees. Returns whether it rewrote anything.
    fn pass(&mut self, goal: Goal) -> Result<bool> {
        let (mut position, mut has_rewritten) = (Some(Default::default()), false);
        while let Some(from) = &position {
            let mut txn = self.begin()?;
            if let Goal::Clear(pages) = &goal {
                txn.output.room.placement = Placement::Lowest(pages.end);
            }
            let most = (txn.base().record().end.0 / 16).clamp(STEP_PAGES.0, STEP_PAGES.1);
            self.pages = self.pages.min(most);
            let mut repack = Repack::new(goal.clone(), self.pages);
            let step = txn.repack(&mut repack, from).and_then(|next| {
                if repack.has_rewritten { txn.finish(true, true) } else { Ok(()) }.map(|()| next)
            });
            match step {
                Ok(next) => (position, self.pages) = (next, self.pages + self.pages.div_ceil(4)),
                Err(error) if error.is_disk_full() && self.pages > 1 => self.pages /= 2,
                Err(error) => return Err(error),
            }
            has_rewritten |= repack.has_rewritten;
        }
        Ok(has_rewritten)
    }

    /// Moves down what was written after `since`. Returns the commit up to which that is done.
    fn lower(&mut self, mut since: CommitNo) -> Result<CommitNo> {
        for _ in 0..LOWERING_PASSES {
            let ((limit, end), commit) = self.inspect(|space| (space.packed_end(), space.end()))?;
            let moved = limit < end && self.pass(Goal::Lower { limit, since })?;
            since = commit;
            if !moved {
                break;
            }
        }
        Ok(since)
    }

    /// Makes long free runs out of short ones, from the start of the file on, while that can gain
    /// more than a thirty-second of it.
    fn gather_free_pages(&mut self, since: &mut CommitNo) -> Result<()> {
        let mut cleared = PageNo(0);
        loop {
            let (stretch, _) = self.inspect(|space| {
                let (limit, end) = (space.packed_end(), space.end());
                let start = space.free_runs().find(|run| run.end() >= cleared)?.start;
                let stop = start.max(cleared).plus(STEP_PAGES.0.max(limit.0 / 8)).min(end);
                let is_worth_it = end > limit.plus(STEP_PAGES.0 / 2 + limit.0 / 32);
                (is_worth_it && start < limit && stop > cleared).then_some(start..stop)
            })?;
            let Some(stretch) = stretch else { return Ok(()) };
            cleared = stretch.end;
            self.pass(Goal::Clear(stretch))?;
            *since = self.lower(CommitNo(0))?;
        }
    }

    fn cut_off_the_end(&self) -> Result<()> {
        // The second commit lets go of the pages in which the first found the list of free pages.
        self.begin()?.finish(true, true)?;
        if self.database.0.head()?.commit.end > self.inspect(Space::end)?.0 {
            self.begin()?.finish(true, true)?;
        }
        let (file, end) = (&self.database.0.pager.file, self.database.0.head()?.commit.end);
        file.trim(end.plus(reserve_pages(end)).offset())?;
        file.sync()
    }
}
