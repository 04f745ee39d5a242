//! A place in a store's history, from which to ask what has changed.

use std::collections::BTreeSet;

use rangekv_tree::{Catalog, CommitNo, Database, Snapshot, Tree};

use super::walk::{Known, Walk};
use crate::error::Result;
use crate::record::{Policy, RecordRef, Version};
use crate::store::coverage::{Inventory, TABLE_PREFIX, was_deleted};
use crate::store::range::Span;
use crate::store::scope::{Scopes, item_prefix};

/// All the commits of a store up to some moment. See
/// [`LiveSession::checkpoint`](crate::LiveSession::checkpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint(CommitNo);

impl Checkpoint {
    pub(in crate::store) fn latest(database: &Database) -> Result<Self> {
        Ok(Self(database.latest_commit()?))
    }
}

/// The commit up to which its owner has dealt with the store's changes.
#[derive(Clone)]
pub(crate) struct ChangeCursor(Snapshot);

impl ChangeCursor {
    pub(in crate::store) fn latest(database: &Database) -> Result<Self> {
        Ok(Self(database.snapshot()?))
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.0.commit())
    }

    /// Lets writers reuse the commit's pages. Where they do, a later walk takes more records for new.
    pub fn unpin(&mut self) {
        self.0 = self.0.unpinned();
    }

    /// The trees in `scopes` that were written between this commit and a `later` one, in the order
    /// of their items. `None` if that one lacks the horizons of `ours`, where those are given.
    pub fn trees_until<'a>(
        &'a self,
        later: &'a Self,
        scopes: &Scopes,
        ours: Option<&Inventory>,
    ) -> Result<Option<impl Iterator<Item = Result<WrittenTree>> + use<'a>>> {
        let mut names = later.0.trees_written_since(self.0.commit())?;
        names.retain(|name| scopes.has_tree(name));
        names.sort_by_key(Vec::len);
        if !ours.map_or(Ok(true), |ours| ours.has_horizons_of(&later.0, scopes, &names))? {
            return Ok(None);
        }
        Ok(Some(names.into_iter().map(|name| {
            let (new, old) = (later.0.tree(&name)?, self.0.tree(&name).ok());
            let policy = Policy::decode(new.note());
            Ok(WrittenTree { name, since: self.0.commit(), old, new, policy })
        })))
    }

    /// The trees whose records, notes or tables were written between this commit and a `later` one.
    pub(super) fn trees_touched_until(&self, later: &Self) -> Result<BTreeSet<Vec<u8>>> {
        let internal = later.0.trees_written_in(Catalog::Internal, self.0.commit())?;
        let with_tables = internal.iter().filter_map(|name| name.strip_prefix(TABLE_PREFIX));
        let written = later.0.trees_written_since(self.0.commit())?;
        Ok(with_tables.map(<[u8]>::to_vec).chain(written).collect())
    }

    /// A hash of all that the commit has in `scopes`, and the number of those records.
    pub fn digest(
        &self,
        scopes: &Scopes,
        leaves_out: impl Fn(&[u8]) -> bool,
    ) -> Result<([u8; 32], u64)> {
        let (mut hasher, mut records) = (blake3::Hasher::new(), 0);
        for name in scopes.tree_names(&self.0)?.into_iter().filter(|name| !leaves_out(name)) {
            let tree = self.0.tree(&name)?;
            for range in scopes.of(&name).set() {
                let summary = tree.range_summary(range.from, range.to)?;
                let is_whole = range.from.is_empty() && range.to.is_none();
                let horizon =
                    if is_whole { Policy::decode(tree.note()).horizon.as_micros() } else { 0 };
                if summary.count > 0 || horizon > 0 {
                    hasher.update(&item_prefix(&name)).update(&horizon.to_le_bytes());
                    hasher.update(&summary.count.to_le_bytes()).update(&summary.label);
                    records += summary.count;
                }
            }
        }
        Ok((hasher.finalize().into(), records))
    }

    /// Whether a record of `version` that this commit lacks was deleted, and not evicted.
    pub(super) fn was_deleted(&self, tree: &[u8], key: &[u8], version: Version) -> Result<bool> {
        was_deleted(&self.0, tree, key, version)
    }

    pub(super) fn tree(&self, catalog: Catalog, name: &[u8]) -> Result<Tree> {
        Ok(self.0.tree_in(catalog, name)?)
    }
}

/// One tree in two commits.
pub(crate) struct WrittenTree {
    pub name: Vec<u8>,
    since: CommitNo,
    /// `None` if its pages have been reused.
    old: Option<Tree>,
    new: Tree,
    policy: Policy,
}

/// How much more a walk may take. It stops at what does not fit.
pub(crate) struct Allowance {
    /// The records to read, changed or not.
    pub records: usize,
    /// Of one value.
    pub value_bytes: usize,
}

impl WrittenTree {
    pub fn has_merge_of(&self, ours: &Inventory) -> bool {
        ours.has_merge(&self.name, &self.policy)
    }

    /// Shows `take` each record in a range that may be new, for as long as it asks for more. Says
    /// whether it has taken all.
    pub fn each_new_record(
        &self,
        (from, to): (&[u8], Option<&[u8]>),
        allowance: &mut Allowance,
        mut take: impl FnMut(RecordRef<'_>) -> bool,
    ) -> Result<bool> {
        // Compaction writes every leaf anew, and changes no label.
        let summary = |tree: &Tree| tree.range_summary(from, to);
        if self.old.as_ref().and_then(|old| summary(old).ok()) == Some(summary(&self.new)?) {
            return Ok(true);
        }
        let walk = Walk { tree: &self.new, known: Known::Hint(self.old.as_ref()) };
        walk.written(
            self.since,
            &Span { from: from.into(), to: to.map(Into::into) },
            |key, new, old| {
                let Some(left) = allowance.records.checked_sub(1) else { return Ok(false) };
                allowance.records = left;
                match new.filter(|new| old.is_none_or(|old| old.label() != new.label())) {
                    None => Ok(true),
                    Some(new) if new.value_bytes() > allowance.value_bytes => Ok(false),
                    Some(new) => {
                        let (version, value) = (Version::from_micros(new.stamp()), new.value()?);
                        Ok(take(RecordRef {
                            tree: &self.name,
                            key,
                            version,
                            value: value.as_deref(),
                        }))
                    }
                }
            },
        )
    }
}
