//! One tree of a snapshot, and the reads that go straight from its root to a leaf. They borrow
//! cached pages under one hold of the cache's lock, and count no references on the way.

use std::fmt;

use crate::file::{Pager, Purpose};
use crate::label::Counts;
use crate::listing::Listing;
use crate::page::{Kind, PageRef, Root, Top};
use crate::{Changes, Cursor, EntryRef, Result, Snapshot, Stored, Summary};

/// One tree as of one commit. It keeps its [`Snapshot`] alive.
#[derive(Clone)]
pub struct Tree {
    snapshot: Snapshot,
    pub(crate) listing: Listing,
    exists: bool,
}

impl Tree {
    pub(crate) fn new(snapshot: Snapshot, listing: Listing, exists: bool) -> Self {
        Self { snapshot, listing, exists }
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
        &self.listing.root.summary
    }

    /// The entry with this key.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Stored>> {
        get(self.pager(), &self.listing.root, key)
    }

    /// The stamp of the entry with this key, and whether it is live. Reads no value.
    pub fn stamp(&self, key: &[u8]) -> Result<Option<(u64, bool)>> {
        lookup(self.pager(), &self.listing.root, key, |entry| (entry.stamp(), entry.is_live()))
    }

    /// The summary of the keys from `from`, included, to `to`, excluded. Reads O(log n) pages.
    pub fn range_summary(&self, from: &[u8], to: Option<&[u8]>) -> Result<Summary> {
        let (pager, root) = (self.pager(), &self.listing.root);
        pager.file.check_process()?;
        if from.is_empty() && to.is_none() {
            return Ok(root.summary.clone());
        }
        if root.is_empty() || to.is_some_and(|to| to <= from) {
            return Ok(Summary::new(pager.identity.clone(), Counts::default()));
        }
        let cached = crate::fold::summarize(pager, root, from, to);
        if let Some(summary) = cached {
            return Ok(summary);
        }
        let mut cursor = self.cursor();
        cursor.seek(from)?;
        cursor.advance_to(to)
    }

    /// A cursor before the first entry.
    pub fn cursor(&self) -> Cursor {
        Cursor::new(self.snapshot.clone(), self.listing.root.clone())
    }

    /// The keys from `from` to `to` whose entries differ in `older`, which must be a tree of the
    /// same database. Subtrees that the two share are skipped.
    pub fn changes_since(&self, older: &Tree, from: &[u8], to: Option<&[u8]>) -> Changes {
        Changes::new([older.cursor(), self.cursor()], from, to)
    }

    #[inline]
    pub(crate) fn pager(&self) -> &Pager {
        self.snapshot.pager()
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Tree");
        out.field("snapshot", &self.snapshot)
            .field("entries", &self.summary().count)
            .finish_non_exhaustive()
    }
}

#[inline]
pub(crate) fn get(pager: &Pager, root: &Root, key: &[u8]) -> Result<Option<Stored>> {
    get_under(pager, root.top(), key)
}

#[inline]
pub(crate) fn get_under(pager: &Pager, top: Option<Top>, key: &[u8]) -> Result<Option<Stored>> {
    let found = lookup_under(pager, top, key, |entry| {
        let body = entry.cell.body;
        // A value outside the leaf is read after the cache's lock is given up.
        let inline = if body.kind == Kind::Inline { entry.value() } else { Ok(None) };
        (entry.stamp(), inline, body.blob())
    })?;
    let Some((stamp, inline, blob)) = found else { return Ok(None) };
    let value = match blob {
        Some(blob) => Some(pager.large_value(blob, Purpose::Lookup)?),
        None => inline?,
    };
    Ok(Some(Stored { stamp, value }))
}

/// Shows `read` the entry with this key. It may be called under the cache's lock.
#[inline]
pub(crate) fn lookup<T>(
    pager: &Pager,
    root: &Root,
    key: &[u8],
    read: impl FnOnce(EntryRef<'_>) -> T,
) -> Result<Option<T>> {
    lookup_under(pager, root.top(), key, read)
}

#[inline]
fn lookup_under<T>(
    pager: &Pager,
    top: Option<Top>,
    key: &[u8],
    read: impl FnOnce(EntryRef<'_>) -> T,
) -> Result<Option<T>> {
    pager.file.check_process()?;
    let Some(Top { to: mut at, mut level }) = top else { return Ok(None) };
    let mut loaded: Option<PageRef> = None;
    loop {
        let cache = pager.cache.read();
        let mut next = loaded.as_ref().or_else(|| cache.get(at));
        while let Some(page) = next {
            if page.level() != level {
                return Err(pager.misplaced(at));
            }
            if page.is_leaf() {
                return Ok(page
                    .search(key)
                    .ok()
                    .map(|index| read(EntryRef::new(pager, page, index))));
            }
            (at, level) = (page.pointer(page.child_for(key)), level - 1);
            next = cache.get(at);
        }
        drop(cache);
        loaded = Some(pager.load(at, Purpose::Lookup)?);
    }
}
