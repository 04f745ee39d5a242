//! Reading one tree in one state. Snapshots, transactions and trees all read through this.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Bound;

use rangekv_tree::Bytes;

use super::iter::{Item, Iter};
use super::range::{KeyRange, Prefix};
use crate::error::Result;
use crate::record::{Fingerprint, Policy, Record, Version};
use crate::shown::shown;

/// One tree in one unchanging state: that of a [`Snapshot`](crate::Snapshot), or that of a
/// transaction [between two writes](crate::Writer::view).
///
/// Only [`get_record`](Self::get_record), [`records`](Self::records), fingerprints and summaries
/// see tombstones. Counts, ranks and fingerprints take time logarithmic in the tree's size.
#[derive(Clone)]
pub struct View<'a> {
    tree: rangekv_tree::Tree,
    marker: PhantomData<&'a ()>,
}

/// What a range holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The number of live records.
    pub records: u64,
    /// The number of tombstones.
    pub tombstones: u64,
    /// The fingerprint of both.
    pub fingerprint: Fingerprint,
}

impl<'a> View<'a> {
    pub(crate) fn new(tree: rangekv_tree::Tree) -> Self {
        Self { tree, marker: PhantomData }
    }

    pub(super) fn scan<T: Item>(&self, range: impl KeyRange) -> Iter<'a, T> {
        Iter::new(&self.tree, &range.span())
    }

    /// The value of `key`.
    #[inline]
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let value = self.tree.get(key.as_ref())?.and_then(|stored| stored.value);
        value.map(|value| shown(self.tree.note(), key.as_ref(), value)).transpose()
    }

    /// The record of `key` with its version, even if it is a tombstone.
    pub fn get_record(&self, key: impl AsRef<[u8]>) -> Result<Option<Record>> {
        let key = key.as_ref();
        let Some(stored) = self.tree.get(key)? else { return Ok(None) };
        let value = stored.value.map(|value| shown(self.tree.note(), key, value)).transpose()?;
        Ok(Some(Record { key: key.into(), version: Version::from_micros(stored.stamp), value }))
    }

    /// Whether `key` has a value. It does not read the value.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.tree.stamp(key.as_ref())?.is_some_and(|(_, live)| live))
    }

    /// Scans all keys and values.
    pub fn iter(&self) -> Iter<'a> {
        self.range(..)
    }

    /// Scans the keys and values in `range`.
    pub fn range(&self, range: impl KeyRange) -> Iter<'a> {
        Iter::new(&self.tree, &range.span())
    }

    /// Scans the keys that start with `prefix`, and their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Iter<'a> {
        self.range(Prefix(prefix))
    }

    /// Scans the records in `range` with their versions, tombstones included.
    pub fn records(&self, range: impl KeyRange) -> Iter<'a, Record> {
        Iter::new(&self.tree, &range.span())
    }

    /// The lowest key and its value.
    pub fn first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.select(0)
    }

    /// The highest key and its value.
    pub fn last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.select(self.len().saturating_sub(1))
    }

    /// The highest key below `key`, and its value.
    pub fn get_lt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.range(..key).next_back().transpose()
    }

    /// The lowest key above `key`, and its value.
    pub fn get_gt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.range((Bound::Excluded(key), Bound::Unbounded)).next().transpose()
    }

    /// The number of keys.
    pub fn len(&self) -> u64 {
        self.tree.counts().live
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of keys in `range`.
    pub fn count(&self, range: impl KeyRange) -> Result<u64> {
        // Ranks fold no labels, which is slow under some schemes.
        let span = range.span();
        let end = span.to.map_or(Ok(self.len()), |to| self.rank(to))?;
        Ok(end.saturating_sub(self.rank(span.from)?))
    }

    /// The number of keys below `key`.
    pub fn rank(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        let mut cursor = self.tree.cursor();
        cursor.seek(key.as_ref())?;
        Ok(cursor.live_rank())
    }

    /// The key that has `rank` keys below it, and its value.
    pub fn select(&self, rank: u64) -> Result<Option<(Bytes, Bytes)>> {
        if rank >= self.len() {
            return Ok(None);
        }
        let mut cursor = self.tree.cursor();
        cursor.seek_live_rank(rank)?;
        let pair = cursor.next()?.map(|entry| Item::read(&entry)).transpose()?;
        pair.map(|(key, value): (Bytes, _)| {
            Ok((key.clone(), shown(self.tree.note(), &key, value)?))
        })
        .transpose()
    }

    /// The fingerprint of the records in `range`, with their versions and tombstones.
    ///
    /// It covers one tree. [`summary_all_trees`](crate::Snapshot::summary_all_trees) covers all.
    pub fn fingerprint(&self, range: impl KeyRange) -> Result<Fingerprint> {
        Ok(self.summary(range)?.fingerprint)
    }

    /// The counts and the fingerprint of `range`.
    pub fn summary(&self, range: impl KeyRange) -> Result<Summary> {
        let span = range.span();
        let summary = self.tree.range_summary(&span.from, span.to.as_deref())?;
        Ok(Summary {
            records: summary.live,
            tombstones: summary.count.saturating_sub(summary.live),
            fingerprint: Fingerprint::of(&summary),
        })
    }

    /// The version below which the tree's tombstones have been [purged](crate::Tree::purge). Where its
    /// ranges differ, this is the lowest, and a horizon that only holds records back does not count.
    pub fn horizon(&self) -> Option<Version> {
        let horizon = Policy::decode(self.tree.note()).horizon;
        (horizon != Version::default()).then_some(horizon)
    }

    /// The name of the tree's [merge function](crate::Options::merge).
    pub fn merge_name(&self) -> Option<String> {
        Policy::decode(self.tree.note()).merge
    }

    /// Whether the tree holds [documents](crate::Store::open_documents), so that its values are JSON.
    pub fn holds_documents(&self) -> bool {
        Policy::is_of_documents(self.tree.note())
    }
}

impl fmt::Debug for View<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("len", &self.len()).finish_non_exhaustive()
    }
}
