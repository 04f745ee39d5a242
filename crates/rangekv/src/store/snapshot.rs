//! A whole store as of one commit.

use std::fmt;
use std::ops::Deref;

use rangekv_tree::Catalog;

use super::range::KeyRange;
use super::view::{Summary, View};
use crate::error::Result;
use crate::record::Fingerprint;

/// Every tree of a store as of one commit, whatever is written afterwards. It reads the tree that
/// it was taken from through the methods of [`View`], and the others through
/// [`open_tree`](Self::open_tree).
///
/// A snapshot never waits for a writer, but pages that later commits free cannot be used again
/// while it or one of its scans is alive. The file grows if one is kept for long.
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// let store = rangekv::Store::temporary()?;
/// store.insert("a", "1")?;
/// let snapshot = store.snapshot()?;
/// store.insert("b", "2")?;
/// assert_eq!((snapshot.len(), store.len()?), (1, 2));
/// assert_eq!(snapshot.fingerprint(..)?, store.fingerprint(.."b")?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Snapshot {
    pub(super) commit: rangekv_tree::Snapshot,
    view: View<'static>,
}

impl Snapshot {
    pub(crate) fn new(
        commit: rangekv_tree::Snapshot,
        catalog: Catalog,
        tree: &[u8],
    ) -> Result<Self> {
        let view = View::new(commit.tree_in(catalog, tree)?);
        Ok(Self { commit, view })
    }

    /// The tree called `name`, as of the same commit. The default tree's name is empty.
    pub fn open_tree(&self, name: impl AsRef<[u8]>) -> Result<Self> {
        Self::new(self.commit.clone(), Catalog::Main, name.as_ref())
    }

    /// The [local tree](crate::Store::open_local_tree) called `name`, as of the same commit.
    pub fn open_local_tree(&self, name: impl AsRef<[u8]>) -> Result<Self> {
        Self::new(self.commit.clone(), Catalog::Local, name.as_ref())
    }

    /// The names of the local trees, in ascending order.
    pub fn local_tree_names(&self) -> Result<Vec<Vec<u8>>> {
        Ok(self.commit.tree_names_in(Catalog::Local, b"")?)
    }

    /// The names of the store's trees in ascending order. The first is always the default
    /// tree's, which is empty.
    pub fn tree_names(&self) -> Result<Vec<Vec<u8>>> {
        let mut names = self.commit.tree_names()?;
        if names.first().is_none_or(|name| !name.is_empty()) {
            names.insert(0, Vec::new());
        }
        Ok(names)
    }

    /// The counts of `range` summed over all trees, and one fingerprint of them all.
    ///
    /// Two stores of one scheme and secret have equal fingerprints exactly when a diff of that
    /// range finds nothing. So it covers the records and tombstones of each tree, and leaves out
    /// horizons, the names of merge functions, and trees that have no record in the range.
    pub fn summary_all_trees(&self, range: impl KeyRange) -> Result<Summary> {
        let (mut records, mut tombstones, mut trees) = (0, 0, Vec::new());
        for name in self.tree_names()? {
            let summary = self.open_tree(&name)?.summary(&range)?;
            if summary.records > 0 || summary.tombstones > 0 {
                records += summary.records;
                tombstones += summary.tombstones;
                trees.push((name, summary.fingerprint));
            }
        }
        Ok(Summary { records, tombstones, fingerprint: Fingerprint::of_trees(&trees) })
    }
}

impl Deref for Snapshot {
    type Target = View<'static>;

    fn deref(&self) -> &Self::Target {
        &self.view
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot")
            .field("commit", &self.commit.commit())
            .field("len", &self.len())
            .finish()
    }
}
