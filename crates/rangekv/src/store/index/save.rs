//! Bringing stored indexes up to date, and removing them, within a transaction.

use std::sync::atomic::Ordering::Relaxed;

use rangekv_tree::{Catalog, CommitNo, Entry, Transaction, TreeId};

use super::catch_up::{CatchUp, Saved, Sink};
use super::definition::Definition;
use super::layout;
use super::state::State;
use crate::error::Result;
use crate::store::options::Durability;
use crate::store::writer::Writer;

/// Deferred commits update an index once for so many writes, which then share its upper pages. A
/// durable commit always does: that is cheap beside its sync.
const WRITES_PER_SAVE: u64 = 128;

impl Writer {
    /// Updates the handle's indexes of the trees that have changed. It must be the last write.
    pub(crate) fn save_indexes(&mut self, durability: Durability) -> Result<()> {
        self.shared.database.check_process()?;
        for index in self.shared.indexes.all() {
            let writes = self.opened(index.catalog, &index.tree).map_or(0, |tree| tree.writes);
            let unsaved = index.unsaved_writes.fetch_add(writes, Relaxed) + writes;
            if writes == 0 || (durability == Durability::Deferred && unsaved < WRITES_PER_SAVE) {
                continue;
            }
            let txn = &mut self.txn;
            let keys = txn.open_in(Catalog::Internal, &index.stored_as.keys)?;
            let (note, base) = (txn.tree_note(keys), txn.base());
            let wanted = match layout::decode_note(note, &index.function_name) {
                // One that is open twice is saved once.
                Some(since) if since > base.commit() => false,
                // One that another function has taken over is built anew only when it is read.
                None if !note.is_empty() => false,
                // A delete must work on a full disk, so it does not add what others have left out.
                _ => txn.has_added() || !State::stored(base, &index)?.is_behind(),
            };
            if wanted {
                save(txn, &index, false)?;
            }
        }
        Ok(())
    }

    /// Removes the indexes of the selected tree.
    pub(crate) fn drop_indexes(&mut self) -> Result<()> {
        let prefix = layout::names_prefix(self.tree().catalog, &self.tree().name);
        let names = self.txn.base().tree_names_in(Catalog::Internal, &prefix)?;
        names.iter().try_for_each(|name| drop_internal(&mut self.txn, name).map(drop))
    }
}

pub(super) fn drop_internal(txn: &mut Transaction, name: &[u8]) -> Result<bool> {
    let id = txn.open_in(Catalog::Internal, name)?;
    Ok(txn.drop_tree(id)?)
}

/// Makes the stored index right as of the commit of `txn`, which must not write its tree again.
pub(super) fn save(txn: &mut Transaction, index: &Definition, retry_skipped: bool) -> Result<()> {
    txn.require_format_2()?;
    index.unsaved_writes.store(0, Relaxed);
    let source = txn.open_in(index.catalog, &index.tree)?;
    let source = txn.view(source)?;
    let keys = txn.open_in(Catalog::Internal, &index.stored_as.keys)?;
    let entries = txn.open_in(Catalog::Internal, &index.stored_as.entries)?;
    let saved = layout::decode_note(txn.tree_note(keys), &index.function_name).map(|since| Saved {
        keys: txn.committed(keys).clone(),
        entries: txn.committed(entries).clone(),
        since,
    });
    if saved.is_none() {
        txn.drop_tree(keys)?;
        txn.drop_tree(entries)?;
    }
    let commit = CommitNo::new(txn.base().commit().get() + 1);
    txn.set_tree_note(keys, &layout::encode_note(commit, &index.function_name))?;
    let mut sink = ToFile { txn, keys, entries };
    let mut catch_up = CatchUp::new(index, &source, saved.as_ref(), &mut sink);
    catch_up.run()?;
    if retry_skipped { catch_up.retry_skipped() } else { Ok(()) }
}

struct ToFile<'a> {
    txn: &'a mut Transaction,
    keys: TreeId,
    entries: TreeId,
}

impl ToFile<'_> {
    fn set(&mut self, tree: TreeId, entry: Entry<'_>) -> Result<()> {
        match entry.value {
            Some(_) => Ok(self.txn.put(tree, entry)?),
            None => Ok(self.txn.delete(tree, entry.key)?),
        }
    }
}

impl Sink for ToFile<'_> {
    fn set_key(&mut self, entry: Entry<'_>) -> Result<()> {
        self.set(self.keys, entry)
    }

    fn set_entry(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.set(self.entries, Entry { key, stamp: 0, value })
    }
}
