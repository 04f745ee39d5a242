//! A node of an overlay, and the changes to one. A node that another version shares is copied first.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use arrayvec::ArrayVec;
use prefetch_index::prefetch_index;

use super::Tally;
use crate::log::Write;
use crate::page::long_head;
use crate::{CommitNo, Label};

const FANOUT: usize = 24;

type Array<T> = ArrayVec<T, { FANOUT + 1 }>;

/// The arrays have an element for each child, in key order.
#[derive(Clone, Default)]
pub(super) struct Node {
    /// The start of its first key.
    pub heads: Array<u128>,
    /// The tally up to and with it.
    totals: Array<Tally>,
    /// Its oldest and its latest commit.
    pub ages: Array<(CommitNo, CommitNo)>,
    pub children: Array<Child>,
    /// What its writes do to the tree's label, once someone has asked.
    pub label: OnceLock<Label>,
}

#[derive(Clone)]
pub(super) enum Child {
    Write(Write),
    /// Never empty.
    Node(Arc<Node>),
}

impl Child {
    fn first_key(&self) -> &[u8] {
        match self {
            Self::Write(write) => write.key(),
            Self::Node(node) => node.children[0].first_key(),
        }
    }
}

impl Node {
    /// The tally of the children before `index`.
    #[inline]
    pub fn before(&self, index: usize) -> Tally {
        index.checked_sub(1).map_or(Tally::default(), |index| self.totals[index])
    }

    #[inline]
    pub fn total(&self) -> Tally {
        self.before(self.totals.len())
    }

    pub fn age(&self) -> Option<(CommitNo, CommitNo)> {
        self.ages.iter().copied().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    /// Asks the processor for what a search may read, so that its cache misses overlap.
    #[inline]
    pub fn prefetch(&self) {
        fn all<T>(array: &[T]) {
            (0..FANOUT).step_by(64 / size_of::<T>()).for_each(|at| prefetch_index(array, at));
        }
        all(&self.heads);
        all(&self.totals);
        all(&self.children);
    }

    /// The child that has write `index`, or the end.
    #[inline]
    pub fn child_at(&self, index: usize) -> usize {
        self.totals.partition_point(|total| total.index() <= index)
    }

    /// The child that starts with `key`, or else the first that starts above it.
    #[inline]
    pub fn search(&self, key: &[u8], head: u128) -> Result<usize, usize> {
        let (below, equal) = self.heads.iter().fold((0, 0), |(below, equal), &other| {
            (below + usize::from(other < head), equal + usize::from(other == head))
        });
        let tied =
            self.children[below..below + equal].binary_search_by(|it| it.first_key().cmp(key));
        tied.map(|index| below + index).map_err(|index| below + index)
    }

    #[inline]
    pub fn write(&self, index: usize) -> Option<&Write> {
        if let Child::Write(write) = self.children.get(index)? { Some(write) } else { None }
    }

    fn is_leaf(&self) -> bool {
        !matches!(self.children.first(), Some(Child::Node(_)))
    }

    pub fn add(&mut self, index: usize, child: Child) {
        self.totals.insert(index, self.before(index));
        self.heads.insert(index, 0);
        self.ages.insert(index, Default::default());
        self.children.insert(index, child);
        self.refresh(index);
    }

    fn drop_child(&mut self, index: usize) {
        self.set_tally(index, Tally::default());
        self.totals.remove(index);
        self.heads.remove(index);
        self.ages.remove(index);
        self.children.remove(index);
    }

    /// Takes note of what child `index` now holds.
    fn refresh(&mut self, index: usize) {
        let (head, tally, age) = match &self.children[index] {
            Child::Write(it) => {
                (long_head(it.key()), Tally::of(it.get()), (it.commit(), it.commit()))
            }
            Child::Node(node) => (node.heads[0], node.total(), node.age().unwrap_or_default()),
        };
        (self.heads[index], self.ages[index]) = (head, age);
        self.set_tally(index, tally);
    }

    fn set_tally(&mut self, index: usize, tally: Tally) {
        let change = self.before(index) + tally - self.totals[index];
        self.totals[index..].iter_mut().for_each(|total| *total = *total + change);
        self.label.take();
    }

    /// Adds a write, or replaces the one to its key. Returns the upper half if the node has split.
    pub fn insert(&mut self, write: Write, head: u128) -> Option<Self> {
        let found = self.search(write.key(), head);
        let index =
            found.unwrap_or_else(|above| above.saturating_sub(usize::from(!self.is_leaf())));
        match (self.children.get_mut(index), found) {
            (Some(Child::Node(child)), _) => {
                let upper = Arc::make_mut(child).insert(write, head);
                self.refresh(index);
                self.add(index + 1, Child::Node(Arc::new(upper?)));
            }
            (Some(old), Ok(_)) => {
                *old = Child::Write(write);
                self.refresh(index);
            }
            _ => self.add(index, Child::Write(write)),
        }
        (self.children.len() > FANOUT).then(|| self.split_off(FANOUT / 2))
    }

    fn split_off(&mut self, index: usize) -> Self {
        let before = self.before(index);
        Self {
            heads: self.heads.drain(index..).collect(),
            totals: self.totals.drain(index..).map(|total| total - before).collect(),
            ages: self.ages.drain(index..).collect(),
            children: self.children.drain(index..).collect(),
            label: OnceLock::new(),
        }
    }

    /// Removes these writes, which must be some. No nodes are joined: the rest will soon go too.
    pub fn remove(&mut self, writes: Range<usize>) {
        for index in (self.child_at(writes.start)..=self.child_at(writes.end - 1)).rev() {
            let (start, end) = (self.before(index).index(), self.before(index + 1).index());
            match &mut self.children[index] {
                Child::Node(child) if start < writes.start || writes.end < end => {
                    let inside = writes.start.saturating_sub(start)..writes.end.min(end) - start;
                    Arc::make_mut(child).remove(inside);
                    self.refresh(index);
                }
                _ => self.drop_child(index),
            }
        }
    }
}
