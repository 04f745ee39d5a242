//! Where this store and each of its peers stood when they last synced.
//!
//! A bookmark is only a hint. One that is damaged, or that names a commit which this file never had,
//! is passed over, and one that cannot be written is done without.

use std::cmp::Reverse;

use rangekv_tree::{Catalog, Entry, HistoryCursor, Snapshot, Tree};

use crate::error::Result;
use crate::store::handle::Store;

const TREE: &[u8] = b"bookmarks";
/// A store keeps those that it has written last.
const MAX_BOOKMARKS: usize = 256;

/// Where a store stood when a sync ended.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(super) cursor: HistoryCursor,
    /// Whether what that sync brought lies after it, among the records that the peer may lack.
    pub has_echoes: bool,
}

impl Place {
    pub const BYTES: usize = HistoryCursor::BYTES + 1;

    /// Any bytes will do.
    pub fn from_bytes([cursor @ .., flags]: [u8; Self::BYTES]) -> Self {
        Self { cursor: HistoryCursor::from_bytes(cursor), has_echoes: flags & 1 == 1 }
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let cursor = self.cursor.to_bytes();
        std::array::from_fn(|index| cursor.get(index).copied().unwrap_or(self.has_echoes.into()))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Bookmark {
    /// A hash of a sync's ranges, and one of the peer's address.
    pub ranges: [u8; 8],
    pub peer: [u8; 8],
    pub ours: Place,
    pub theirs: Place,
}

impl Bookmark {
    fn key(&self) -> Vec<u8> {
        [self.ranges, self.peer].concat()
    }
}

/// Each with a number that is higher for a later one, and the latest first.
fn read(tree: &Tree) -> Result<Vec<(u64, Bookmark)>> {
    let (mut cursor, mut all) = (tree.cursor(), Vec::new());
    while let Some(entry) = cursor.next()? {
        let (key, value) = (entry.key(), entry.value()?.unwrap_or_default());
        if let (&[ranges, peer], &[ours, theirs]) = (key.as_chunks().0, value.as_chunks().0) {
            let [ours, theirs] = [ours, theirs].map(Place::from_bytes);
            all.push((entry.stamp(), Bookmark { ranges, peer, ours, theirs }));
        }
    }
    all.sort_by_key(|(number, _)| Reverse(*number));
    Ok(all)
}

/// Those of any of these ranges, the latest first.
pub(super) fn of_ranges(snapshot: &Snapshot, ranges: &[[u8; 8]]) -> Vec<Bookmark> {
    let all = snapshot.tree_in(Catalog::Internal, TREE).ok().and_then(|tree| read(&tree).ok());
    all.into_iter().flatten().map(|it| it.1).filter(|it| ranges.contains(&it.ranges)).collect()
}

impl Store {
    /// Writes `new`, if the writer's turn is free.
    pub(crate) fn keep_bookmark(&self, new: Bookmark) -> Result<()> {
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        let txn = &mut writer.txn;
        let tree = txn.open_in(Catalog::Internal, TREE)?;
        let all = read(txn.committed(tree))?;
        for (_, old) in all.iter().skip(MAX_BOOKMARKS - 1) {
            txn.delete(tree, &old.key())?;
        }
        let stamp = all.first().map_or(0, |(number, _)| number.saturating_add(1));
        let value = [new.ours, new.theirs].map(Place::to_bytes);
        txn.put(tree, Entry { key: &new.key(), stamp, value: Some(value.as_flattened()) })?;
        writer.commit()
    }

    /// Likewise removes one.
    pub(crate) fn drop_bookmark(&self, old: Bookmark) -> Result<()> {
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        let tree = writer.txn.open_in(Catalog::Internal, TREE)?;
        writer.txn.delete(tree, &old.key())?;
        writer.commit()
    }
}
