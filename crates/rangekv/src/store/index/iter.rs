//! Scans of an index: its stored and unsaved entries in one order, each leading to its record.

use std::cmp::Ordering;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;
use std::sync::Arc;

use rangekv_tree::Bytes;

use super::definition::Definition;
use super::layout;
use super::state::State;
use crate::error::{Error, Result};
use crate::store::iter::Iter;
use crate::store::view::View;

/// A scan of an [`Index`](crate::Index), which also runs backwards. It yields the key and value of
/// each record, in the order of index keys and then of keys, all as of one commit. It ends after an
/// error.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct IndexIter(Option<Result<Box<Scan>>>);

struct Scan {
    index: Arc<Definition>,
    state: State,
    wanted: Range<Vec<u8>>,
    stored: Option<Iter<'static>>,
    /// The stored entries that were read and not yet used, at the back and at the front.
    peeked: [Option<(Bytes, Bytes)>; 2],
    /// What is left of the unsaved entries.
    unsaved: Range<usize>,
}

impl IndexIter {
    /// Scans the entries in `wanted`.
    pub(super) fn new(index: &Arc<Definition>, state: State, wanted: Range<Vec<u8>>) -> Self {
        let keys = layout::stored_range(&wanted.start, &wanted.end);
        let rank = |bound: &[u8]| state.unsaved.partition_point(|(key, _)| &key[..] < bound);
        let unsaved = rank(&keys.start)..rank(&keys.end);
        let stored = state.entries().map(|entries| View::new(entries.clone()).range(keys));
        let (index, peeked) = (index.clone(), [None, None]);
        Self(Some(Ok(Box::new(Scan { index, state, wanted, stored, peeked, unsaved }))))
    }

    pub(crate) fn failed(error: Error) -> Self {
        Self(Some(Err(error)))
    }

    /// Yields the records' keys alone, and so reads no record.
    pub fn keys(self) -> impl DoubleEndedIterator<Item = Result<Bytes>> {
        Keys(self)
    }

    fn step<T>(&mut self, read: impl FnOnce(&mut Scan) -> Result<Option<T>>) -> Option<Result<T>> {
        let step = self.0.take()?.and_then(|mut scan| Ok((read(&mut scan)?, scan)));
        step.map(|(item, scan)| item.inspect(|_| self.0 = Some(Ok(scan)))).transpose()
    }
}

impl Scan {
    fn record(&mut self, forward: bool) -> Result<Option<(Bytes, Bytes)>> {
        let Some(key) = self.key(forward)? else { return Ok(None) };
        let value = View::new(self.state.source.clone()).get(&key)?;
        Ok(Some((key, value.ok_or_else(|| self.wrong())?)))
    }

    fn key(&mut self, forward: bool) -> Result<Option<Bytes>> {
        while let Some((key, value)) = self.entry(forward)? {
            let entry = value.map(|value| layout::join_entry(&key, &value));
            if let Some(entry) = entry.filter(|entry| self.wanted.contains(entry)) {
                return Ok(Some(layout::record_key(&entry).ok_or_else(|| self.wrong())?.into()));
            }
        }
        Ok(None)
    }

    /// The nearer of the next stored and the next unsaved entry. Of two equal ones, the unsaved.
    fn entry(&mut self, forward: bool) -> Result<Option<(Bytes, Option<Bytes>)>> {
        let side = usize::from(forward);
        if self.peeked[side].is_none() {
            let next = self.stored.as_mut().and_then(|stored| from_end(stored, forward));
            self.peeked[side] = next.transpose()?.or_else(|| self.peeked[1 - side].take());
        }
        let unsaved =
            from_end(&mut self.unsaved.clone(), forward).map(|at| &self.state.unsaved[at]);
        let order = match (&self.peeked[side], unsaved) {
            (Some((stored, _)), Some((unsaved, _))) if forward => stored.cmp(unsaved),
            (Some((stored, _)), Some((unsaved, _))) => unsaved.cmp(stored),
            (_, None) => Ordering::Less,
            (None, _) => Ordering::Greater,
        };
        let stored = self.peeked[side].take_if(|_| order.is_le());
        if order.is_lt() {
            return Ok(stored.map(|(key, value)| (key, Some(value))));
        }
        from_end(&mut self.unsaved, forward);
        Ok(unsaved.cloned())
    }

    fn wrong(&self) -> Error {
        Error::IndexWrong { tree: self.index.tree.clone(), name: self.index.name.clone() }
    }
}

fn from_end<I: DoubleEndedIterator>(items: &mut I, forward: bool) -> Option<I::Item> {
    if forward { items.next() } else { items.next_back() }
}

impl Iterator for IndexIter {
    type Item = Result<(Bytes, Bytes)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.step(|scan| scan.record(true))
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl DoubleEndedIterator for IndexIter {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step(|scan| scan.record(false))
    }
}

impl FusedIterator for IndexIter {}

struct Keys(IndexIter);

impl Iterator for Keys {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.step(|scan| scan.key(true))
    }
}

impl DoubleEndedIterator for Keys {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.0.step(|scan| scan.key(false))
    }
}

impl fmt::Debug for IndexIter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("IndexIter").finish_non_exhaustive()
    }
}
