//! The reads that go straight from a root to a leaf. They borrow cached pages under one hold of the
//! cache's lock, and count no references on the way.

use crate::commit::{Commit, Listing};
use crate::file::{Pager, Purpose};
use crate::log::Overlay;
use crate::page::{Kind, LINKS, PageRef, Root, Top};
use crate::{Catalog, EntryRef, Result, Stored};

#[inline]
pub(crate) fn get(
    pager: &Pager,
    root: &Root,
    log: Option<&Overlay>,
    key: &[u8],
) -> Result<Option<Stored>> {
    match log.and_then(|log| log.find(key)) {
        Some(write) => pager.file.check_process().map(|()| Stored::logged(write)),
        None => get_under(pager, root.top(), key),
    }
}

/// [`lookup`], in a tree that lies under `log`.
#[inline]
pub(crate) fn find<T>(
    pager: &Pager,
    root: &Root,
    log: Option<&Overlay>,
    key: &[u8],
    read: impl FnOnce(EntryRef<'_>) -> T,
) -> Result<Option<T>> {
    match log.and_then(|log| log.find(key)) {
        Some(write) => pager.file.check_process().map(|()| EntryRef::logged(write).map(read)),
        None => lookup(pager, root, key, read),
    }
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
            // The lowest branches are too many to stay in the processor's cache, and which link is
            // needed is known only once the heads have come.
            if let (1, Some(branch)) = (level, next) {
                branch.prefetch(LINKS);
            }
        }
        drop(cache);
        loaded = Some(pager.load(at, Purpose::Lookup)?);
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
