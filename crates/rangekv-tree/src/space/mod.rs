//! Free space. Every page before the end is in use, free, or held for readers of older commits.
//!
//! A page is held only for the commits between the one that wrote it and the one that dropped it.
//! So however long a snapshot lives, it costs at most one copy of the data that it sees.

mod extents;
mod saved;
mod step;

use std::collections::BTreeMap;

pub(crate) use extents::Extent;
use extents::{Extents, coalesce};
pub(crate) use saved::{MAX_LOG_BYTES, SavedSpace};
use step::{Readers, Step};

use crate::page::{CommitNo, FRONT_PAGES, PageNo};

/// A run this long is worth a write of its own.
const GOOD_RUN_PAGES: u64 = 16;

/// The file grows to keep writes contiguous only while less than this share of it is free.
const SPARE_SHARE: u64 = 4;

/// What a handle keeps from one of its transactions to the next.
#[derive(Default)]
pub(crate) struct Kept {
    /// As the handle's last commit left it.
    pub space: Option<Space>,
    /// Whether the free pages were found to have blocks on the disk.
    pub has_no_holes: bool,
    /// A durable commit, and how many pages in use the handle has written since.
    pub unsynced_pages: (CommitNo, u64),
}

/// Methods that return `None` have met a page that was accounted for twice, or not at all.
pub(crate) struct Space {
    end: PageNo,
    /// Never reaches the end: a free run there moves the end instead.
    free: Extents,
    held: BTreeMap<Readers, Vec<Extent>>,
    held_pages: u64,
    group: Readers,
    pins: Vec<CommitNo>,
    pub saved: SavedSpace,
    /// The bytes that `saved.base` points at.
    base: Vec<u8>,
}

impl Space {
    fn new() -> Self {
        let (free, held, held_pages, group, pins, saved, base) = Default::default();
        Self { end: PageNo(FRONT_PAGES), free, held, held_pages, group, pins, saved, base }
    }

    pub fn end(&self) -> PageNo {
        self.end
    }

    /// How many pages are neither free nor held.
    pub fn used(&self) -> u64 {
        self.end.0.saturating_sub(self.free.pages()).saturating_sub(self.held_pages)
    }

    /// Where the pages in use would end if none were free.
    pub fn packed_end(&self) -> PageNo {
        PageNo(self.used().saturating_sub(self.saved.base.map_or(0, |base| base.pages())))
    }

    pub fn has_free_pages(&self) -> bool {
        self.free.pages() > 0
    }

    /// In ascending order.
    pub fn free_runs(&self) -> impl Iterator<Item = Extent> {
        self.free.iter()
    }

    /// The pages that are free or held.
    pub fn unused(&self) -> impl Iterator<Item = Extent> {
        self.free.iter().chain(self.held.values().flatten().copied())
    }

    pub fn is_free(&self, extent: Extent) -> bool {
        self.free.run_around(extent).is_some()
    }

    /// Where to put a run of exactly `pages`.
    pub fn find_exact(&self, pages: u64) -> Extent {
        Extent { start: self.free.best_fit(pages).map_or(self.end, |run| run.start), pages }
    }

    /// Where to put the first of about `pages` pages, which may be split over several runs.
    pub fn find_run(&self, pages: u64) -> Extent {
        // A run that the next base could use is left whole, or each base would lengthen the file.
        let base_pages = self.saved.base.map_or(0, |base| base.pages());
        let spared = base_pages * 3 / 4..base_pages * 4;
        let is_spared = |run: &Extent| base_pages > 1 && spared.contains(&run.pages);
        let run = match self.free.best_fit(pages).or_else(|| self.free.longest_below(pages)) {
            Some(run) if is_spared(&run) => self.free.longest_below(spared.start).unwrap_or(run),
            Some(run) => run,
            None => return Extent { start: self.end, pages },
        };
        // A few scattered writes cost less than lengthening the file does.
        let few = pages.min(self.free.pages()) < GOOD_RUN_PAGES;
        let crowded = self.free.pages() > self.end.0 / SPARE_SHARE;
        if few || crowded || run.pages >= GOOD_RUN_PAGES {
            Extent { start: run.start, pages: run.pages.min(pages) }
        } else {
            Extent { start: self.end, pages }
        }
    }

    /// Where to put a run of exactly `pages` as early as it fits, from page `from` on.
    pub fn find_lowest(&self, pages: u64, from: PageNo) -> Extent {
        Extent { start: self.free.first_fit(pages, from).unwrap_or(self.end), pages }
    }

    /// Takes pages that were found.
    pub fn take(&mut self, extent: Extent) -> Option<()> {
        self.record(Step::Take(extent))
    }

    /// Frees pages that were written by commit `birth`, as soon as no reader needs them.
    pub fn free(&mut self, extent: Extent, birth: CommitNo) -> Option<()> {
        let readers = &self.pins[self.pins.partition_point(|&pin| pin < birth)..];
        let (Some(&first), Some(&last)) = (readers.first(), readers.last()) else {
            return self.record(Step::Give(extent));
        };
        if self.group != (first, last) {
            self.record(Step::Group((first, last)))?;
        }
        self.record(Step::Hold(extent))
    }

    /// Starts a transaction. `pins` are the commits that must stay whole, the latest included.
    pub fn release(&mut self, mut pins: Vec<CommitNo>) -> Option<()> {
        pins.sort_unstable();
        pins.dedup();
        self.record(Step::Release(pins))
    }

    fn apply(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Take(extent) if extent.start == self.end => self.end = extent.end(),
            Step::Take(extent) => self.free.remove(extent)?,
            Step::Give(extent) => self.give(&[extent])?,
            Step::Hold(extent) => {
                self.check_inside(extent)?;
                self.held_pages = self.held_pages.checked_add(extent.pages)?;
                self.held.entry(self.group).or_default().push(extent);
            }
            Step::Group(readers) => self.group = readers,
            Step::Release(pins) => {
                self.pins = pins;
                self.regroup()?;
            }
        }
        Some(())
    }

    fn check_inside(&self, extent: Extent) -> Option<()> {
        (extent.pages > 0 && extent.start.0 >= FRONT_PAGES && extent.end() <= self.end)
            .then_some(())
    }

    fn give(&mut self, extents: &[Extent]) -> Option<()> {
        extents.iter().try_for_each(|&extent| self.check_inside(extent))?;
        let reaches_end = extents.iter().any(|extent| extent.end() == self.end);
        self.free.insert_all(extents)?;
        if reaches_end {
            let last = self.free.iter().next_back()?;
            self.free.remove(last)?;
            self.end = last.start;
        }
        Some(())
    }

    /// Narrows each group to the readers that it still has. Groups then merge, so their number
    /// depends on the number of readers, and not on how many commits those have outlived.
    fn regroup(&mut self) -> Option<()> {
        for ((first, last), mut extents) in std::mem::take(&mut self.held) {
            let pins = &self.pins[self.pins.partition_point(|&pin| pin < first)..];
            let pins = &pins[..pins.partition_point(|&pin| pin <= last)];
            if let (Some(&first), Some(&last)) = (pins.first(), pins.last()) {
                let group = self.held.entry((first, last)).or_default();
                if group.len() < extents.len() {
                    std::mem::swap(group, &mut extents);
                }
                group.append(&mut extents);
            } else {
                coalesce(&mut extents);
                self.held_pages -= extents.iter().map(|extent| extent.pages).sum::<u64>();
                self.give(&extents)?;
            }
        }
        Some(())
    }
}
