//! A cursor over a tree's pages and the logged writes that lie over them.
//!
//! It keeps a gap in each, at the same place among the keys. A write that hides an entry of the pages
//! is passed together with it, so ranks and labels are those of the pages plus what the writes change.

use std::fmt;
use std::sync::Arc;

use super::{PageCursor, PageVisits, first_gap};
use crate::file::Purpose;
use crate::label::Counts;
use crate::log::{Overlay, Tally, Write};
use crate::page::{LABELS_END, Page, separator};
use crate::{Bytes, EntryRef, Error, PAGE_BYTES, Result, Summary};

/// After stepping over so many writes in a row that remove entries, it seeks past the rest of them.
const REMOVALS: usize = 32;

/// Up to so many entries are passed one by one, which costs less than a search by rank.
const SHORT_MOVE: u64 = 48;

type Measure = fn(Counts) -> u64;

/// A gap between two entries of a [`Tree`](crate::Tree), or at one of its ends.
///
/// Each move reuses what it can of the path from the root, so any sequence of forward moves enters
/// each page at most once.
#[derive(Clone)]
pub struct Cursor {
    pages: PageCursor,
    log: Option<Arc<Overlay>>,
    /// The writes before the gap, and those before the mark.
    passed: Tally,
    marked: Tally,
    /// How many entries of the pages are known to come before the next write.
    clear: u64,
}

impl Cursor {
    pub(crate) fn new(pages: PageCursor, log: Option<Arc<Overlay>>) -> Self {
        let (passed, marked) = Default::default();
        Self { clear: if log.is_some() { 0 } else { u64::MAX }, pages, log, passed, marked }
    }

    /// The number of entries before the gap.
    #[inline]
    pub fn rank(&self) -> u64 {
        self.passed.added_to(Counts { all: self.pages.rank(), live: 0 }).all
    }

    /// The number of live entries before the gap.
    pub fn live_rank(&self) -> u64 {
        self.counts().live
    }

    #[inline]
    fn counts(&self) -> Counts {
        self.passed.added_to(self.pages.counts())
    }

    fn total(&self) -> Counts {
        let log = self.log.as_ref().map(|log| log.total()).unwrap_or_default();
        log.added_to(self.pages.root.link().counts)
    }

    /// How many pages this cursor has entered.
    pub fn pages_entered(&self) -> PageVisits {
        self.pages.pages_entered()
    }

    /// Remembers the gap for [`rewind`](Self::rewind).
    pub fn mark(&mut self) {
        self.pages.mark();
        self.marked = self.passed;
    }

    /// Goes back to the last [`mark`](Self::mark), or to the start. Moving forward again finds the
    /// pages around the gap that it left still entered.
    pub fn rewind(&mut self) {
        self.pages.rewind();
        let marked = self.marked;
        self.place_log(|_| marked);
    }

    #[inline]
    fn place_log(&mut self, gap: impl FnOnce(&Overlay) -> Tally) {
        if let Some(log) = &self.log {
            (self.passed, self.clear) = (gap(log), 0);
        }
    }

    fn write(&self, index: usize) -> Option<&Write> {
        self.log.as_ref()?.at(index)
    }

    #[cold]
    fn contradiction(&self) -> Error {
        self.pages.snapshot.pager().file.corrupt("its log contradicts its trees")
    }

    /// A short key that is above every entry before the gap, and above none after it.
    /// `None` at the end of the tree. Enters no page, unless a logged write lies beside the gap.
    pub fn bound(&self) -> Result<Option<Bytes>> {
        let bound = self.pages.bound()?;
        let Some(log) = &self.log else { return Ok(bound) };
        if self.rank() == self.total().all {
            return Ok(None);
        }
        if bound.as_ref().is_some_and(|bound| log.seek(bound) == self.passed) {
            return Ok(bound);
        }
        let below = self.clone().prev()?.map(|entry| entry.key());
        let above = self.clone().next()?.map(|entry| entry.key());
        Ok(above.map(|above| below.map(|it| separator(&it, &above).into()).unwrap_or_default()))
    }

    /// Steps over the entry after the gap, and lends it.
    #[inline(always)]
    #[allow(clippy::should_implement_trait, reason = "it lends, which `Iterator` cannot")]
    pub fn next(&mut self) -> Result<Option<EntryRef<'_>>> {
        if self.clear == 0
            && let Some(index) = self.pass_write(PAGE_BYTES)?
        {
            return Ok(self.write(index).and_then(EntryRef::logged));
        }
        self.clear -= 1;
        self.pages.next()
    }

    /// [`next`](Self::next), if that enters no page and gives an entry whose value is in its leaf.
    #[doc(hidden)]
    #[inline(always)]
    pub fn next_in_leaf(&mut self) -> Option<EntryRef<'_>> {
        let clear = self.clear.checked_sub(1)?;
        self.pages.next_in_leaf().inspect(|_| self.clear = clear)
    }

    /// If the next entry is a logged one, passes it and gives its index. If not, leaves `clear` above 0.
    #[inline(never)]
    fn pass_write(&mut self, wanted_bytes: usize) -> Result<Option<usize>> {
        for removals in 0.. {
            if removals == REMOVALS {
                self.seek_rank(self.rank())?;
            }
            let index = self.passed.index();
            let Some((write, head)) = self.log.as_ref().and_then(|log| log.peek(index)) else {
                break;
            };
            let pages = &mut self.pages;
            let in_leaf = pages.position.path.last().filter(|it| it.page.is_leaf());
            if in_leaf.is_none_or(|it| it.index == it.page.len()) || !pages.process.is_current() {
                pages.enter_next_leaf(wanted_bytes)?;
            }
            let mut hides = false;
            if let Some(leaf) = pages.position.path.last().filter(|it| it.index < it.page.len()) {
                // Without its padding the head is no greater than the key, and is often enough.
                let padding = head.iter().rev().take_while(|&&byte| byte == 0).count();
                let found = match leaf.page.surely_below(&head[..head.len() - padding]) {
                    gap if gap > leaf.index => Err(gap),
                    _ => leaf.page.search(write.key()),
                };
                let gap = found.unwrap_or_else(|above| above);
                if gap > leaf.index {
                    self.clear = (gap - leaf.index) as u64;
                    return Ok(None);
                }
                hides = found == Ok(leaf.index);
            }
            let write = write.get();
            if hides != write.hidden.is_some() {
                return Err(self.contradiction());
            }
            if hides {
                pages.skip_item();
            }
            self.passed = self.passed + Tally::of(write);
            if write.is_entry() {
                return Ok(Some(index));
            }
        }
        self.clear = u64::MAX;
        Ok(None)
    }

    /// Says that the next few entries are about to be read, so that their cache misses can overlap.
    #[doc(hidden)]
    pub fn prefetch_entries(&self) {
        self.pages.prefetch_entries();
    }

    /// Steps back over the entry before the gap, and lends it.
    pub fn prev(&mut self) -> Result<Option<EntryRef<'_>>> {
        for removals in 0.. {
            if removals == REMOVALS {
                let Some(rank) = self.rank().checked_sub(1) else { return Ok(None) };
                self.seek_rank(rank)?;
                self.next()?;
            }
            let Some(log) = &self.log else { break };
            self.clear = 0;
            let Some(index) = self.passed.index().checked_sub(1) else { break };
            let Some(write) = log.at(index).map(Write::get) else { break };
            let order = self.pages.prev()?.map(|entry| (*entry.key()).cmp(write.key));
            if order.is_some_and(|order| order.is_gt()) {
                return Ok(self.pages.entry_ahead());
            }
            if order.is_some_and(|order| order.is_lt()) {
                self.pages.skip_item();
            }
            if order.is_some_and(|order| order.is_eq()) != write.hidden.is_some() {
                return Err(self.contradiction());
            }
            self.passed = self.passed - Tally::of(write);
            if write.is_entry() {
                return Ok(self.write(index).and_then(EntryRef::logged));
            }
        }
        self.pages.prev()
    }

    /// Steps over some entries, but not past `end_rank`, and lends their labels, concatenated.
    /// Empty once `end_rank` or the end of the tree is reached.
    pub fn next_labels(&mut self, end_rank: u64) -> Result<&[u8]> {
        let wanted = end_rank.saturating_sub(self.rank());
        if wanted > 0
            && self.clear == 0
            && let Some(index) = self.pass_write(LABELS_END)?
        {
            return Ok(self.write(index).map_or(&[], |write| write.get().label));
        }
        let width = self.pages.snapshot.pager().width;
        let labels =
            self.pages.next_labels(self.pages.rank().saturating_add(wanted.min(self.clear)))?;
        self.clear -= (labels.len() / width) as u64;
        Ok(labels)
    }

    /// Moves, either way, to just before the first entry whose key is at least `key`.
    pub fn seek(&mut self, key: &[u8]) -> Result<()> {
        // The log first, so that its next write is on its way while the pages are searched.
        self.place_log(|log| log.seek_to_read(key));
        self.moving(|cursor| cursor.pages.seek(key))
    }

    /// Makes a move. One that fails half way ends at the start of the tree, where both gaps agree.
    #[inline]
    fn moving<T>(&mut self, make: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let moved = make(self);
        if moved.is_err() && self.log.is_some() {
            self.pages.seek_edge(false);
            self.place_log(|_| Tally::default());
        }
        moved
    }

    /// Moves to the end of the tree.
    pub fn seek_end(&mut self) {
        self.pages.seek_end();
        self.place_log(Overlay::total);
    }

    /// Moves, either way, to the gap with `rank` entries before it, or to the end.
    pub fn seek_rank(&mut self, rank: u64) -> Result<()> {
        self.moving(|cursor| cursor.select(rank, |counts| counts.all, false))
    }

    /// Moves, either way, to just before the live entry that has `rank` live entries before it,
    /// or to the end.
    pub fn seek_live_rank(&mut self, rank: u64) -> Result<()> {
        self.moving(|cursor| cursor.select(rank, |counts| counts.live, true))
    }

    fn select(&mut self, rank: u64, measure: Measure, enter_leaf: bool) -> Result<()> {
        let Some(log) = self.log.clone() else {
            return self.pages.select(rank, measure, enter_leaf);
        };
        if rank >= measure(self.total()) {
            self.seek_end();
            return Ok(());
        }
        let (passed, target) = self.locate(&log, rank, measure)?;
        match target {
            Target::Logged(key) => self.pages.seek(key)?,
            Target::InPages(rank) => self.pages.select(rank, measure, enter_leaf)?,
        }
        self.place_log(|_| passed);
        if measure(self.counts()) == rank { Ok(()) } else { Err(self.contradiction()) }
    }

    /// Finds the entry that takes the `measure` past `rank`, and the writes before it. It goes down
    /// the pages for as long as writes lie on both sides.
    fn locate<'a>(
        &self,
        log: &'a Overlay,
        rank: u64,
        measure: Measure,
    ) -> Result<(Tally, Target<'a>)> {
        let (pager, root) = (self.pages.snapshot.pager(), &self.pages.root);
        let (mut writes, mut before, mut leaf) = (0..log.len(), Counts::default(), None);
        let mut below = (!root.is_empty()).then(|| (root.link(), root.level));
        while let Some((link, level)) = below.take().filter(|_| !writes.is_empty()) {
            let page = pager.page(link, level, Purpose::Lookup)?;
            if page.is_leaf() {
                leaf = Some(page);
                break;
            }
            let next = first_gap(1, page.len(), |gap| {
                let passed = log.seek(&page.key(gap));
                measure(passed.added_to(before + page.counts_before(gap))) > rank
            });
            if next > 1 {
                writes.start = log.seek(&page.key(next - 1)).index();
            }
            if next < page.len() {
                writes.end = log.seek(&page.key(next)).index();
            }
            before = before + page.counts_before(next - 1);
            below = Some((page.link(next - 1), level - 1));
        }
        let in_leaf =
            |leaf: &Page, key| leaf.counts_before(leaf.search(key).unwrap_or_else(|it| it));
        let measure_before = |index: usize| {
            let (passed, write) = log.select(index);
            let inside = leaf.as_deref().zip(write).map(|(leaf, write)| in_leaf(leaf, write.key()));
            measure(passed.added_to(before + inside.unwrap_or_default()))
        };
        let next = first_gap(writes.start, writes.end, |index| measure_before(index) > rank);
        if next > writes.start
            && let (passed, Some(write)) = log.select(next - 1)
            && let live = write.get().body.kind.is_live().into()
            && measure(Counts { all: write.get().is_entry().into(), live }) == 1
            && measure_before(next - 1) == rank
        {
            return Ok((passed, Target::Logged(write.key())));
        }
        let passed = log.select(next).0;
        let in_pages = (Tally::default() - passed).added_to(Counts { all: rank, live: rank });
        Ok((passed, Target::InPages(measure(in_pages))))
    }

    /// Moves forward over the entries below `bound`, or over all, and summarises them.
    pub fn advance_to(&mut self, bound: Option<&[u8]>) -> Result<Summary> {
        self.moving(|cursor| {
            let pages = cursor.pages.advance_to(bound)?;
            Ok(cursor.advance_log(pages, |log| log.below(bound)))
        })
    }

    /// Moves forward to a gap in the log, and adds the writes on the way to the summary of `pages`.
    #[inline]
    fn advance_log(&mut self, mut pages: Summary, gap: impl FnOnce(&Overlay) -> Tally) -> Summary {
        let Some(log) = &self.log else { return pages };
        let start = self.passed;
        let end = std::cmp::max_by_key(start, gap(log), |tally| tally.index());
        (self.passed, self.clear) = (end, 0);
        log.relabel(start.index()..end.index(), self.pages.snapshot.pager(), &mut pages.label);
        Summary::new(
            pages.label,
            (end - start).added_to(Counts { all: pages.count, live: pages.live }),
        )
    }

    /// Moves forward to about `rank`, and summarises the entries passed. Of the gaps within `slack`
    /// of `rank`, it takes one as high in the tree as there is, so as to enter fewer pages.
    /// It passes at least one entry if `rank` lies ahead.
    pub fn advance_near(&mut self, rank: u64, slack: u64) -> Result<Summary> {
        match self.log.clone() {
            None => self.pages.advance_near(rank, slack),
            Some(log) => self.moving(|cursor| cursor.advance_under(&log, rank, slack)),
        }
    }

    fn advance_under(&mut self, log: &Overlay, rank: u64, slack: u64) -> Result<Summary> {
        let (start, total) = (self.counts(), self.total().all);
        let (rank, snapshot) = (rank.min(total), self.pages.snapshot.clone());
        let distance = rank.saturating_sub(start.all);
        if distance <= SHORT_MOVE {
            let mut label = snapshot.pager().identity.clone();
            while let labels @ [_, ..] = self.next_labels(rank)? {
                snapshot.pager().monoid.fold(&mut label, labels);
            }
            let (all, live) = (self.rank(), self.live_rank());
            let (all, live) = (all.saturating_sub(start.all), live.saturating_sub(start.live));
            return Ok(Summary::new(label, Counts { all, live }));
        }
        if rank == total {
            return self.advance_to(None);
        }
        // Writes that are spread evenly let the pages choose the gap.
        let share = self.pages.root.summary.count as f64 / total as f64;
        let (position, guess) = (self.pages.position.clone(), (distance as f64 * share) as u64);
        let pages = self.pages.advance_near(self.pages.rank() + guess, slack / 2)?;
        let passed = log.below(self.pages.bound()?.as_deref());
        let reached = passed.added_to(self.pages.counts()).all;
        if pages.count > 0 && reached > start.all && reached.abs_diff(rank) <= slack {
            return Ok(self.advance_log(pages, |_| passed));
        }
        self.pages.position = position;
        let (passed, target) = self.locate(log, rank, |counts| counts.all)?;
        let pages = match target {
            Target::Logged(key) => self.pages.advance_to(Some(key))?,
            Target::InPages(rank) => self.pages.advance_near(rank, 0)?,
        };
        let summary = self.advance_log(pages, |_| passed);
        if self.rank() == rank { Ok(summary) } else { Err(self.contradiction()) }
    }
}

/// Where an entry is.
enum Target<'a> {
    /// In the write to this key.
    Logged(&'a [u8]),
    /// In the pages, with this rank among theirs.
    InPages(u64),
}

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").field("rank", &self.rank()).finish_non_exhaustive()
    }
}
