//! Merges ascending writes with an old tree. It opens only the pages that a write falls in, and
//! the neighbour of a page that would otherwise be left too empty. All else is linked as it is.

use std::ops::Range;

use super::builder::{Builder, Fill};
use crate::file::walk::{Place, with_child};
use crate::log::Overlay;
use crate::page::{Kind, Page, Root};
use crate::read::lookup;
use crate::write::Output;
use crate::write::spill::Writes;
use crate::{Bytes, CommitNo, Result};

pub(crate) struct Merge<'a> {
    writes: Writes<'a>,
    output: &'a mut Output,
    builder: Builder,
    /// The tree as the transaction found it.
    committed: &'a Root,
    log: Option<&'a Overlay>,
    arrivals: &'a [CommitNo],
    unlogged: Vec<Bytes>,
}

pub(crate) struct Merged {
    pub root: Root,
    /// How many of the transaction's writes were replaced by later ones.
    pub replaced: u64,
    /// The keys of the logged writes that it has replaced.
    pub unlogged: Vec<Bytes>,
}

impl<'a> Merge<'a> {
    pub fn new(writes: Writes<'a>, output: &'a mut Output, tag: u64, committed: &'a Root) -> Self {
        let builder = Builder::new(tag, Fill::Roomy, output);
        Self { writes, output, builder, committed, log: None, arrivals: &[], unlogged: Vec::new() }
    }

    /// Gives it the `log` that lies over the tree, or else the commits that logged the writes.
    pub fn under(self, log: Option<&'a Overlay>, arrivals: &'a [CommitNo]) -> Self {
        Self { log, arrivals, ..self }
    }

    pub fn run(mut self, root: &Root) -> Result<Merged> {
        self.writes.skip_cancelled(self.output)?;
        let mut root = root.clone();
        if self.writes.peek().is_some() {
            if root.is_empty() {
                self.write_while(|_| true)?;
            } else {
                self.open(&Place { root: &root, lower: &[], upper: None })?;
            }
            root = self.builder.finish_over_old(self.output)?;
        }
        Ok(Merged { root, replaced: self.writes.replaced, unlogged: self.unlogged })
    }

    /// Frees the page at `place`, and gives its contents and their writes to the builder.
    fn open(&mut self, place: &Place<'_>) -> Result<()> {
        let page = self.output.open(place)?;
        if !page.is_leaf() {
            return self.merge_branch(&page, place);
        }
        self.merge_leaf(&page, place)?;
        self.builder.spread_if_outgrown(page.len());
        Ok(())
    }

    fn next_key_below(&self, upper: Option<&[u8]>) -> Option<&[u8]> {
        self.writes.peek().map(|item| item.key).filter(|&key| upper.is_none_or(|upper| key < upper))
    }

    fn merge_branch(&mut self, page: &Page, place: &Place<'_>) -> Result<()> {
        let mut index = 0;
        while index < page.len() {
            let written =
                self.next_key_below(place.upper).map_or(page.len(), |key| page.child_for(key));
            if index < written && self.builder.close_below(page.level(), self.output)? {
                self.builder.push_items(page, index..written, place.lower, self.output)?;
                index = written;
            } else {
                with_child(page, index, place, |child| self.open(child))?;
                index += 1;
            }
        }
        Ok(())
    }

    fn merge_leaf(&mut self, page: &Page, place: &Place<'_>) -> Result<()> {
        self.builder.start_leaf(place.lower);
        let mut kept = 0;
        while let Some(key) = self.next_key_below(place.upper) {
            let found = page.search(key);
            let before = found.unwrap_or_else(|above| above);
            if found.is_ok() && place.root.to.birth == self.output.number() {
                self.writes.replaced += u64::from(self.was_written(page, before, key)?);
            }
            self.keep(page, kept..before)?;
            kept = before;
            if found.is_ok() {
                self.output.free_value(page.cell(before).body)?;
                kept += 1;
            }
            if kept == page.len() {
                return self.write_while(|key| place.upper.is_none_or(|upper| key < upper));
            }
            self.write_one()?;
        }
        self.keep(page, kept..page.len())
    }

    /// Whether this entry, in a leaf of this transaction, is not the committed one.
    fn was_written(&self, page: &Page, index: usize, key: &[u8]) -> Result<bool> {
        let body = page.cell(index).body;
        let same = lookup(self.output.pager(), self.committed, key, |old| {
            old.cell.body.bytes == body.bytes
        })?;
        Ok(same != Some(true))
    }

    fn keep(&mut self, page: &Page, items: Range<usize>) -> Result<()> {
        self.builder.push_items(page, items, &[], self.output)
    }

    fn write_while(&mut self, wanted: impl Fn(&[u8]) -> bool) -> Result<()> {
        while self.writes.peek().is_some_and(|item| wanted(item.key)) {
            self.write_one()?;
        }
        Ok(())
    }

    #[inline]
    fn write_one(&mut self) -> Result<()> {
        if let Some((log, item)) = self.log.zip(self.writes.peek()) {
            self.unlogged.extend(log.find(item.key).map(|_| item.key.into()));
        }
        if let Some(item) = self.writes.peek().filter(|item| item.body.kind != Kind::Erase) {
            let arrival = self.arrivals.get(self.writes.index()).copied();
            item.for_leaf(self.output, |item, output| {
                self.builder.push_entry(
                    [&[], item.key],
                    item.body,
                    item.label,
                    arrival.unwrap_or(output.number()),
                    output,
                )
            })?;
        }
        self.writes.advance(self.output)
    }
}
