//! One tree of a snapshot, and finding it by its name.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::cursor::PageCursor;
use super::lookup::{find, find_listing, get};
use crate::EntryRef;
use crate::commit::Listing;
use crate::file::Pager;
use crate::label::Counts;
use crate::log::Overlay;
use crate::{Catalog, Cursor, Result, Snapshot, Stored, Summary};

/// One tree as of one commit. It keeps its [`Snapshot`] alive.
#[derive(Clone)]
pub struct Tree {
    snapshot: Snapshot,
    pub(crate) listing: Listing,
    /// The writes that lie over its pages.
    pub(crate) log: Option<Arc<Overlay>>,
    /// The summary with those, once it has been asked for.
    summary: OnceLock<Box<Summary>>,
    exists: bool,
}

impl Tree {
    pub(crate) fn new(snapshot: Snapshot, listing: Listing, exists: bool) -> Self {
        Self { snapshot, listing, log: None, summary: OnceLock::new(), exists }
    }

    pub(crate) fn under(self, log: Option<Arc<Overlay>>) -> Self {
        Self { log, ..self }
    }

    /// Whether the tree was ever given an entry or a note.
    pub fn exists(&self) -> bool {
        self.exists
    }

    /// What [`Transaction::set_tree_note`](crate::Transaction::set_tree_note) last stored.
    pub fn note(&self) -> &[u8] {
        &self.listing.note
    }

    /// The summary of the whole tree. Reads no page.
    pub fn summary(&self) -> &Summary {
        let pages = &self.listing.root.summary;
        let Some(log) = &self.log else { return pages };
        self.summary.get_or_init(|| Box::new(log.summary(b"", None, self.pager(), pages)))
    }

    /// The number of entries, and of those that are live. It can cost less than the summary.
    #[doc(hidden)]
    #[inline]
    pub fn counts(&self) -> Counts {
        let pages = self.listing.root.link().counts;
        self.log.as_ref().map_or(pages, |log| log.total().added_to(pages))
    }

    /// The entry with this key.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Stored>> {
        get(self.pager(), &self.listing.root, self.log.as_deref(), key)
    }

    /// The stamp of the entry with this key, and whether it is live. Reads no value.
    pub fn stamp(&self, key: &[u8]) -> Result<Option<(u64, bool)>> {
        self.find(key, |entry| (entry.stamp(), entry.is_live()))
    }

    /// Shows `read` the entry with this key. It may be called under the cache's lock.
    pub(crate) fn find<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(EntryRef<'_>) -> T,
    ) -> Result<Option<T>> {
        find(self.pager(), &self.listing.root, self.log.as_deref(), key, read)
    }

    /// The summary of the keys from `from`, included, to `to`, excluded. Reads O(log n) pages.
    pub fn range_summary(&self, from: &[u8], to: Option<&[u8]>) -> Result<Summary> {
        let (pager, root) = (self.pager(), &self.listing.root);
        pager.file.check_process()?;
        if from.is_empty() && to.is_none() {
            return Ok(self.summary().clone());
        }
        if to.is_some_and(|to| to <= from) {
            return Ok(Summary::new(pager.identity.clone(), Counts::default()));
        }
        let cached = (!root.is_empty()).then(|| super::fold::summarize(pager, root, from, to));
        match (cached.flatten(), &self.log) {
            (Some(pages), Some(log)) => return Ok(log.summary(from, to, pager, &pages)),
            (Some(pages), None) => return Ok(pages),
            (None, _) => {}
        }
        let mut cursor = self.cursor();
        cursor.seek(from)?;
        cursor.advance_to(to)
    }

    /// A cursor before the first entry.
    pub fn cursor(&self) -> Cursor {
        Cursor::new(self.pages(), self.log.clone())
    }

    /// A cursor that knows nothing of the log.
    pub(super) fn pages(&self) -> PageCursor {
        PageCursor::new(self.snapshot.clone(), self.listing.root.clone())
    }

    #[inline]
    pub(crate) fn pager(&self) -> &Pager {
        self.snapshot.pager()
    }
}

impl Snapshot {
    /// The tree of this name, which is empty if it was never written.
    pub fn tree(&self, name: &[u8]) -> Result<Tree> {
        self.tree_in(Catalog::Main, name)
    }

    /// [`tree`](Self::tree), in any catalog.
    pub fn tree_in(&self, catalog: Catalog, name: &[u8]) -> Result<Tree> {
        let listing = find_listing(self.pager(), self.record(), catalog, name)?;
        let exists = listing.is_some();
        let listing = listing.unwrap_or_else(|| Listing::empty(self.pager()));
        Ok(Tree::new(self.clone(), listing, exists).under(self.log().tree(catalog, name).cloned()))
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
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Tree");
        out.field("snapshot", &self.snapshot)
            .field("entries", &self.counts().all)
            .finish_non_exhaustive()
    }
}
