//! What a store does for an archive: it keeps notes of what it has seen there, and lends scratch stores.
//!
//! A note is only a hint, as a bookmark is. One that cannot be read or written is done without.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::Path;

use rangekv_tree::{Catalog, Entry, Tree};

use crate::error::Result;
use crate::record::{MergeFn, Version};
use crate::store::handle::Store;

const TREE: &[u8] = b"archives";
/// A store keeps those that it has written last.
const MAX_NOTES: usize = 64;

/// Makes the names in a folder durable.
pub(crate) fn sync_folder(folder: &Path) -> std::io::Result<()> {
    rangekv_tree::sync_directory(folder)
}

/// Each key with a number that is higher for a later one, and the latest first.
fn keys(tree: &Tree) -> Result<Vec<(u64, Vec<u8>)>> {
    let (mut cursor, mut all) = (tree.cursor(), Vec::new());
    while let Some(entry) = cursor.next()? {
        all.push((entry.stamp(), entry.key().to_vec()));
    }
    all.sort_by_key(|(number, _)| Reverse(*number));
    Ok(all)
}

impl Store {
    /// The notes on one archive, the latest first.
    pub(crate) fn archive_notes(&self, archive: [u8; 8]) -> Vec<Vec<u8>> {
        let read = || -> Result<Vec<Vec<u8>>> {
            let (tree, mut notes) =
                (self.database().snapshot()?.tree_in(Catalog::Internal, TREE)?, Vec::new());
            for (_, key) in keys(&tree)?.iter().filter(|(_, key)| key.starts_with(&archive)) {
                notes.extend(tree.get(key)?.and_then(|it| it.value).map(|it| it.to_vec()));
            }
            Ok(notes)
        };
        read().unwrap_or_default()
    }

    /// Writes the note on some `ranges` of an archive, if the writer's turn is free. If it `is_alone`, the
    /// other notes on that archive go.
    pub(crate) fn keep_archive_note(
        &self,
        [archive, ranges]: [[u8; 8]; 2],
        note: &[u8],
        is_alone: bool,
    ) -> Result<()> {
        if self.format()? < 3 {
            return Ok(());
        }
        let Some(mut writer) = self.writer_if_free()? else { return Ok(()) };
        let txn = &mut writer.txn;
        let tree = txn.open_in(Catalog::Internal, TREE)?;
        let all = keys(txn.committed(tree))?;
        for (rank, (_, key)) in all.iter().enumerate() {
            if rank + 1 >= MAX_NOTES || (is_alone && key.starts_with(&archive)) {
                txn.delete(tree, key)?;
            }
        }
        let stamp = all.first().map_or(0, |(number, _)| number.saturating_add(1));
        txn.put(tree, Entry { key: &[archive, ranges].concat(), stamp, value: Some(note) })?;
        writer.commit()
    }

    /// An empty store with no name and with this one's settings, which is encrypted if this one is.
    pub(crate) fn scratch(&self) -> Result<Store> {
        let options = self.shared.options.clone();
        Store::new(self.database().scratch(options.config.cache_bytes / 4)?, options)
    }

    /// The highest version that is not from the future.
    pub(crate) fn latest_accepted(&self) -> Version {
        self.shared.latest_accepted()
    }

    /// The merge functions of this handle that have the names in `trees`.
    pub(crate) fn merge_functions(
        &self,
        trees: &BTreeMap<Vec<u8>, Option<String>>,
    ) -> BTreeMap<Vec<u8>, MergeFn> {
        let all = self.shared.options.merges.iter();
        let fitting = all.filter(|(tree, it)| {
            trees.get(*tree).is_some_and(|name| name.as_ref() == Some(&it.name))
        });
        fitting.map(|(tree, it)| (tree.clone(), it.function.clone())).collect()
    }
}
