//! What one side of a sync says of its trees, and what follows from that for a record.

use std::collections::BTreeMap;

use rangekv_tree::Snapshot;

use super::damage;
use super::evict::eviction_mark;
use crate::error::{Error, Result};
use crate::record::{EvictionMark, Policy, Precedence, Rule, Version, Window};
use crate::report::Side;
use crate::store::Shared;
use crate::store::handle::Store;

/// What one side says of its store, within the scope.
#[derive(Default)]
pub(crate) struct Inventory {
    pub records: u64,
    /// Whether the side may lack records that are in scope, and whether it has more outside it.
    pub may_lack: bool,
    pub has_more: bool,
    /// The trees that have a horizon or a merge function, and whether the side can apply it.
    pub policies: BTreeMap<Vec<u8>, (Policy, bool)>,
    /// The trees that have evicted records. Only this side's marks are known.
    pub(super) evicted: BTreeMap<Vec<u8>, Option<EvictionMark>>,
    /// Those of them that have lost records to damage, with a version that none of those is above.
    pub(super) lost: BTreeMap<Vec<u8>, Version>,
}

/// How a record of ours stands with a peer that lacks its key.
pub(crate) enum Lateness {
    InTime,
    /// The peer has purged past it, and accepts versions from this one on.
    Before(Version),
    /// The peer's horizon is ahead of our clock, so one of the two clocks is wrong. By such a horizon
    /// even our newest writes are late, and no version that we could honestly give them would do.
    Doubtful,
}

impl Inventory {
    /// Adds the tree of this store's `snapshot` that has this `name` and `note`.
    pub(in crate::store) fn add(
        &mut self,
        shared: &Shared,
        snapshot: &Snapshot,
        name: &[u8],
        note: &[u8],
    ) -> Result<()> {
        let policy = Policy::decode(note);
        if policy != Policy::default() {
            let able = shared.merge_function(name, &policy).is_ok();
            self.policies.insert(name.to_vec(), (policy, able));
        }
        if let Some(mark) = eviction_mark(snapshot, name, note)? {
            self.evicted.insert(name.to_vec(), Some(mark));
            self.lost.extend(damage::newest(snapshot, name)?.map(|newest| (name.to_vec(), newest)));
        } else if let Some(newest) = damage::of_merging(snapshot, name, note)? {
            self.add_evicted(name, newest);
        }
        Ok(())
    }

    /// Takes the peer's word that `tree` has evicted records, and has lost some up to version `lost`
    /// unless that is zero.
    pub fn add_evicted(&mut self, tree: &[u8], lost: Version) {
        self.evicted.insert(tree.to_vec(), None);
        self.lost.extend((lost > Version::default()).then(|| (tree.to_vec(), lost)));
    }

    /// Each as for [`add_evicted`](Self::add_evicted).
    pub fn evicted_trees(&self) -> impl Iterator<Item = (&[u8], Version)> {
        self.evicted
            .keys()
            .map(|tree| (&tree[..], self.lost.get(tree).copied().unwrap_or_default()))
    }

    /// Fails if the side has no record in place of `ours`, or only an older one, and may have lost it.
    pub fn check_not_lost(
        &self,
        tree: &[u8],
        key: &[u8],
        ours: Precedence,
        theirs: Option<Version>,
    ) -> Result<()> {
        let is_missing = theirs.map_or(ours.live, |theirs| theirs < ours.version);
        match self.lost.get(tree).is_some_and(|&newest| is_missing && ours.version <= newest) {
            true => Err(Error::LostAtSource { tree: tree.to_vec(), key: key.to_vec() }),
            false => Ok(()),
        }
    }

    pub fn has_purged(&self) -> bool {
        self.policies.values().any(|(policy, _)| policy.horizon != Version::default())
    }

    /// Whether the side takes a record of `version` for deleted, if it lacks the key.
    pub fn has_purged_past(&self, tree: &[u8], version: Version) -> bool {
        version < self.horizon(tree)
    }

    /// Of a record in `store`, with the peer that has this inventory.
    pub fn lateness(&self, store: &Store, tree: &[u8], version: Version) -> Lateness {
        match self.horizon(tree) {
            horizon if version >= horizon => Lateness::InTime,
            horizon if horizon > store.now() => Lateness::Doubtful,
            horizon => Lateness::Before(horizon),
        }
    }

    /// The versions that a tree of `store`, whose inventory this is, accepts from a peer.
    pub fn window(&self, store: &Store, tree: &[u8], rule: Rule) -> Window {
        Window { rule, horizon: self.horizon(tree), latest: store.shared.latest_accepted() }
    }

    /// Fails if a tree has a merge function, so that none of its records may be forgotten.
    pub fn check_evictable(&self) -> Result<()> {
        let merging = self.trees().find(|tree| self.merge(tree).is_some());
        merging.map_or(Ok(()), |tree| Err(Error::MergeEvict { tree: tree.to_vec() }))
    }

    /// The name of the tree's merge function, and whether the side has the function.
    pub fn merge(&self, tree: &[u8]) -> Option<(&str, bool)> {
        let (policy, able) = self.policies.get(tree)?;
        Some((policy.merge.as_deref()?, *able))
    }

    /// If no records of `tree` can pass between this side and the peer: the name of its merge
    /// function, and a side that lacks that.
    pub fn lacks_merge<'a>(&'a self, theirs: &'a Self, tree: &[u8]) -> Option<(&'a str, Side)> {
        match (self.merge(tree), theirs.merge(tree)) {
            (None, None) => None,
            (Some((name, false)), _) | (None, Some((name, _))) => Some((name, Side::Here)),
            (Some((name, true)), theirs) => {
                (theirs != Some((name, true))).then_some((name, Side::There))
            }
        }
    }

    /// The trees that have a horizon or a merge function.
    pub fn trees(&self) -> impl Iterator<Item = &[u8]> {
        self.policies.keys().map(Vec::as_slice)
    }

    /// Whether `policy` names the merge function that the tree had, or like it none.
    pub(in crate::store) fn has_merge(&self, tree: &[u8], policy: &Policy) -> bool {
        self.merge(tree).map(|(name, _)| name) == policy.merge.as_deref()
    }

    /// Whether `policy` has the horizon that the tree had.
    pub(in crate::store) fn has_horizon(&self, tree: &[u8], policy: &Policy) -> bool {
        self.horizon(tree) == policy.horizon
    }

    pub(super) fn has_evicted(&self, tree: &[u8]) -> bool {
        self.evicted.contains_key(tree)
    }

    pub(super) fn horizon(&self, tree: &[u8]) -> Version {
        self.policies.get(tree).map(|(policy, _)| policy.horizon).unwrap_or_default()
    }
}
