//! Short moves of a cursor, by an entry or a leaf, and telling a long scan from a few of them.

use super::{Cursor, Frame};
use crate::file::Purpose;
use crate::page::{Kind, LABELS_END};
use crate::{EntryRef, PAGE_BYTES, Result};

/// A cursor that has gone from one leaf on to the next this often is taken for a long scan.
pub(super) const SCAN_LEAVES: u64 = 32;

/// About what a short scan reads.
const AHEAD_BYTES: usize = 1280;

impl Cursor {
    /// Steps over the entry after the gap, and lends it.
    #[inline(always)]
    #[allow(clippy::should_implement_trait, reason = "it lends, which `Iterator` cannot")]
    pub fn next(&mut self) -> Result<Option<EntryRef<'_>>> {
        let in_leaf = |frame: &Frame| frame.page.is_leaf() && frame.index < frame.page.len();
        if !self.position.path.last().is_some_and(in_leaf) || !self.process.is_current() {
            self.enter_next_leaf(PAGE_BYTES)?;
        }
        let pager = self.snapshot.pager();
        Ok(self.position.path.last_mut().filter(|frame| frame.index < frame.page.len()).map(
            |frame| {
                frame.index += 1;
                EntryRef::new(pager, &frame.page, frame.index - 1)
            },
        ))
    }

    /// [`next`](Self::next), if that enters no page and gives an entry whose value is in its leaf.
    #[doc(hidden)]
    #[inline(always)]
    pub fn next_in_leaf(&mut self) -> Option<EntryRef<'_>> {
        let frame = self.position.path.last_mut().filter(|_| self.process.is_current())?;
        if !frame.page.is_leaf() || frame.index >= frame.page.len() {
            return None;
        }
        let entry = EntryRef::new(self.snapshot.pager(), &frame.page, frame.index);
        (entry.cell.body.kind == Kind::Inline).then(|| {
            frame.index += 1;
            entry
        })
    }

    /// Says that the next few entries are about to be read, so that their cache misses can overlap.
    #[doc(hidden)]
    pub fn prefetch_entries(&self) {
        let [.., parent, leaf] = &self.position.path[..] else { return };
        if !leaf.page.is_leaf() || !self.process.is_current() {
            return;
        }
        let left = leaf.page.prefetch_cells(leaf.index, AHEAD_BYTES);
        if left > 0
            && parent.index + 1 < parent.page.len()
            && let Some(next) =
                self.snapshot.pager().cache.read().peek(parent.page.pointer(parent.index + 1))
        {
            next.prefetch(0..LABELS_END + left);
        }
    }

    /// Steps back over the entry before the gap, and lends it.
    pub fn prev(&mut self) -> Result<Option<EntryRef<'_>>> {
        self.enter_root()?;
        if self.rank() == 0 {
            return Ok(None);
        }
        let purpose = self.purpose_of_step();
        while let Some(frame) = self.position.path.last_mut() {
            if frame.index == 0 {
                self.position.path.pop();
                continue;
            }
            if frame.page.is_leaf() {
                self.scanned_to = frame.before.all;
                break;
            }
            frame.index -= 1;
            // A failed step down must not move the gap.
            let entered = self.descend_for(purpose);
            if let Some(frame) = self.position.path.last_mut() {
                frame.index = if entered.is_ok() { frame.page.len() } else { frame.index + 1 };
            }
            entered?;
        }
        let pager = self.snapshot.pager();
        Ok(self.position.path.last_mut().map(|frame| {
            frame.index -= 1;
            EntryRef::new(pager, &frame.page, frame.index)
        }))
    }

    /// Steps over the rest of a leaf, but not past `end_rank`, and lends those entries' labels,
    /// concatenated. Empty once `end_rank` or the end of the tree is reached.
    pub fn next_labels(&mut self, end_rank: u64) -> Result<&[u8]> {
        let wanted = end_rank.saturating_sub(self.rank());
        if wanted == 0 {
            return Ok(&[]);
        }
        self.enter_next_leaf(LABELS_END)?;
        Ok(self.position.path.last_mut().map_or(&[], |frame| {
            let start = frame.index;
            frame.index += wanted.min((frame.page.len() - start) as u64) as usize;
            frame.page.labels(start..frame.index)
        }))
    }

    /// Goes down to the leaf of the next entry. If this looks like a scan, it also prefetches the
    /// first `wanted_bytes` of the leaf after that.
    #[inline(never)]
    fn enter_next_leaf(&mut self, wanted_bytes: usize) -> Result<()> {
        let purpose = self.purpose_of_step();
        while self.subtree_ahead()?.is_some() {
            self.descend_for(purpose)?;
        }
        let [.., Frame { page, index, .. }, leaf] = &self.position.path[..] else { return Ok(()) };
        let scanning = self.scanned_to == leaf.before.all;
        self.scanned_to = leaf.before.all + leaf.page.len() as u64;
        if scanning
            && index + 1 < page.len()
            && let Some(next) = self.snapshot.pager().cache.read().peek(page.pointer(index + 1))
        {
            next.prefetch(0..wanted_bytes);
        }
        Ok(())
    }

    /// What the pages that the next step enters are read for.
    fn purpose_of_step(&mut self) -> Purpose {
        let goes_on = self.scanned_to == self.rank();
        self.leaves_scanned += u64::from(goes_on);
        if goes_on && self.leaves_scanned > SCAN_LEAVES { Purpose::Scan } else { Purpose::Lookup }
    }
}
