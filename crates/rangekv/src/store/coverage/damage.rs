//! What a tree has lost to damage, where nothing proves that a repair brought all of it back.
//!
//! Such a tree has an eviction mark, and so no horizon. No one knows the lost keys, so only a peer
//! whose horizon is later than all of them can fill it. Until then a mirror keeps what it lacks.

use rangekv_tree::{Catalog, Result, Snapshot, Transaction};

use super::dropped;
use crate::record::Version;

fn place(tree: &[u8]) -> Vec<u8> {
    [dropped::TREES, b"l/", tree].concat()
}

/// No record that the tree called `name` has lost is later than this. It counts only while the tree
/// has its mark.
pub(super) fn newest(snapshot: &Snapshot, name: &[u8]) -> Result<Option<Version>> {
    let tree = snapshot.tree_in(Catalog::Internal, &place(name))?;
    Ok(tree.note().first_chunk().map(|bytes| Version::from_micros(u64::from_le_bytes(*bytes))))
}

pub(super) fn set_newest(txn: &mut Transaction, name: &[u8], newest: Version) -> Result<()> {
    let tree = txn.open_in(Catalog::Internal, &place(name))?;
    txn.set_tree_note(tree, &newest.as_micros().to_le_bytes())
}

pub(super) fn clear(txn: &mut Transaction, name: &[u8]) -> Result<()> {
    let tree = txn.open_in(Catalog::Internal, &place(name))?;
    txn.drop_tree(tree).map(drop)
}

/// Replaces each tree's newest lost version for which `mend` gives another.
pub(super) fn restamp_all(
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
