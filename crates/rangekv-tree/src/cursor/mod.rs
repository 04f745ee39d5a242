//! A position in a tree that keeps its path, which stands in for the paper's parent pointers.
//!
//! The last frame's index is a gap between that page's items. Each frame above it has the index of
//! the child that the path goes through. The path may end at a branch: a page is entered only when
//! a move ends inside it, so ranges that end on page boundaries are answered without their leaves.

mod moves;
mod steps;

pub(crate) use moves::first_gap;

use std::fmt;

use crate::file::Purpose;
use crate::label::Counts;
use crate::page::{Link, PageRef, Pointer, Root, separator};
use crate::platform::Process;
use crate::{Bytes, EntryRef, Result, Snapshot};
use steps::SCAN_LEAVES;

/// A gap between two entries of a [`Tree`](crate::Tree), or at one of its ends.
///
/// Each move reuses what it can of the path from the root, so any sequence of forward moves enters
/// each page at most once.
#[derive(Clone)]
pub struct Cursor {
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

impl Cursor {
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

    /// The number of live entries before the gap.
    pub fn live_rank(&self) -> u64 {
        self.counts().live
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

impl fmt::Debug for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").field("rank", &self.rank()).finish_non_exhaustive()
    }
}
