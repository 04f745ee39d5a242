//! Merges ascending writes with an old tree. It opens only the pages that a write falls in, and
//! the neighbour of a page that would otherwise be left too empty. All else is linked as it is.

use std::ops::Range;

use super::builder::{Builder, Fill};
use crate::Result;
use crate::file::walk::{Place, with_child};
use crate::page::{Kind, Page, Root};
use crate::read::lookup;
use crate::write::Output;
use crate::write::spill::Writes;

pub(crate) struct Merge<'a> {
    writes: Writes<'a>,
    output: &'a mut Output,
    builder: Builder,
    /// The tree as the transaction found it.
    committed: &'a Root,
}

impl<'a> Merge<'a> {
    pub fn new(writes: Writes<'a>, output: &'a mut Output, tag: u64, committed: &'a Root) -> Self {
        let builder = Builder::new(tag, Fill::Roomy, output);
        Self { writes, output, builder, committed }
    }

    /// The new root, and how many of the transaction's writes were replaced by later ones.
    pub fn run(mut self, root: &Root) -> Result<(Root, u64)> {
        self.writes.skip_cancelled(self.output)?;
        if self.writes.peek().is_none() {
            return Ok((root.clone(), self.writes.replaced));
        }
        if root.is_empty() {
            self.write_while(|_| true)?;
        } else {
            self.open(&Place { root, lower: &[], upper: None })?;
        }
        Ok((self.builder.finish_over_old(self.output)?, self.writes.replaced))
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
        if let Some(item) = self.writes.peek().filter(|item| item.body.kind != Kind::Erase) {
            item.for_leaf(self.output, |item, output| {
                self.builder.push_entry(
                    [&[], item.key],
                    item.body,
                    item.label,
                    output.number(),
                    output,
                )
            })?;
        }
        self.writes.advance(self.output)
    }
}
