//! Choosing free pages. What is found still has to be [taken](Space::take).

use super::{Extent, Space};
use crate::page::PageNo;

/// A run this long is worth a write of its own.
const GOOD_RUN_PAGES: u64 = 16;

/// The file grows to keep writes contiguous only while less than this share of it is free.
const SPARE_SHARE: u64 = 4;

impl Space {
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
}
