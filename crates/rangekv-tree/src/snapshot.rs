//! All trees as of one commit.

use std::fmt;
use std::sync::Arc;

use crate::file::{Commit, Pager, Pin};
use crate::listing::Listing;
use crate::tree::lookup;
use crate::{Catalog, CommitNo, Result, Tree};

/// All trees as of one commit. It never waits for a writer, and no writer waits for it.
///
/// While it, or a tree or cursor made from it, is alive, the pages that it sees are not reused.
#[derive(Clone)]
pub struct Snapshot(pub(crate) Arc<Pin>);

impl Snapshot {
    /// The commit that this snapshot reads.
    pub fn commit(&self) -> CommitNo {
        self.record().number
    }

    /// The same commit, with no hold on its pages. Writers may reuse them, and compaction does not
    /// wait. A read that meets a reused page fails with [`Error::Corrupt`](crate::Error::Corrupt).
    #[must_use]
    pub fn unpinned(&self) -> Self {
        let (shared, head) = (Arc::clone(&self.0.shared), Arc::clone(&self.0.head));
        Self(Arc::new(Pin { shared, head, holds: false }))
    }

    /// What [`Transaction::set_note`](crate::Transaction::set_note) last stored.
    pub fn note(&self) -> &[u8] {
        &self.record().note
    }

    /// Whether this commit or an earlier one [needed](crate::Transaction::require_format_2) format 2.
    pub fn is_format_2(&self) -> bool {
        self.record().is_format_2()
    }

    /// The tree of this name, which is empty if it was never written.
    pub fn tree(&self, name: &[u8]) -> Result<Tree> {
        self.tree_in(Catalog::Main, name)
    }

    /// [`tree`](Self::tree), in any catalog.
    pub fn tree_in(&self, catalog: Catalog, name: &[u8]) -> Result<Tree> {
        let listing = find_listing(self.pager(), self.record(), catalog, name)?;
        let exists = listing.is_some();
        Ok(Tree::new(self.clone(), listing.unwrap_or_else(|| Listing::empty(self.pager())), exists))
    }

    /// The names of the trees that exist, in ascending order.
    pub fn tree_names(&self) -> Result<Vec<Vec<u8>>> {
        self.tree_names_in(Catalog::Main, b"")
    }

    /// The names in `catalog` that start with `prefix`, in ascending order.
    pub fn tree_names_in(&self, catalog: Catalog, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        let (mut cursor, mut names) = (self.list(catalog).cursor(), Vec::new());
        cursor.seek(prefix)?;
        while let Some(name) = cursor.next()?.map(|entry| entry.key())
            && name.starts_with(prefix)
        {
            names.push(name.to_vec());
        }
        Ok(names)
    }

    /// Every tree of every catalog.
    pub fn all_tree_names(&self) -> Result<Vec<(Catalog, Vec<u8>)>> {
        let mut all = Vec::new();
        for catalog in Catalog::ALL {
            all.extend(self.tree_names_in(catalog, b"")?.into_iter().map(|name| (catalog, name)));
        }
        Ok(all)
    }

    /// A catalog as a tree.
    pub(crate) fn list(&self, catalog: Catalog) -> Tree {
        let mut listing = Listing::empty(self.pager());
        if let Some(root) = self.record().catalogs.get(catalog as usize) {
            listing.root = root.clone();
        }
        Tree::new(self.clone(), listing, true)
    }

    pub(crate) fn record(&self) -> &Commit {
        &self.0.head.commit
    }

    #[inline]
    pub(crate) fn pager(&self) -> &Pager {
        &self.0.shared.pager
    }
}

pub(crate) fn find_listing(
    pager: &Pager,
    commit: &Commit,
    catalog: Catalog,
    name: &[u8],
) -> Result<Option<Listing>> {
    catalog.check_name(name)?;
    let Some(root) = commit.catalogs.get(catalog as usize) else {
        return pager.file.check_process().map(|()| None);
    };
    lookup(pager, root, name, |entry| {
        Listing::decode(pager, entry.cell.body.payload(), commit.end)
    })?
    .transpose()
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("commit", &self.commit().0).finish_non_exhaustive()
    }
}
