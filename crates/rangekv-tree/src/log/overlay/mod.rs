//! The last logged write to each key of one tree, in key order.
//!
//! It is a B-tree in memory whose versions share their nodes, so each snapshot has the log as of its
//! own commit. Like the pages, the nodes carry counts and labels: here, what the writes change of them.

mod node;

use std::ops::{Add, Range, Sub};
use std::sync::Arc;

use self::node::{Child, Node};
use super::filter::Filter;
use super::write::{Write, WriteRef};
use crate::file::Pager;
use crate::label::Counts;
use crate::page::long_head;
use crate::{CommitNo, Label, Summary};

/// Hidden values are counted in units of so many bytes, so that their sum fits.
const HIDDEN_UNIT: usize = 64;

/// A number of writes, and what they add to the counts of the pages under them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tally {
    writes: i32,
    key_bytes: i32,
    /// In units of [`HIDDEN_UNIT`].
    hidden: i32,
    all: i32,
    live: i32,
}

impl Tally {
    #[inline]
    pub fn of(write: WriteRef<'_>) -> Self {
        Self {
            writes: 1,
            key_bytes: write.key.len() as i32,
            hidden: (write.hidden_bytes / HIDDEN_UNIT) as i32,
            all: i32::from(write.is_entry()) - i32::from(write.hidden.is_some()),
            live: i32::from(write.body.kind.is_live())
                - i32::from(write.hidden.is_some_and(|(live, _)| live)),
        }
    }

    #[inline]
    fn zip(self, other: Self, join: impl Fn(i32, i32) -> i32) -> Self {
        Self {
            writes: join(self.writes, other.writes),
            key_bytes: join(self.key_bytes, other.key_bytes),
            hidden: join(self.hidden, other.hidden),
            all: join(self.all, other.all),
            live: join(self.live, other.live),
        }
    }

    /// The index of the write that comes after these.
    #[inline]
    pub fn index(self) -> usize {
        self.writes as usize
    }

    #[inline]
    pub fn added_to(self, pages: Counts) -> Counts {
        Counts {
            all: pages.all.saturating_add_signed(self.all.into()),
            live: pages.live.saturating_add_signed(self.live.into()),
        }
    }
}

impl Add for Tally {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        self.zip(other, i32::wrapping_add)
    }
}

impl Sub for Tally {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        self.zip(other, i32::wrapping_sub)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Overlay {
    root: Arc<Node>,
    filter: Filter,
}

impl Overlay {
    #[inline]
    pub fn total(&self) -> Tally {
        self.root.total()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.total().index()
    }

    pub(super) fn hidden_bytes(&self) -> u64 {
        u64::from(self.total().hidden.cast_unsigned()) * HIDDEN_UNIT as u64
    }

    pub(super) fn key_bytes(&self) -> usize {
        self.total().key_bytes as usize
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<&Write> {
        if self.filter.may_hold(key) { self.search(key).1 } else { None }
    }

    /// The tally of the writes to keys below `key`.
    pub fn seek(&self, key: &[u8]) -> Tally {
        self.search(key).0
    }

    /// [`seek`](Self::seek), for a caller that will soon read the next writes.
    pub fn seek_to_read(&self, key: &[u8]) -> Tally {
        let passed = self.seek(key);
        let (_, leaf, index) = self.leaf_of(passed.index());
        (index..index + 2).filter_map(|index| leaf.write(index)).for_each(Write::prefetch);
        passed
    }

    /// The same for the keys below a bound, or for all.
    pub fn below(&self, bound: Option<&[u8]>) -> Tally {
        bound.map_or(self.total(), |key| self.seek(key))
    }

    /// The indices of the writes to the keys of a range.
    pub fn between(&self, from: &[u8], to: Option<&[u8]>) -> Range<usize> {
        self.seek(from).index()..self.below(to).index()
    }

    fn search(&self, key: &[u8]) -> (Tally, Option<&Write>) {
        let (mut node, mut before, head) = (&*self.root, Tally::default(), long_head(key));
        loop {
            node.prefetch();
            let found = node.search(key, head);
            let index = found.unwrap_or_else(|above| above.saturating_sub(1));
            match (node.children.get(index), found) {
                (Some(Child::Node(child)), _) => {
                    (node, before) = (child, before + node.before(index))
                }
                (Some(Child::Write(it)), Ok(_)) => return (before + node.before(index), Some(it)),
                (_, Ok(above) | Err(above)) => return (before + node.before(above), None),
            }
        }
    }

    /// Write `index`, and the tally of those before it.
    pub fn select(&self, index: usize) -> (Tally, Option<&Write>) {
        let (before, leaf, index) = self.leaf_of(index);
        (before, leaf.write(index))
    }

    /// Write `index` and a start of its key, which is known without touching its memory.
    #[inline]
    pub fn peek(&self, index: usize) -> Option<(&Write, [u8; 16])> {
        let (_, leaf, index) = self.leaf_of(index);
        Some((leaf.write(index)?, leaf.heads[index].to_be_bytes()))
    }

    /// The tally before write `index`, its leaf, and its place in that.
    #[inline]
    fn leaf_of(&self, index: usize) -> (Tally, &Node, usize) {
        let (mut node, mut before) = (&*self.root, Tally::default());
        loop {
            let child = node.child_at(index - before.index());
            before = before + node.before(child);
            match node.children.get(child) {
                Some(Child::Node(child)) => node = child,
                _ => return (before, node, child),
            }
        }
    }

    #[inline]
    pub fn at(&self, index: usize) -> Option<&Write> {
        self.select(index).1
    }

    /// Shows `visit` these writes, in key order.
    pub fn each<'a>(&'a self, writes: Range<usize>, mut visit: impl FnMut(&'a Write)) {
        cover(&self.root, writes, &mut |child| match child {
            Child::Write(write) => (visit(write), true).1,
            Child::Node(_) => false,
        });
    }

    /// The first write from `index` on that was made after `commit`.
    pub fn first_after(&self, commit: CommitNo, index: usize) -> Option<usize> {
        first(&self.root, index, &|(_, latest)| latest > commit)
    }

    /// The first write that was made no later than `commit`.
    pub fn first_until(&self, commit: CommitNo) -> Option<usize> {
        first(&self.root, 0, &|(oldest, _)| oldest <= commit)
    }

    pub fn oldest(&self) -> Option<&Write> {
        self.at(self.first_until(self.root.age()?.0)?)
    }

    /// Changes `label`, which is that of the pages under these writes, by what they do to it.
    pub fn relabel(&self, writes: Range<usize>, pager: &Pager, label: &mut Label) {
        if writes.len() == self.len() {
            return pager.monoid.fold(label, label_of(&self.root, pager));
        }
        relabel(&self.root, writes, pager, label);
    }

    /// The summary of a range with the writes in it, given that of its `pages`.
    pub fn summary(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        pager: &Pager,
        pages: &Summary,
    ) -> Summary {
        let (start, end, mut label) = (self.seek(from), self.below(to), pages.label.clone());
        self.relabel(start.index()..end.index(), pager, &mut label);
        Summary::new(label, (end - start).added_to(Counts { all: pages.count, live: pages.live }))
    }

    /// How many writes from `index` on are known to be those of `other` from `its_index` on.
    pub fn shared_with(&self, index: usize, other: &Self, its_index: usize) -> usize {
        let theirs: smallvec::SmallVec<[_; 8]> = other.nodes_starting_at(its_index).collect();
        let mut ours = self.nodes_starting_at(index);
        let shared = ours.find(|node| theirs.iter().any(|other| std::ptr::eq(*node, *other)));
        shared.map_or(0, |node| node.total().index())
    }

    /// The largest first.
    fn nodes_starting_at(&self, index: usize) -> impl Iterator<Item = &Node> {
        let path = std::iter::successors(Some((&*self.root, index)), |&(node, index)| {
            let child = node.child_at(index);
            let Child::Node(next) = node.children.get(child)? else { return None };
            Some((&**next, index - node.before(child).index()))
        });
        path.filter(|(_, index)| *index == 0).map(|(node, _)| node)
    }

    pub(super) fn has_room_for(&self, writes: usize) -> bool {
        self.filter.has_room_for(writes)
    }

    pub(super) fn insert(&mut self, write: Write) {
        if !self.has_room_for(1) {
            let mut filter = Filter::for_keys(self.len());
            self.each(0..self.len(), |write| filter.add(write.key()));
            self.filter = filter;
        }
        self.filter.add(write.key());
        let head = long_head(write.key());
        if let Some(upper) = Arc::make_mut(&mut self.root).insert(write, head) {
            let mut root = Node::default();
            root.add(0, Child::Node(Arc::clone(&self.root)));
            root.add(1, Child::Node(Arc::new(upper)));
            self.root = Arc::new(root);
        }
    }

    /// Removes the writes from key `first` to key `last`, both included.
    pub fn remove(&mut self, first: &[u8], last: &[u8]) {
        let (before_last, found) = self.search(last);
        let start = if first == last { before_last } else { self.seek(first) };
        let writes = start.index()..before_last.index() + usize::from(found.is_some());
        if !writes.is_empty() {
            Arc::make_mut(&mut self.root).remove(writes);
        }
        while let [Child::Node(only)] = &self.root.children[..] {
            self.root = Arc::clone(only);
        }
    }
}

/// Offers `take` the largest children that lie within `writes`, and opens those that it declines.
fn cover<'a>(node: &'a Node, writes: Range<usize>, take: &mut impl FnMut(&'a Child) -> bool) {
    for (index, child) in node.children.iter().enumerate().skip(node.child_at(writes.start)) {
        let (start, end) = (node.before(index).index(), node.before(index + 1).index());
        if start.max(writes.start) >= writes.end {
            return;
        }
        let is_taken = writes.start <= start && end <= writes.end && take(child);
        if let (Child::Node(child), false) = (child, is_taken) {
            cover(child, writes.start.saturating_sub(start)..writes.end - start, take);
        }
    }
}

fn label_of<'a>(node: &'a Node, pager: &Pager) -> &'a Label {
    node.label.get_or_init(|| {
        let mut label = pager.identity.clone();
        relabel(node, 0..node.total().index(), pager, &mut label);
        label
    })
}

/// The labels commute here, so what is added and what is taken away are each folded at once.
fn relabel(node: &Node, writes: Range<usize>, pager: &Pager, label: &mut Label) {
    let [mut added, mut hidden] = [(); 2].map(|()| smallvec::SmallVec::<[u8; 1024]>::new());
    cover(node, writes, &mut |child| {
        match child {
            Child::Write(write) => {
                let write = write.get();
                added.extend_from_slice(if write.is_entry() { write.label } else { &[] });
                hidden.extend_from_slice(write.hidden.map_or(&[], |(_, label)| label));
            }
            Child::Node(node) => added.extend_from_slice(label_of(node, pager)),
        }
        true
    });
    if !hidden.is_empty() {
        let mut sum = pager.identity.clone();
        pager.monoid.fold(&mut sum, &hidden);
        pager.monoid.invert(&mut sum);
        added.extend_from_slice(&sum);
    }
    if !added.is_empty() {
        pager.monoid.fold(label, &added);
    }
}

/// The first write from `from` on whose age is `wanted`. So must that of each node above it be.
fn first(
    node: &Node,
    from: usize,
    wanted: &impl Fn((CommitNo, CommitNo)) -> bool,
) -> Option<usize> {
    let children = node.child_at(from)..node.children.len();
    children.filter(|&index| wanted(node.ages[index])).find_map(|index| {
        let start = node.before(index).index();
        match &node.children[index] {
            Child::Write(_) => Some(start),
            Child::Node(child) => Some(start + first(child, from.saturating_sub(start), wanted)?),
        }
    })
}
