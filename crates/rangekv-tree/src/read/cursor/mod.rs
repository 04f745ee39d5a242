//! A position in a tree that keeps its path, which stands in for the paper's parent pointers.
//!
//! The last frame's index is a gap between that page's items. Each frame above it has the index of
//! the child that the path goes through. The path may end at a branch: a page is entered only when
//! a move ends inside it, so ranges that end on page boundaries are answered without their leaves.
//!
//! Here are the path and the steps by an entry or a leaf, which also notice a long scan.
//! The searches by key and by rank are in `moves`, and `merged` lays the log over it all.

mod merged;
mod moves;

pub use merged::Cursor;
pub(crate) use moves::first_gap;

use crate::file::Purpose;
use crate::label::Counts;
use crate::page::{Kind, LABELS_END, Link, PageRef, Pointer, Root, separator};
use crate::platform::Process;
use crate::{Bytes, EntryRef, PAGE_BYTES, Result, Snapshot};

/// A cursor that has gone from one leaf on to the next this often is taken for a long scan.
const SCAN_LEAVES: u64 = 32;

/// About what a short scan reads.
const AHEAD_BYTES: usize = 1280;

/// A gap between two entries of a tree's pages. Its methods are those of [`Cursor`].
#[derive(Clone)]
pub(crate) struct PageCursor {
    snapshot: Snapshot,
    /// The file's, kept where each step finds it at once.
    process: Process,
    root: Root,
    position: Position,
    marked: Position,
    /// The furthest path that was left by rewinding, kept so that its pages are not entered again.
    ahead: Position,
    /// The rank at the far end of the last leaf that was stepped into.
    scanned_to: u64,
    /// How often a step went on from there.
    leaves_scanned: u64,
    /// Whether it has summarised a range.
    summarises: bool,
    visits: PageVisits,
}

/// How often a cursor has fetched a page, from the cache or from the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PageVisits {
    /// Fetches of branch pages.
    pub branches: u64,
    /// Fetches of leaves.
    pub leaves: u64,
}

#[derive(Clone, Default)]
struct Position {
    path: Vec<Frame>,
    /// While the root has not been entered: whether the gap is after it.
    past_root: bool,
}

#[derive(Clone)]
struct Frame {
    page: PageRef,
    index: usize,
    /// The tree's entries before this page.
    before: Counts,
}

impl Frame {
    #[inline]
    fn rank(&self) -> u64 {
        self.before.all + self.page.rank_of(self.index)
    }

    #[inline]
    fn counts(&self) -> Counts {
        self.before + self.page.counts_before(self.index)
    }
}

impl Position {
    /// Like `clone_from`, but touches no reference count where the paths agree.
    fn copy_from(&mut self, other: &Self) {
        let pairs = self.path.iter_mut().zip(&other.path);
        let same = pairs.take_while(|(mine, theirs)| mine.page.is(&theirs.page));
        let kept = same
            .map(|(mine, theirs)| (mine.index, mine.before) = (theirs.index, theirs.before))
            .count();
        self.path.truncate(kept);
        self.path.extend_from_slice(&other.path[kept..]);
        self.past_root = other.past_root;
    }
}

impl PageCursor {
    pub(crate) fn new(snapshot: Snapshot, root: Root) -> Self {
        let (position, marked, ahead, visits) = Default::default();
        let process = snapshot.pager().file.process;
        Self {
            snapshot,
            process,
            root,
            position,
            marked,
            ahead,
            scanned_to: u64::MAX,
            leaves_scanned: 0,
            summarises: false,
            visits,
        }
    }

    /// The number of entries before the gap.
    #[inline]
    pub fn rank(&self) -> u64 {
        self.position.path.last().map_or_else(|| self.counts().all, Frame::rank)
    }

    #[inline]
    fn counts(&self) -> Counts {
        match self.position.path.last() {
            Some(frame) => frame.counts(),
            None if self.position.past_root => self.root.link().counts,
            None => Counts::default(),
        }
    }

    /// How many pages this cursor has entered.
    pub fn pages_entered(&self) -> PageVisits {
        self.visits
    }

    /// Remembers the gap for [`rewind`](Self::rewind).
    pub fn mark(&mut self) {
        self.marked.copy_from(&self.position);
    }

    /// Goes back to the last [`mark`](Self::mark), or to the start. Moving forward again finds the
    /// pages around the gap that it left still entered.
    pub fn rewind(&mut self) {
        if self.ahead.path.last().is_none_or(|frame| frame.rank() <= self.rank()) {
            std::mem::swap(&mut self.ahead, &mut self.position);
        }
        self.position.copy_from(&self.marked);
    }

    /// A short key that is above every entry before the gap, and above none after it.
    /// `None` at the end of the tree. Enters no page.
    pub fn bound(&self) -> Result<Option<Bytes>> {
        if self.rank() == self.root.summary.count {
            return Ok(None);
        }
        // At either end of a page, the gap is also one between its parent's children.
        let mut past_child = false;
        for Frame { page, index, .. } in self.position.path.iter().rev() {
            let index = index + usize::from(past_child);
            past_child = index == page.len();
            if index == 0 || past_child {
                continue;
            }
            let above = page.cell(index).suffix;
            let suffix =
                if page.is_leaf() { separator(page.cell(index - 1).suffix, above) } else { above };
            return Ok(Some(Bytes::concat(page.prefix(), suffix)));
        }
        Ok(Some(Bytes::default()))
    }

    /// Steps over the entry after the gap, and lends it.
    #[inline(always)]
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

    /// Leaves the pages that lie before the gap. Returns the level and pointer of the subtree that
    /// comes next, or `None` if an entry or the end of the tree does.
    pub(crate) fn subtree_ahead(&mut self) -> Result<Option<(u8, Pointer)>> {
        self.enter_root()?;
        let path = &mut self.position.path;
        while let [.., parent, last] = &mut path[..]
            && last.index == last.page.len()
        {
            parent.index += 1;
            path.pop();
        }
        let branch =
            path.last().filter(|frame| !frame.page.is_leaf() && frame.index < frame.page.len());
        Ok(branch.map(|frame| (frame.page.level() - 1, frame.page.pointer(frame.index))))
    }

    /// The entry that comes next, once [`subtree_ahead`](Self::subtree_ahead) has said `None`.
    pub(crate) fn entry_ahead(&self) -> Option<EntryRef<'_>> {
        let frame = self.position.path.last().filter(|frame| frame.index < frame.page.len())?;
        Some(EntryRef::new(self.snapshot.pager(), &frame.page, frame.index))
    }

    /// Steps over the subtree or entry that comes next.
    pub(crate) fn skip_item(&mut self) {
        if let Some(frame) = self.position.path.last_mut() {
            frame.index += 1;
        }
    }

    /// Enters the subtree that comes next. The gap stays where it is.
    pub(crate) fn descend(&mut self) -> Result<()> {
        self.descend_for(Purpose::Lookup)
    }

    fn descend_for(&mut self, purpose: Purpose) -> Result<()> {
        let Some(parent) = self.position.path.last() else { return Ok(()) };
        let (link, level, before) =
            (parent.page.link(parent.index), parent.page.level() - 1, parent.counts());
        self.enter(link, level, before, purpose)
    }

    #[inline]
    fn enter_root(&mut self) -> Result<()> {
        if !self.process.is_current() {
            return self.snapshot.pager().file.check_process();
        }
        if self.position.path.is_empty() && !self.root.is_empty() {
            self.enter(self.root.link(), self.root.level, Counts::default(), Purpose::Lookup)?;
            if let ([root], true) = (&mut self.position.path[..], self.position.past_root) {
                root.index = root.page.len();
            }
        }
        Ok(())
    }

    fn enter(&mut self, link: Link, level: u8, before: Counts, purpose: Purpose) -> Result<()> {
        // A depth and a rank name a page.
        let page = match self
            .ahead
            .path
            .get(self.position.path.len())
            .filter(|frame| frame.before == before)
        {
            Some(frame) => frame.page.clone(),
            None => {
                *if level == 0 { &mut self.visits.leaves } else { &mut self.visits.branches } += 1;
                // A diff stops in thousands of leaves, and seldom twice in the same.
                let in_passing = level == 0 && self.summarises && self.visits.leaves > SCAN_LEAVES;
                let purpose = if in_passing { Purpose::Scan } else { purpose };
                self.snapshot.pager().page(link, level, purpose)?
            }
        };
        self.position.path.push(Frame { page, index: 0, before });
        Ok(())
    }
}
