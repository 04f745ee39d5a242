//! The application's writes: which version each one gets, and what it replaces.
//!
//! A commit never replaces a record with one that it beats, or a sync would undo the write.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;
use std::sync::Arc;

use rangekv_tree::{Bytes, Catalog, CommitNo, Entry, Stored, TreeId, ValueSource};

use super::iter::Iter;
use super::options::Durability;
use super::range::{KeyRange, Prefix};
use super::view::View;
use super::{Shared, takes_merge_name};
use crate::error::{Error, Result};
use crate::record::{
    Clock, Edit, EvictionMark, MergeFn, Policy, Precedence, Version, Winner, entry, winner,
};
use crate::shown::shown;

/// One tree within a [`Transaction`](crate::Transaction). Its reads see the transaction's own
/// writes, and of several writes to one key the last stands.
pub struct Writer {
    pub(crate) txn: rangekv_tree::Transaction,
    pub(crate) shared: Arc<Shared>,
    pub(crate) clock: Clock,
    /// What is to follow the clock in the store's note, if that changes.
    pub(super) after_clock: Option<Vec<u8>>,
    /// The version of this transaction's writes, once there has been one. They share it, so that
    /// where two transactions conflict on several keys, the same one wins them all.
    issued: Option<Version>,
    trees: Vec<OpenTree>,
    /// The index in `trees` of each name: first those that sync, then the local ones.
    indices: [BTreeMap<Vec<u8>, usize>; 2],
    /// The index in `trees` of the tree that calls apply to.
    selected: usize,
}

/// A tree that a writer has opened.
pub(crate) struct OpenTree {
    pub id: TreeId,
    pub catalog: Catalog,
    pub name: Vec<u8>,
    pub policy: Policy,
    /// Whether its note is the mark of an eviction in this transaction.
    pub evicting: bool,
    /// How many records this transaction has stored or erased in it.
    pub writes: u64,
    /// The mark that it got when this transaction dropped it.
    pub dropped: Option<EvictionMark>,
    pub known_row: Option<KnownRow>,
    /// Where this transaction has removed records from it without tombstones.
    pub(super) gap: Option<Gap>,
}

/// The row of a tree's table that was last looked up. The next key is likely to be in it too.
pub(crate) struct KnownRow {
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
    /// Below the first version tombstones are gone, and below the second records are late.
    pub horizons: (Version, Version),
    pub firm: Version,
}

/// Keys that have gone without tombstones, so that the feed cannot serve a cursor from before `commit`.
pub(super) struct Gap {
    pub prefix: Vec<u8>,
    pub commit: CommitNo,
    /// Whether the whole tree has gone.
    pub is_drop: bool,
}

impl KnownRow {
    pub fn has(&self, key: &[u8]) -> bool {
        (self.from.is_empty() || *self.from <= *key) && self.to.as_deref().is_none_or(|to| key < to)
    }
}

impl OpenTree {
    pub fn new(id: TreeId, catalog: Catalog, name: Vec<u8>, policy: Policy) -> Self {
        Self {
            id,
            catalog,
            name,
            policy,
            evicting: false,
            writes: 0,
            dropped: None,
            known_row: None,
            gap: None,
        }
    }

    pub fn is_local(&self) -> bool {
        self.catalog == Catalog::Local
    }
}

impl Writer {
    /// Sets the value of `key`. In a tree with a merge function, it merges `value` with the value
    /// that is there.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()))
    }

    /// Deletes `key`. It leaves a tombstone even if the key is absent, as a peer may have it.
    pub fn remove(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    /// Sets the value of `key` with the caller's version, such as a row's time of update. Stores
    /// loaded with the same records and versions are equal without a sync.
    ///
    /// It does not move the store's clock, and it replaces only a committed record that it beats.
    /// Returns whether it did; if not, the committed record stands, even over an earlier write
    /// of this transaction.
    ///
    /// In a tree with a merge function a version is a generation, not a time: a higher one replaces
    /// the value without merging. Use this there only to restore records with their own versions.
    pub fn insert_at(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<bool> {
        self.write_at(entry(key.as_ref(), version, Some(value.as_ref())))
    }

    /// Deletes `key` with the caller's version, by the rules of [`insert_at`](Self::insert_at).
    /// A delete older than the tree's horizon leaves no tombstone.
    pub fn remove_at(&mut self, key: impl AsRef<[u8]>, version: Version) -> Result<bool> {
        self.write_at(entry(key.as_ref(), version, None))
    }

    /// The value of `key`.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let value = self.current(key.as_ref())?.and_then(|stored| stored.value);
        value
            .map(|value| shown(self.txn.tree_note(self.tree().id), key.as_ref(), value))
            .transpose()
    }

    /// Whether `key` has a value. It does not read the value.
    pub fn contains_key(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        Ok(self.txn.stamp(self.tree().id, key.as_ref())?.is_some_and(|(_, live)| live))
    }

    /// The tree as the transaction has left it so far, for counts, ranks and fingerprints.
    pub fn view(&mut self) -> Result<View<'_>> {
        Ok(View::new(self.txn.view(self.tree().id)?))
    }

    /// The highest key below `key`, and its value.
    pub fn get_lt(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.range(..key).next_back().transpose()
    }

    /// The lowest key above `key`, and its value.
    pub fn get_gt(&mut self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.range((Bound::Excluded(key), Bound::Unbounded)).next().transpose()
    }

    /// Scans all keys and values.
    pub fn iter(&mut self) -> Iter<'_> {
        self.range(..)
    }

    /// Scans the keys and values in `range`.
    pub fn range(&mut self, range: impl KeyRange) -> Iter<'_> {
        let (tree, span) = (self.tree().id, range.span());
        if self.txn.has_pending(tree) {
            let note = self.txn.tree_note(tree).to_vec();
            let scan = self.txn.scan(tree, &span.from, span.to.as_deref());
            return scan
                .map_or_else(|error| Iter::failed(error.into()), |it| Iter::merged(it, &note));
        }
        self.txn
            .view(tree)
            .map_or_else(|error| Iter::failed(error.into()), |it| Iter::new(&it, &span))
    }

    /// Scans the keys that start with `prefix`, and their values.
    pub fn scan_prefix(&mut self, prefix: impl AsRef<[u8]>) -> Iter<'_> {
        self.range(Prefix(prefix))
    }
}

impl Writer {
    /// Waits for the writer's turn, and selects `tree`.
    pub(crate) fn begin(shared: &Arc<Shared>, tree: &[u8]) -> Result<Self> {
        Self::over(shared.database.write()?, shared, tree)
    }

    /// Takes over a transaction that has just begun, and selects `tree`.
    pub(crate) fn over(
        txn: rangekv_tree::Transaction,
        shared: &Arc<Shared>,
        tree: &[u8],
    ) -> Result<Self> {
        Self::over_in(txn, shared, Catalog::Main, tree)
    }

    pub(crate) fn over_in(
        txn: rangekv_tree::Transaction,
        shared: &Arc<Shared>,
        catalog: Catalog,
        tree: &[u8],
    ) -> Result<Self> {
        let mut writer = Self {
            clock: Clock::decode(txn.base().note()),
            txn,
            shared: shared.clone(),
            after_clock: None,
            issued: None,
            trees: Vec::new(),
            indices: Default::default(),
            selected: 0,
        };
        writer.select_in(catalog, tree)?;
        Ok(writer)
    }

    /// Makes further calls apply to the tree called `name`. Returns whether this opened it.
    pub(crate) fn select(&mut self, name: &[u8]) -> Result<bool> {
        self.select_in(Catalog::Main, name)
    }

    pub(crate) fn select_in(&mut self, catalog: Catalog, name: &[u8]) -> Result<bool> {
        if catalog == Catalog::Main && !self.trees.is_empty() && self.is_selected(name) {
            return Ok(false);
        }
        let local = usize::from(catalog == Catalog::Local);
        if let Some(&index) = self.indices[local].get(name) {
            self.selected = index;
            return Ok(false);
        }
        let id = self.txn.open_in(catalog, name)?;
        let policy = self.open_policy(id, catalog, name)?;
        self.selected = self.trees.len();
        self.indices[local].insert(name.to_vec(), self.selected);
        self.trees.push(OpenTree::new(id, catalog, name.to_vec(), policy));
        Ok(true)
    }

    /// A tree's policy. One that was dropped takes this handle's merge function again.
    pub(crate) fn open_policy(
        &mut self,
        id: TreeId,
        catalog: Catalog,
        name: &[u8],
    ) -> Result<Policy> {
        let mut policy = Policy::decode(self.txn.tree_note(id));
        if let (Catalog::Main, None) = (catalog, &policy.merge)
            && let Some(merge) = self.shared.options.merges.get(name)
            && takes_merge_name(name, self.txn.committed(id), &merge.name)?
        {
            policy = Policy::merging(&merge.name);
            self.txn.set_tree_note(id, &policy.encode())?;
        }
        Ok(policy)
    }

    /// For after the selected tree's table has changed.
    pub(super) fn reread_horizons(&mut self) {
        let policy = Policy::decode(self.txn.tree_note(self.tree().id));
        (self.tree_mut().policy, self.tree_mut().known_row) = (policy, None);
    }

    /// The tree called `name`, if this transaction has opened it.
    pub(crate) fn opened(&self, catalog: Catalog, name: &[u8]) -> Option<&OpenTree> {
        let index = self.indices[usize::from(catalog == Catalog::Local)].get(name)?;
        Some(&self.trees[*index])
    }

    pub(crate) fn is_selected(&self, name: &[u8]) -> bool {
        // `memcmp` is very slow on the dangling pointer of an empty vector on some processors.
        let (local, selected) = (self.tree().is_local(), &self.tree().name);
        !local && if selected.is_empty() { name.is_empty() } else { selected == name }
    }

    /// Selects the tree that the writer began at.
    #[inline]
    pub(crate) fn select_first(&mut self) {
        self.selected = 0;
    }

    pub(crate) fn tree(&self) -> &OpenTree {
        &self.trees[self.selected]
    }

    pub(crate) fn tree_mut(&mut self) -> &mut OpenTree {
        &mut self.trees[self.selected]
    }

    pub(crate) fn commit(self) -> Result<()> {
        let deferred = self.shared.options.config.deferred;
        self.commit_with(if deferred { Durability::Deferred } else { Durability::Durable })
    }

    pub(crate) fn commit_with(mut self, durability: Durability) -> Result<()> {
        for index in 0..self.trees.len() {
            if let Some(gap) = self.trees[index].gap.take() {
                self.save_gap(&self.trees[index].name.clone(), gap)?;
            }
        }
        self.save_indexes(durability)?;
        let note = self.txn.base().note();
        let standing = note.get(Clock::BYTES..).unwrap_or_default();
        let rest = self.after_clock.as_deref().unwrap_or(standing);
        if self.clock != Clock::decode(note) || !rest.iter().eq(standing) {
            let mut note = self.clock.encode();
            note.extend_from_slice(rest);
            self.txn.set_note(&note)?;
        }
        self.txn.commit_with(durability == Durability::Durable)?;
        self.shared.signal.ring();
        Ok(())
    }

    pub(crate) fn repeated_keys(&mut self) -> Result<u64> {
        Ok(self.txn.overwrites()?)
    }

    /// The selected tree without this transaction's writes.
    pub(crate) fn committed(&self) -> &rangekv_tree::Tree {
        self.txn.committed(self.tree().id)
    }

    /// The record of `key`, with this transaction's writes.
    pub(crate) fn current(&mut self, key: &[u8]) -> Result<Option<Stored>> {
        Ok(self.txn.get(self.tree().id, key)?)
    }

    /// The selected tree's merge function; an error if it has one that this handle lacks.
    pub(crate) fn merge_function(&self) -> Result<Option<MergeFn>> {
        let tree = self.tree();
        let function = self.shared.merge_function(&tree.name, &tree.policy)?;
        Ok(function.cloned())
    }

    /// Stores a record. A tombstone in a local tree, or older than the horizon, only removes what
    /// is there.
    pub(crate) fn put(&mut self, entry: Entry<'_>) -> Result<()> {
        let version = Version::from_micros(entry.stamp);
        if entry.value.is_none()
            && (self.tree().is_local() || self.is_below_horizon(entry.key, version)?)
        {
            let is_there =
                self.tree().is_local() || self.txn.stamp(self.tree().id, entry.key)?.is_some();
            return if is_there { self.erase(entry.key) } else { self.erase_seen(entry.key) };
        }
        self.tree_mut().writes += 1;
        Ok(self.txn.put(self.tree().id, entry)?)
    }

    /// Stores a live record whose value comes in parts, unless `value` disowns it in the end.
    pub(super) fn put_from(
        &mut self,
        key: &[u8],
        version: Version,
        value: &mut dyn ValueSource,
    ) -> Result<bool> {
        self.tree_mut().writes += 1;
        Ok(self.txn.put_from(self.tree().id, (key, version.as_micros()), value)?)
    }

    /// Removes a record and leaves no tombstone.
    pub(crate) fn erase(&mut self, key: &[u8]) -> Result<()> {
        self.note_gap(key, None);
        self.erase_seen(key)
    }

    /// Likewise, where the caller has noted any gap in the feed.
    pub(super) fn erase_seen(&mut self, key: &[u8]) -> Result<()> {
        self.tree_mut().writes += 1;
        Ok(self.txn.delete(self.tree().id, key)?)
    }

    /// A version from the clock that also beats the committed record of `key`.
    pub(crate) fn next_version(&mut self, key: &[u8]) -> Result<Version> {
        let issued = *self.issued.get_or_insert_with(|| self.shared.issue(&mut self.clock));
        if self.clock.is_above_all(issued) {
            return Ok(issued);
        }
        let Some((stamp, _)) = self.committed().stamp(key)? else {
            return Ok(issued);
        };
        // One record dated far ahead must not drag the versions of all other keys along.
        let version = above(stamp, key)?.max(issued);
        self.clock.allow_for(version);
        Ok(version)
    }

    /// Makes later writes beat the record of `key`, which is about to go without one that beats it.
    /// Gives a version that the record is not above.
    pub(crate) fn outlast(&mut self, key: &[u8]) -> Result<Version> {
        if self.clock.highest() == self.clock.latest() || self.tree().is_local() {
            return Ok(self.clock.latest());
        }
        let stamp = self.txn.stamp(self.tree().id, key)?.map_or(0, |(stamp, _)| stamp);
        Ok(self.outlast_version(Version::from_micros(stamp)))
    }

    /// Likewise for a record of `version`, unless no peer would take it yet. Then it would drag every
    /// later write into the future with it.
    pub(crate) fn outlast_version(&mut self, version: Version) -> Version {
        let is_ahead = version > self.clock.latest() && self.tree().policy.merge.is_none();
        if is_ahead && version <= self.shared.latest_accepted() {
            self.clock.advance_to(version);
        }
        version
    }

    pub(super) fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if self.tree().policy.merge.is_some() {
            return self.write_merging(key, value);
        } else if self.tree().policy.documents {
            return self.write_document(key, value, Edit::Assign);
        }
        let version = self.next_version(key)?;
        self.put(entry(key, version, value))
    }

    /// Here the version is a generation, which only an insert after a delete raises. So all
    /// updates of one generation merge, and its tombstone beats them all.
    fn write_merging(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let generation = match self.current(key)? {
            Some(Stored { stamp, value: None, .. }) if value.is_some() => above(stamp, key)?,
            Some(stored) => Version::from_micros(stored.stamp),
            None => Version::default(),
        };
        self.join(entry(key, generation, value)).map(drop)
    }

    /// Combines a record with the current one of a tree that has a merge function.
    fn join(&mut self, new: Entry<'_>) -> Result<bool> {
        let merge = match new.value {
            Some(_) => self.merge_function()?,
            None => None,
        };
        let winner = winner(new, self.current(new.key)?.as_ref(), merge.as_ref())
            .map_err(Error::merge_failed(new.key))?;
        self.put_winner(new, &winner)
    }

    /// Stores what has won against the record that is there. Returns whether that is a change.
    pub(crate) fn put_winner(&mut self, new: Entry<'_>, winner: &Winner) -> Result<bool> {
        match winner {
            Winner::Old => return Ok(false),
            Winner::New => self.put(new)?,
            Winner::Merged(version, value) => self.put(entry(new.key, *version, Some(value)))?,
        }
        Ok(true)
    }

    /// Reads the committed value, which may be large, only to settle a tie.
    fn beats_committed(&self, new: Entry<'_>) -> Result<bool> {
        let Some(old) = self.committed().stamp(new.key)? else { return Ok(true) };
        let winner = match Precedence::of(new).against(old.into()) {
            Some(winner) => winner,
            None => winner(new, self.committed().get(new.key)?.as_ref(), None)
                .map_err(Error::merge_failed(new.key))?,
        };
        Ok(winner == Winner::New)
    }

    pub(super) fn write_at(&mut self, new: Entry<'_>) -> Result<bool> {
        if self.tree().policy.merge.is_some() {
            return self.join(new);
        } else if self.tree().policy.documents {
            return self.write_document_at(new);
        }
        if !self.beats_committed(new)? {
            self.txn.revert(self.tree().id, new.key)?;
            return Ok(false);
        }
        self.put(new)?;
        self.clock.allow_for(Version::from_micros(new.stamp));
        Ok(true)
    }
}

/// The lowest version that beats the record of `key`, which has `stamp`.
pub(super) fn above(stamp: u64, key: &[u8]) -> Result<Version> {
    let version = Version::from_micros(stamp).successor();
    version.ok_or_else(|| Error::LastVersion { key: key.to_vec() })
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer").finish_non_exhaustive()
    }
}
