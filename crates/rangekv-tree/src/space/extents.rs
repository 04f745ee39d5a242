//! A set of pages as maximal runs, searchable by position and by length in O(log n).

use std::collections::{BTreeMap, BTreeSet};

use crate::page::PageNo;

/// Consecutive pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Extent {
    pub start: PageNo,
    pub pages: u64,
}

impl Extent {
    pub fn end(self) -> PageNo {
        self.start.plus(self.pages)
    }

    /// Gives up the first `pages` pages, and returns where they start.
    pub fn split_off_start(&mut self, pages: u64) -> PageNo {
        let rest = Self { start: self.start.plus(pages), pages: self.pages - pages };
        std::mem::replace(self, rest).start
    }
}

#[derive(Default)]
pub(super) struct Extents {
    by_start: BTreeMap<PageNo, u64>,
    by_length: BTreeSet<(u64, PageNo)>,
    pages: u64,
}

impl Extents {
    pub fn pages(&self) -> u64 {
        self.pages
    }

    pub fn runs(&self) -> usize {
        self.by_start.len()
    }

    /// In ascending order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Extent> {
        self.by_start.iter().map(|(&start, &pages)| Extent { start, pages })
    }

    /// The shortest run of at least `pages`.
    pub fn best_fit(&self, pages: u64) -> Option<Extent> {
        self.by_length
            .range((pages, PageNo(0))..)
            .next()
            .map(|&(pages, start)| Extent { start, pages })
    }

    /// The longest run of less than `limit` pages.
    pub fn longest_below(&self, limit: u64) -> Option<Extent> {
        self.best_fit(self.by_length.range(..(limit, PageNo(0))).next_back()?.0)
    }

    /// The first run of at least `pages` that starts at `from` or later.
    pub fn first_fit(&self, mut pages: u64, from: PageNo) -> Option<PageNo> {
        if pages == 1 {
            return self.by_start.range(from..).next().map(|(&start, _)| start);
        }
        // One look for each length, of which there are few.
        let mut first: Option<PageNo> = None;
        while let Some(&(length, start)) = self.by_length.range((pages, from)..).next() {
            if start >= from {
                first = Some(first.map_or(start, |first| first.min(start)));
            }
            pages = length + u64::from(start >= from);
        }
        first
    }

    fn last_before(&self, limit: PageNo) -> Option<Extent> {
        self.by_start.range(..limit).next_back().map(|(&start, &pages)| Extent { start, pages })
    }

    pub fn run_around(&self, extent: Extent) -> Option<Extent> {
        self.last_before(extent.start.plus(1)).filter(|run| run.end() >= extent.end())
    }

    /// Fails if any of the pages is in the set.
    pub fn insert(&mut self, mut extent: Extent) -> Option<()> {
        if let Some(before) = self.last_before(extent.end()) {
            if before.end() > extent.start {
                return None;
            }
            if before.end() == extent.start {
                self.unlist(before);
                extent = Extent { start: before.start, pages: before.pages + extent.pages };
            }
        }
        if let Some(&pages) = self.by_start.get(&extent.end()) {
            self.unlist(Extent { start: extent.end(), pages });
            extent.pages += pages;
        }
        self.list(extent);
        Some(())
    }

    /// Fails if any page is in the set, or is given twice.
    pub fn insert_all(&mut self, extents: &[Extent]) -> Option<()> {
        if extents.len() < 64 + self.runs() / 4 {
            return extents.iter().try_for_each(|&extent| self.insert(extent));
        }
        // Maps are built many times faster from sorted input.
        let mut extents: Vec<_> = self.iter().chain(extents.iter().copied()).collect();
        coalesce(&mut extents);
        extents.windows(2).all(|pair| pair[0].end() < pair[1].start).then_some(())?;
        self.by_start = extents.iter().map(|run| (run.start, run.pages)).collect();
        self.by_length = extents.iter().map(|run| (run.pages, run.start)).collect();
        self.pages = extents.iter().map(|run| run.pages).sum();
        Some(())
    }

    /// Fails unless all of the pages are in the set.
    pub fn remove(&mut self, extent: Extent) -> Option<()> {
        let run = self.run_around(extent)?;
        self.unlist(run);
        self.list(Extent { start: run.start, pages: extent.start.0 - run.start.0 });
        self.list(Extent { start: extent.end(), pages: run.end().0 - extent.end().0 });
        Some(())
    }

    fn list(&mut self, run: Extent) {
        if run.pages > 0 {
            self.by_start.insert(run.start, run.pages);
            self.by_length.insert((run.pages, run.start));
            self.pages += run.pages;
        }
    }

    fn unlist(&mut self, run: Extent) {
        self.by_start.remove(&run.start);
        self.by_length.remove(&(run.pages, run.start));
        self.pages -= run.pages;
    }
}

/// Sorts `extents` and joins those that touch.
pub(super) fn coalesce(extents: &mut Vec<Extent>) {
    extents.sort();
    extents.dedup_by(|next, kept| {
        let touches = kept.end() == next.start;
        if touches {
            kept.pages += next.pages;
        }
        touches
    });
}
