//! What a tree has lost to damage, where nothing proves that a repair brought all of it back.
//!
//! Such a tree has an eviction mark, and so no horizon. No one knows the lost keys, so only a peer
//! whose horizon is later than all of them can fill it. Until then a mirror keeps what it lacks.
//! A tree with a merge function has neither mark nor horizon, and its loss stands until it mirrors one.

use rangekv_tree::{Catalog, Result, Snapshot, Transaction};

use super::dropped;
use crate::record::{Policy, Version};

fn place(tree: &[u8]) -> Vec<u8> {
    [dropped::TREES, b"l/", tree].concat()
}

/// No record that the tree called `name` has lost is later than this. It counts only while the tree
/// has its mark.
pub(in crate::store::coverage) fn newest(
    snapshot: &Snapshot,
    name: &[u8],
) -> Result<Option<Version>> {
    Ok(decode(snapshot.tree_in(Catalog::Internal, &place(name))?.note()))
}

/// Likewise if the tree's `note` names a merge function, whose generations tell no time.
pub(in crate::store::coverage) fn of_merging(
    snapshot: &Snapshot,
    name: &[u8],
    note: &[u8],
) -> Result<Option<Version>> {
    if !snapshot.is_format_2() || Policy::decode(note).merge.is_none() {
        return Ok(None);
    }
    Ok(newest(snapshot, name)?.map(|_| Version::from_micros(u64::MAX)))
}

fn decode(note: &[u8]) -> Option<Version> {
    note.first_chunk().map(|bytes| Version::from_micros(u64::from_le_bytes(*bytes)))
}

pub(in crate::store::coverage) fn raise_newest(
    txn: &mut Transaction,
    name: &[u8],
    newest: Version,
) -> Result<()> {
    let tree = txn.open_in(Catalog::Internal, &place(name))?;
    let newest = newest.max(decode(txn.tree_note(tree)).unwrap_or_default());
    set_newest(txn, name, newest)
}

fn set_newest(txn: &mut Transaction, name: &[u8], newest: Version) -> Result<()> {
    let tree = txn.open_in(Catalog::Internal, &place(name))?;
    txn.set_tree_note(tree, &newest.as_micros().to_le_bytes())
}

pub(in crate::store::coverage) fn clear(txn: &mut Transaction, name: &[u8]) -> Result<()> {
    let tree = txn.open_in(Catalog::Internal, &place(name))?;
    txn.drop_tree(tree).map(drop)
}

/// Replaces each tree's newest lost version for which `mend` gives another.
pub(in crate::store::coverage) fn restamp_all(
    txn: &mut Transaction,
    mend: impl Fn(Version) -> Option<Version>,
) -> Result<()> {
    let prefix = place(b"");
    for place in txn.base().tree_names_in(Catalog::Internal, &prefix)? {
        let name = &place[prefix.len()..];
        newest(txn.base(), name)?.and_then(&mend).map_or(Ok(()), |it| set_newest(txn, name, it))?;
    }
    Ok(())
}
