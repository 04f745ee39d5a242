//! A place in a store's history, from which to ask what has changed.

use std::collections::BTreeSet;

use rangekv_tree::{Catalog, CommitNo, Database, Snapshot, Tree};

use crate::error::Result;
use crate::record::{Policy, Version};
use crate::store::coverage::{TABLE_PREFIX, was_deleted};
use crate::store::scope::{Scopes, item_prefix};

/// All the commits of a store up to some moment. See
/// [`LiveSession::checkpoint`](crate::LiveSession::checkpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint(CommitNo);

impl Checkpoint {
    pub(in crate::store) fn latest(database: &Database) -> Result<Self> {
        Ok(Self(database.latest_commit()?))
    }

    pub(in crate::store) fn at(commit: CommitNo) -> Self {
        Self(commit)
    }

    pub(in crate::store) fn commit(self) -> CommitNo {
        self.0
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

    pub(in crate::store) fn snapshot(&self) -> &Snapshot {
        &self.0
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
