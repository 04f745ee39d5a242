//! Builds a tree bottom-up from ascending entries and whole old subtrees, in bounded memory.
//!
//! It never writes a page that is less than a quarter full, except on the tree's right edge, where
//! appending wants filled pages to the left and room to the right.

use std::cell::Cell;
use std::mem::take;
use std::ops::Range;

use super::level::{Level, Scratch};
use crate::commit::Format;
use crate::page::{Body, CAPACITY, Kind, Link, Page, Root, separator};
use crate::read::first_gap;
use crate::write::Output;
use crate::{CommitNo, Label, Result};

const MIN_FILL_BYTES: usize = CAPACITY / 4;

/// How much a level collects before it looks for full pages to write.
const BATCH_BYTES: usize = 6 * CAPACITY;

/// How many more leaves take a share of the entries of one that has outgrown its page.
const SPREAD_LEAVES: u8 = 5;

/// How full to make a page when there are items for more than one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fill {
    Full,
    /// Eight ninths, or else each of the first inserts after a load would split its leaf.
    Roomy,
}

pub(super) struct Builder {
    fill: Fill,
    tag: u64,
    width: usize,
    levels: Vec<Level>,
    /// For each level, the size at which to look for full pages again.
    thresholds: Vec<usize>,
    /// The lower bound of the next leaf.
    leaf_lower: Vec<u8>,
    scratch: Scratch,
    wrote_branch: bool,
    has_arrivals: bool,
    /// How many old subtrees are still to be opened, while a leaf is being
    /// [spread](Self::spread_if_outgrown).
    spreading: Option<u8>,
}

/// A finished builder's memory, for the next one. Allocating it is a tenth of a small commit.
#[derive(Default)]
struct Spare {
    levels: Vec<Level>,
    scratch: Scratch,
}

thread_local!(static SPARE: Cell<Spare> = Cell::default());

impl Builder {
    pub fn new(tag: u64, fill: Fill, output: &Output) -> Self {
        let Spare { mut levels, scratch } = SPARE.try_with(Cell::take).unwrap_or_default();
        let width = output.pager().width;
        levels.retain(|level| level.width == width);
        let thresholds = vec![BATCH_BYTES; levels.len()];
        let (leaf_lower, wrote_branch, spreading) = Default::default();
        let has_arrivals = output.format == Format::Three;
        let mut builder = Self {
            fill,
            tag,
            width,
            levels,
            thresholds,
            leaf_lower,
            scratch,
            wrote_branch,
            has_arrivals,
            spreading,
        };
        builder.level(0);
        builder
    }

    fn level(&mut self, level: usize) -> &mut Level {
        while self.levels.len() <= level {
            self.levels.push(Level::new(self.levels.len() as u8, self.width));
            self.thresholds.push(BATCH_BYTES);
        }
        &mut self.levels[level]
    }

    /// Announces entries from an old leaf's range, which begins at `lower`.
    pub fn start_leaf(&mut self, lower: &[u8]) {
        if self.levels[0].len() == 0 {
            lower.clone_into(&mut self.leaf_lower);
        }
    }

    /// Follows the entries that replace an old leaf of `old_len`. If only their arrival numbers keep
    /// them from fitting again, the next leaves share the excess. A split would leave two halves,
    /// and so overwriting a compacted tree would double its size.
    pub fn spread_if_outgrown(&mut self, old_len: usize) {
        let (waiting, len) = (&self.levels[0], self.levels[0].len());
        if self.has_arrivals
            && len == old_len
            && waiting.plain_bytes() > CAPACITY * 3 / 4
            && waiting.fit(0) < len
            && waiting.page_bytes(0..len) <= CAPACITY
        {
            self.spreading = Some(SPREAD_LEAVES);
            self.thresholds[0] = 2 * BATCH_BYTES;
        }
    }

    #[inline]
    pub fn push_entry(
        &mut self,
        key: [&[u8]; 2],
        body: Body<'_>,
        label: &[u8],
        arrival: CommitNo,
        output: &mut Output,
    ) -> Result<()> {
        self.levels[0].push(key, body.kind, body.bytes);
        self.levels[0].push_labels(label);
        if self.has_arrivals {
            self.levels[0].push_arrivals([arrival]);
        }
        self.write_full_pages(0, output)
    }

    /// Takes over `items` of an old page, whose lower bound is `lower`. For a branch,
    /// [`close_below`](Self::close_below) must have agreed.
    pub fn push_items(
        &mut self,
        page: &Page,
        items: Range<usize>,
        lower: &[u8],
        output: &mut Output,
    ) -> Result<()> {
        let has_arrivals = self.has_arrivals && page.is_leaf();
        let (level, prefix) = (self.level(page.level().into()), page.prefix());
        for index in items.clone() {
            let cell = page.cell(index);
            if page.is_leaf() {
                level.push([prefix, cell.suffix], cell.body.kind, cell.body.bytes);
            } else {
                level.push(
                    if index == 0 { [&[], lower] } else { [prefix, cell.suffix] },
                    Kind::Inline,
                    &[],
                );
                level.push_link(page.link(index));
            }
        }
        if has_arrivals {
            level.push_arrivals(page.arrivals(items.clone()));
        }
        level.push_labels(page.labels(items));
        self.write_full_pages(page.level().into(), output)
    }

    /// Writes all that waits below `level`, so that an old subtree can follow it. Returns false if
    /// something is too little for a page: then the subtree must be opened to join it.
    pub fn close_below(&mut self, level: u8, output: &mut Output) -> Result<bool> {
        if let Some(left @ 1..) = &mut self.spreading {
            *left -= 1;
            return Ok(false);
        }
        for below in 0..usize::from(level) {
            let waiting = self.level(below);
            if waiting.len() == 0 {
                continue;
            }
            if waiting.page_bytes(0..waiting.len()) < MIN_FILL_BYTES {
                return Ok(false);
            }
            self.write_all(below, true, output)?;
        }
        Ok(true)
    }

    /// Writes the right edge, and returns the root.
    pub fn finish(&mut self, output: &mut Output) -> Result<Root> {
        let root = self.write_right_edge(output)?;
        self.levels.iter_mut().for_each(|level| level.drain(level.len()));
        let (levels, scratch) = (take(&mut self.levels), take(&mut self.scratch));
        SPARE.try_with(|spare| spare.set(Spare { levels, scratch })).ok();
        Ok(root)
    }

    /// [`finish`](Self::finish), for a tree that has taken over old subtrees. Those on the right edge
    /// may have a single child, which the root should not.
    pub fn finish_over_old(&mut self, output: &mut Output) -> Result<Root> {
        let mut root = self.finish(output)?;
        while root.level > 0 && self.root_is_old() {
            let page = output.pager().page_to_replace(root.link(), root.level)?;
            if page.len() > 1 {
                break;
            }
            output.free_page(root.to)?;
            root = page.child(0);
        }
        Ok(root)
    }

    fn write_right_edge(&mut self, output: &mut Output) -> Result<Root> {
        let mut level = 0;
        while let Some(top) = self.levels.iter().rposition(|waiting| waiting.len() > 0) {
            let waiting = &self.levels[level];
            if level == top && level > 0 && waiting.len() == 1 {
                return Ok(Root::new(
                    waiting.link(0),
                    level as u8 - 1,
                    Label::from_bytes(waiting.labels(0..1)),
                ));
            }
            self.write_all(level, false, output)?;
            level += 1;
        }
        Ok(Root::empty(&*output.pager().monoid))
    }

    /// Whether the root, if it is a branch, is a page that was taken over.
    pub fn root_is_old(&self) -> bool {
        !self.wrote_branch
    }

    /// Where the page ends that begins at item `start`.
    fn page_end(&self, level: usize, start: usize) -> usize {
        let spare = |items| if self.fill == Fill::Roomy { items / 9 } else { 0 };
        self.levels[level].fit_leaving(start, spare)
    }

    /// Leaves at least half a page waiting, so that what is written last can be balanced.
    #[inline]
    fn write_full_pages(&mut self, level: usize, output: &mut Output) -> Result<()> {
        if self.levels[level].plain_bytes() < self.thresholds[level] {
            return Ok(());
        }
        let mut start = 0;
        loop {
            let waiting = &self.levels[level];
            let end = self.page_end(level, start);
            if waiting.page_bytes(end..waiting.len()) < CAPACITY / 2 {
                break;
            }
            self.write_page(level, start..end, output)?;
            start = end;
        }
        self.levels[level].drain(start);
        self.thresholds[level] = self.levels[level].plain_bytes() + BATCH_BYTES;
        Ok(())
    }

    /// With `balance`, the last two pages share their items evenly, or when filling them, only
    /// if the last would be too empty.
    fn write_all(&mut self, level: usize, balance: bool, output: &mut Output) -> Result<()> {
        let (mut start, len) = (0, self.levels[level].len());
        if level == 0 && self.spreading.take().is_some() {
            start = self.write_evenly(output)?;
        }
        while start < len {
            let waiting = &self.levels[level];
            let mut end = self.page_end(level, start);
            let is_last_but_one = end < len && waiting.fit(end) == len;
            if balance
                && is_last_but_one
                && (self.fill == Fill::Roomy || waiting.page_bytes(end..len) < MIN_FILL_BYTES)
            {
                end = first_gap(start + 1, end, |gap| {
                    waiting.page_bytes(start..gap) >= waiting.page_bytes(gap..len)
                });
            }
            self.write_page(level, start..end, output)?;
            start = end;
        }
        self.levels[level].drain(len);
        self.thresholds[level] = BATCH_BYTES;
        Ok(())
    }

    /// Writes the waiting entries evenly to as few leaves as hold them, except for the last two,
    /// which are balanced as usual. Returns where those start.
    fn write_evenly(&mut self, output: &mut Output) -> Result<usize> {
        let (mut start, len) = (0, self.levels[0].len());
        let next = |&start: &usize| (start < len).then(|| self.levels[0].fit(start));
        for pages in (3..std::iter::successors(Some(0), next).count()).rev() {
            let waiting = &self.levels[0];
            let share = waiting.page_bytes(start..len) / pages;
            let end = first_gap(start + 1, waiting.fit(start), |end| {
                waiting.page_bytes(start..end) >= share.max(CAPACITY / 2)
            });
            if waiting.page_bytes(end..len) < CAPACITY / 2 {
                break;
            }
            self.write_page(0, start..end, output)?;
            start = end;
        }
        Ok(start)
    }

    /// Writes one page, and gives the level above its link.
    fn write_page(&mut self, level: usize, items: Range<usize>, output: &mut Output) -> Result<()> {
        self.level(level + 1);
        self.wrote_branch |= level > 0;
        let (below, above) = self.levels.split_at_mut(level + 1);
        let (waiting, parent) = (&below[level], &mut above[0]);
        let (arrays, counts) = waiting.arrays(items.clone(), self.tag, &mut self.scratch);
        let to = output.write_page(&arrays)?;
        let lower = if level == 0 { &self.leaf_lower } else { waiting.key(items.start) };
        parent.push([&[], lower], Kind::Inline, &[]);
        parent.push_link(Link { to, counts });
        parent.push_labels(&Label::of_labels(&*output.pager().monoid, self.tag, arrays.labels));
        if level == 0 && items.end < waiting.len() {
            separator(waiting.key(items.end - 1), waiting.key(items.end))
                .clone_into(&mut self.leaf_lower);
        }
        self.write_full_pages(level + 1, output)
    }
}
