//! Free space. Every page before the end is in use, free, or held for readers of older commits.
//!
//! A page is held only for the commits between the one that wrote it and the one that dropped it.
//! So however long a snapshot lives, it costs at most one copy of the data that it sees.
//!
//! Each commit saves the free space as a base, in pages of its own, and a short log of later steps
//! in its root slot. A small commit thus writes no page for it.

mod extents;
mod step;

use std::collections::BTreeMap;

pub(crate) use extents::Extent;
use extents::Extents;
use step::{Readers, Step};

use crate::codec::Reader;
use crate::page::{Blob, CommitNo, FRONT_PAGES, PageNo};

/// What a root slot has room for, beside the widest label and the longest note.
const MAX_LOG_BYTES: usize = 2048;

/// A run this long is worth a write of its own.
const GOOD_RUN_PAGES: u64 = 16;

/// The file grows to keep writes contiguous only while less than this share of it is free.
const SPARE_SHARE: u64 = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct SavedSpace {
    pub base: Option<Blob>,
    pub log: Vec<u8>,
}

/// Methods that return `None` have met a page that was accounted for twice, or not at all.
pub(crate) struct Space {
    end: PageNo,
    /// Never reaches the end: a free run there moves the end instead.
    free: Extents,
    held: BTreeMap<Readers, Vec<Extent>>,
    group: Readers,
    pins: Vec<CommitNo>,
    /// Its log stops growing once it is too long to be saved.
    pub saved: SavedSpace,
}

impl Space {
    /// Replays what a commit saved. `base` is the bytes that `saved.base` points at.
    pub fn replay(saved: &SavedSpace, base: &[u8]) -> Option<Self> {
        let (free, held, group, pins) = Default::default();
        let mut space =
            Self { end: PageNo(FRONT_PAGES), free, held, group, pins, saved: saved.clone() };
        for steps in [base, &saved.log] {
            let mut reader = Reader(steps);
            while !reader.0.is_empty() {
                space.apply(Step::decode(&mut reader)?)?;
            }
        }
        Some(space)
    }

    pub fn end(&self) -> PageNo {
        self.end
    }

    /// The pages that are free or held.
    pub fn unused(&self) -> impl Iterator<Item = Extent> {
        self.free.iter().chain(self.held.values().flatten().copied())
    }

    /// Where to put a run of exactly `pages`.
    pub fn find_exact(&self, pages: u64) -> Extent {
        Extent { start: self.free.best_fit(pages).map_or(self.end, |run| run.start), pages }
    }

    /// Where to put the first of about `pages` pages, which may be split over several runs.
    pub fn find_run(&self, pages: u64) -> Extent {
        // A few scattered writes cost less than lengthening the file does.
        let crowded = pages < GOOD_RUN_PAGES || self.free.pages() > self.end.0 / SPARE_SHARE;
        match self.free.longest() {
            Some(run) if run.pages < pages && (crowded || run.pages >= GOOD_RUN_PAGES) => run,
            _ => self.find_exact(pages),
        }
    }

    /// Where to put a run of exactly `pages` as early in the file as it fits.
    pub fn find_lowest(&self, pages: u64) -> Extent {
        let run = self.free.iter().find(|run| run.pages >= pages);
        Extent { start: run.map_or(self.end, |run| run.start), pages }
    }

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

    pub fn log_is_full(&self) -> bool {
        self.saved.log.len() > MAX_LOG_BYTES
    }

    /// Restarts the log. Returns the new base to store, unless all fits in the log.
    pub fn rebase(&mut self) -> Option<Vec<u8>> {
        let mut steps = Vec::new();
        let start = PageNo(FRONT_PAGES);
        Step::Take(Extent { start, pages: self.end.0 - start.0 }).encode(&mut steps);
        self.free.iter().for_each(|extent| Step::Give(extent).encode(&mut steps));
        for (&readers, extents) in &mut self.held {
            coalesce(extents);
            Step::Group(readers).encode(&mut steps);
            extents.iter().for_each(|&extent| Step::Hold(extent).encode(&mut steps));
        }
        Step::Group(self.group).encode(&mut steps);
        self.saved = SavedSpace::default();
        if steps.len() > MAX_LOG_BYTES / 2 {
            return Some(steps);
        }
        self.saved.log = steps;
        None
    }

    fn record(&mut self, step: Step) -> Option<()> {
        if !self.log_is_full() {
            step.encode(&mut self.saved.log);
        }
        self.apply(step)
    }

    fn apply(&mut self, step: Step) -> Option<()> {
        match step {
            Step::Take(extent) if extent.start == self.end => self.end = extent.end(),
            Step::Take(extent) => self.free.remove(extent)?,
            Step::Give(extent) => self.give(extent)?,
            Step::Hold(extent) => {
                self.check_inside(extent)?;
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

    fn give(&mut self, extent: Extent) -> Option<()> {
        self.check_inside(extent)?;
        self.free.insert(extent)?;
        if extent.end() == self.end {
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
                extents.into_iter().try_for_each(|extent| self.give(extent))?;
            }
        }
        Some(())
    }
}

/// Sorts `extents` and joins those that touch.
fn coalesce(extents: &mut Vec<Extent>) {
    extents.sort_unstable();
    extents.dedup_by(|next, kept| {
        let touches = kept.end() == next.start;
        if touches {
            kept.pages += next.pages;
        }
        touches
    });
}
