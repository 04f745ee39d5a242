//! Room in the file for one transaction: which pages it takes, when the file grows, and the reserve.
//!
//! A commit needs new pages before it frees any, so on a full disk even a delete would fail. The
//! file therefore reaches a little past its last page in use. That *reserve* has real blocks, and
//! a commit that adds data fails rather than use it up. No page that is counted on is a hole.

use std::sync::Arc;

use crate::commit::Head;
use crate::handle::Shared;
use crate::mutex::lock;
use crate::page::{CommitNo, PageNo};
use crate::space::{Extent, Space};
use crate::{PAGE_BYTES, Result};

/// How many refusals a search for the real blocks among holes puts up with.
const MAX_REFUSALS: u32 = 4096;

/// The reserve of a file whose pages in use stop at `end`: room for a few paths from root to leaf,
/// for a batch of deletes, and for the list of free pages.
pub(crate) fn reserve_pages(end: PageNo) -> u64 {
    end.0.min(24) + (end.0 / 20).min(512) + end.0 / 256
}

/// Where new pages go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// Where they can be written together.
    Runs,
    /// After all others, with no reserve behind them.
    End,
    /// As early as they fit, from this page on.
    Lowest(PageNo),
}

/// The most that a transaction does, which decides how much of the reserve it may use up.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// It only removes or moves entries, and may use all of it.
    Shrinks,
    /// It writes entries without values, and must leave a quarter.
    Voids,
    /// It must leave half.
    Adds,
}

pub(crate) struct Room {
    shared: Arc<Shared>,
    base: Arc<Head>,
    pub placement: Placement,
    /// Loaded when first needed, so that a transaction that writes nothing does not pay for it.
    space: Option<Space>,
    /// The file's length in bytes, the end of the pages in use and their number, before any write.
    first: (u64, PageNo, u64),
    /// The first page that the file has no block for, once all that was given to it is written.
    backed: PageNo,
    /// The file could not grow, so no free page is too scattered to use.
    cramped: bool,
    /// The unused pages that are holes, and could not be filled.
    hole_pages: u64,
}

impl Room {
    pub fn new(shared: Arc<Shared>, base: Arc<Head>) -> Self {
        let (space, first, backed, cramped, hole_pages) = Default::default();
        Self { shared, base, placement: Placement::Runs, space, first, backed, cramped, hole_pages }
    }

    pub fn space(&mut self) -> Result<&mut Space> {
        if self.space.is_none() {
            self.load()?;
        }
        self.space.as_mut().ok_or_else(|| contradiction(&self.shared))
    }

    /// Changes the free space. `None` from `change` means that it contradicts the trees.
    fn change(&mut self, change: impl FnOnce(&mut Space) -> Option<()>) -> Result<()> {
        change(self.space()?).ok_or_else(|| contradiction(&self.shared))
    }

    #[inline(never)]
    fn load(&mut self) -> Result<()> {
        let (base, pager) = (&self.base, &self.shared.pager);
        let size = pager.file.size()?;
        let (known, has_no_holes) = {
            let mut kept = lock(&self.shared.space);
            (kept.space.take(), kept.has_no_holes)
        };
        let mut space = base.commit.free_space(pager, known)?;
        let mut pins = self.shared.pins.before(base.commit.number)?;
        // A flush in this turn gives the base a slot of its own number, which readers then pin.
        pins.extend([base.commit.number, base.number(), base.durable().0]);
        space.release(pins).ok_or_else(|| contradiction(&self.shared))?;
        let end = space.end();
        (self.first, self.backed) = ((size, end, space.used()), PageNo(size / PAGE_BYTES as u64));
        self.space = Some(space);
        if !has_no_holes {
            self.fill_holes(end)?;
        }
        if self.placement != Placement::End && !self.reaches(end, reserve_pages(end) / 2) {
            self.cramped = !self.grow_to(end.plus(reserve_pages(end)))?;
        }
        Ok(())
    }

    /// A crash, a sparse copy or an older release may have left holes.
    #[cold]
    fn fill_holes(&mut self, end: PageNo) -> Result<()> {
        let mut holes = Vec::new();
        if self.shared.pager.file.has_holes()? {
            let tail = Extent { start: end, pages: self.backed.0.saturating_sub(end.0) };
            let mut unfilled: Vec<_> = self.space()?.unused().chain([tail]).collect();
            let mut refusals = 0;
            while let Some(run) = unfilled.pop() {
                if run.pages == 0 || self.allocate(run)? {
                    continue;
                }
                refusals += 1;
                if run.pages == 1 || refusals > MAX_REFUSALS {
                    holes.push(run);
                    continue;
                }
                let low = Extent { start: run.start, pages: run.pages / 2 };
                unfilled.extend([Extent { start: low.end(), pages: run.pages - low.pages }, low]);
            }
        }
        lock(&self.shared.space).has_no_holes = holes.is_empty();
        for hole in holes {
            self.cramped = true;
            if hole.start >= end {
                self.backed = self.backed.min(hole.start);
                continue;
            }
            self.hole_pages += hole.pages;
            if self.space()?.is_free(hole) {
                // Held as if the last commit had used it, so that this one does not.
                self.change(|space| space.take(hole))?;
                self.free(hole, self.base.commit.number)?;
            }
        }
        Ok(())
    }

    /// Whether the disk had blocks for `run`.
    fn allocate(&self, run: Extent) -> Result<bool> {
        match self.shared.pager.file.allocate(run.start.offset()..run.end().offset()) {
            Err(error) if error.is_disk_full() => Ok(false),
            result => result.map(|()| true),
        }
    }

    fn reaches(&self, from: PageNo, pages: u64) -> bool {
        self.backed >= from.plus(pages)
    }

    /// Whether the disk had the blocks.
    fn grow_to(&mut self, end: PageNo) -> Result<bool> {
        let grown = self.allocate(Extent { start: self.backed, pages: end.0 - self.backed.0 })?;
        self.backed = if grown { end } else { self.backed };
        Ok(grown)
    }

    /// Whether a second run of pages may be kept open, at the price of a longer file.
    pub fn is_ample(&self) -> bool {
        self.placement == Placement::Runs && !self.cramped
    }

    /// Takes a run of exactly `pages`.
    pub fn take_exact(&mut self, pages: u64) -> Result<Extent> {
        let (placement, space) = (self.placement, self.space()?);
        let extent = match placement {
            Placement::Runs => space.find_exact(pages),
            Placement::End => Extent { start: space.end(), pages },
            Placement::Lowest(from) => space.find_lowest(pages, from),
        };
        self.change(|space| space.take(extent)).map(|()| extent)
    }

    /// Takes as many of `pages` pages as suits. With `apart`, other writes will pass them by.
    pub fn take_some(&mut self, pages: u64, apart: bool) -> Result<Extent> {
        self.space()?;
        if !self.is_ample() {
            return self.take_exact(1);
        }
        let space = self.space()?;
        let extent = space.find_run(pages);
        let reserve = reserve_pages(extent.end());
        // To grow when there is no need is for a disk that has room.
        let by_choice = extent.start == space.end() && (apart || space.has_free_pages());
        if by_choice
            && !self.reaches(extent.end(), reserve / 2)
            && !self.grow_to(extent.end().plus(reserve))?
        {
            self.cramped = true;
            return self.take_exact(1);
        }
        self.change(|space| space.take(extent)).map(|()| extent)
    }

    /// Frees pages that commit `birth` wrote.
    pub fn free(&mut self, extent: Extent, birth: CommitNo) -> Result<()> {
        self.change(|space| space.free(extent, birth))
    }

    /// Announces a write, and fills the hole that it would leave before it.
    pub fn will_write(&mut self, extent: Extent) -> Result<()> {
        if extent.start > self.backed {
            self.shared.pager.file.allocate(self.backed.offset()..extent.start.offset())?;
        }
        self.backed = self.backed.max(extent.end());
        Ok(())
    }

    /// Tops the reserve up once all pages are written, and returns whether the disk allowed that.
    /// Fails if the transaction has taken more of it than `change` may.
    pub fn keep_reserve(&mut self, change: Change) -> Result<bool> {
        let space = self.space()?;
        let (end, used) = (space.end(), space.used());
        let reserve = reserve_pages(end);
        if self.placement == Placement::End || self.reaches(end, reserve * 3 / 4) {
            return Ok(true);
        }
        let missing = self.backed.offset()..end.plus(reserve).offset();
        let full = match self.shared.pager.file.allocate(missing) {
            Err(error) if error.is_disk_full() => error,
            result => return result.map(|()| true),
        };
        let (_, first_end, first_used) = self.first;
        let leaves = |pages| used <= first_used || self.backed.0 >= used + self.hole_pages + pages;
        let allowed = match change {
            Change::Shrinks => true,
            Change::Voids => leaves(reserve / 4),
            // Scattered free pages are no stand-in for the end, where a long free list fits.
            Change::Adds => {
                leaves(reserve / 2) && (end <= first_end || self.reaches(end, reserve / 2))
            }
        };
        if allowed { Ok(false) } else { Err(full) }
    }

    /// Keeps the free space, which has been committed, for the next transaction.
    pub fn committed(&mut self) {
        lock(&self.shared.space).space = self.space.take();
    }

    /// Gives back what a transaction that was not committed has added to the file, and no more:
    /// the last durable commit may end after a deferred one.
    pub fn abandon(&self) {
        if self.space.is_some()
            && let Err(error) = self.shared.pager.file.trim(self.first.0)
        {
            tracing::warn!(%error, "a rolled-back transaction has left the file longer");
        }
    }
}

fn contradiction(shared: &Shared) -> crate::Error {
    shared.pager.file.corrupt("its list of free pages contradicts its trees")
}
