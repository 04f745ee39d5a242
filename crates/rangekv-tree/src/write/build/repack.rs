//! Rewriting a part of a tree with the same entries, for one step of a compaction.
//!
//! A survey goes through the keys in order and picks pages until the step is large enough. Those
//! are then rebuilt as full pages, and all else is linked as it is.

use std::collections::BTreeSet;
use std::ops::Range;

use super::builder::{Builder, Fill};
use crate::Result;
use crate::file::Purpose;
use crate::file::walk::{Place, with_child};
use crate::page::{Blob, Body, CommitNo, Page, PageNo, Root};
use crate::write::Output;
use crate::write::item::outside_body;

/// How many leaves a step may read for each page that it may write.
const READS_PER_WRITE: u64 = 8;

/// What to rewrite.
#[derive(Clone)]
pub(crate) enum Goal {
    /// Every leaf and branch.
    Pack,
    /// What reaches past `limit` and has a place further down, if it was written after `since`.
    Lower { limit: PageNo, since: CommitNo },
    /// What lies in these pages.
    Clear(Range<PageNo>),
}

/// One step of a compaction, over as many trees as it has room for.
pub(crate) struct Repack {
    goal: Goal,
    /// What is left of the step's size, in reads of a leaf.
    allowance: u64,
    /// The first page of each leaf, branch and value to rewrite in the current tree.
    picked: BTreeSet<PageNo>,
    /// The key at which the allowance ran out.
    stopped_at: Option<Vec<u8>>,
    pub has_rewritten: bool,
}

impl Repack {
    pub fn new(goal: Goal, pages: u64) -> Self {
        let (picked, stopped_at, has_rewritten) = Default::default();
        Self { goal, allowance: pages * READS_PER_WRITE, picked, stopped_at, has_rewritten }
    }

    /// Replaces `root`, starting at the key `from`. Returns the key to go on at, unless the tree is
    /// done. The new pages are readable on return.
    pub fn tree(
        &mut self,
        root: &mut Root,
        tag: u64,
        from: &[u8],
        output: &mut Output,
    ) -> Result<Option<Vec<u8>>> {
        let top = Place { root, lower: &[], upper: None };
        if !root.is_empty() && self.survey(&top, from, output)? {
            let mut builder = Builder::new(tag, Fill::Full, output);
            self.rebuild(&top, &mut builder, output)?;
            *root = builder.finish(output)?;
            output.flush()?;
            self.picked.clear();
            self.has_rewritten = true;
        }
        Ok(self.stopped_at.take())
    }

    fn pick(&mut self, start: PageNo, pages: u64) {
        self.picked.insert(start);
        self.allowance = self.allowance.saturating_sub(pages * READS_PER_WRITE);
    }

    fn wants(&self, start: PageNo, pages: u64) -> bool {
        match &self.goal {
            Goal::Pack => true,
            Goal::Lower { limit, .. } => start.plus(pages) > *limit,
            Goal::Clear(range) => start < range.end && start.plus(pages) > range.start,
        }
    }

    fn wants_value(&self, blob: Blob, output: &mut Output) -> Result<bool> {
        let (start, pages) = (blob.at.page, blob.pages());
        Ok(self.wants(start, pages)
            && (!matches!(self.goal, Goal::Lower { .. })
                || output.room.space()?.find_lowest(pages, PageNo(0)).start < start))
    }

    /// Whether the page at `place` is to be rewritten, for its own sake or for what is under it.
    fn survey(&mut self, place: &Place<'_>, from: &[u8], output: &mut Output) -> Result<bool> {
        let (at, level) = (place.root.to, place.root.level);
        let packing = matches!(self.goal, Goal::Pack);
        // The last step's last leaf is packed again, as it has room left.
        let before = place.upper.is_some_and(|upper| upper < from || upper == from && !packing);
        let too_old = matches!(self.goal, Goal::Lower { since, .. } if at.birth <= since);
        if before || too_old || self.stopped_at.is_some() {
            return Ok(false);
        }
        if self.allowance == 0 && place.lower >= from {
            self.stopped_at = Some(place.lower.to_vec());
            return Ok(false);
        }
        let mut wanted = self.wants(at.page, 1);
        if level > 0 || !packing {
            let page = output.pager().page(place.root.link(), level, Purpose::Scan)?;
            if !page.lies_within(place.lower, place.upper) {
                return Err(output.pager().misplaced(at));
            }
            if level == 0 {
                wanted |= self.survey_values(&page, from, output)?;
                self.allowance = self.allowance.saturating_sub(1);
            }
            for index in (0..page.len()).filter(|_| level > 0) {
                wanted |= with_child(&page, index, place, |it| self.survey(it, from, output))?;
            }
        }
        if wanted {
            self.pick(at.page, u64::from(place.upper != Some(from)));
        }
        Ok(wanted)
    }

    fn survey_values(&mut self, leaf: &Page, from: &[u8], output: &mut Output) -> Result<bool> {
        let mut wanted = false;
        for (index, body) in leaf.bodies().enumerate() {
            let Some(blob) = body.blob() else { continue };
            if leaf.compare(index, from).is_lt() || !self.wants_value(blob, output)? {
                continue;
            }
            if wanted && self.allowance == 0 {
                self.stopped_at = Some(leaf.key(index).to_vec());
                break;
            }
            self.pick(blob.at.page, blob.pages());
            wanted = true;
        }
        Ok(wanted)
    }

    fn rebuild(&self, place: &Place<'_>, builder: &mut Builder, output: &mut Output) -> Result<()> {
        let page = output.open(place)?;
        if page.is_leaf() {
            builder.start_leaf(place.lower);
            return (0..page.len()).try_for_each(|index| self.entry(&page, index, builder, output));
        }
        for index in 0..page.len() {
            if !self.picked.contains(&page.pointer(index).page)
                && builder.close_below(page.level(), output)?
            {
                builder.push_items(&page, index..index + 1, place.lower, output)?;
            } else {
                with_child(&page, index, place, |child| self.rebuild(child, builder, output))?;
            }
        }
        Ok(())
    }

    fn entry(
        &self,
        leaf: &Page,
        index: usize,
        builder: &mut Builder,
        output: &mut Output,
    ) -> Result<()> {
        let (cell, moved);
        cell = leaf.cell(index);
        let mut body = cell.body;
        if let Some(blob) = body.blob()
            && self.picked.contains(&blob.at.page)
            && self.wants_value(blob, output)?
        {
            let value = output.pager().blob(blob)?;
            moved = outside_body(body.stamp(), output.write_blob(&value)?);
            output.free_blob(blob)?;
            body = Body { kind: body.kind, bytes: &moved };
        }
        builder.push_entry(
            [leaf.prefix(), cell.suffix],
            body,
            leaf.labels(index..index + 1),
            leaf.arrival(index),
            output,
        )
    }
}
