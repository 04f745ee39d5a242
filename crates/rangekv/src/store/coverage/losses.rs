//! Noticing that a store has forgotten records which a peer may be counting on.

use rangekv_tree::CommitNo;

use super::inventory::Inventory;
use super::old;
use super::table::{self, Counts};
use crate::error::Result;
use crate::record::EvictionMark;
use crate::store::handle::Store;
use crate::store::scope::Scopes;

/// Looks for evictions and dropped trees, at a cost that follows what was written.
#[derive(Clone)]
pub(crate) struct LossWatch {
    /// The last commit that was found to have lost nothing, and its count of forgettings.
    seen: (CommitNo, u64),
    last_drop: Vec<u8>,
}

impl LossWatch {
    pub fn start(store: &Store) -> Result<Self> {
        let snapshot = store.database().snapshot()?;
        let seen = (snapshot.commit(), Counts::of(&snapshot)?.forgettings);
        Ok(Self { seen, last_drop: old::last_drop(&snapshot)? })
    }

    /// Whether records of `scopes` may have been forgotten since the start. `ours` is an inventory
    /// from no earlier than that.
    pub fn has_lost(&mut self, store: &Store, scopes: &Scopes, ours: &Inventory) -> Result<bool> {
        let snapshot = store.database().snapshot()?;
        if old::last_drop(&snapshot)? != self.last_drop
            || (snapshot.format() >= 3) != ours.has_tables
        {
            return Ok(true);
        }
        let forgettings = Counts::of(&snapshot)?.forgettings;
        if forgettings != self.seen.1 {
            let (rows, known) = (table::read(&snapshot, scopes)?, ours.counts.forgettings);
            if rows.values().filter_map(|row| row.fill.forgetting()).any(|it| it.number > known) {
                return Ok(true);
            }
        }
        if !ours.has_tables {
            for name in snapshot.trees_written_since(self.seen.0)? {
                if scopes.has_tree(&name)
                    && let Some(mark) = EvictionMark::decode(snapshot.tree(&name)?.note())
                    && ours.marks.get(&name) != Some(&mark)
                {
                    return Ok(true);
                }
            }
        }
        self.seen = (snapshot.commit(), forgettings);
        Ok(false)
    }
}
