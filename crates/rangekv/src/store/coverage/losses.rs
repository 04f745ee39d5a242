//! Noticing that a store has forgotten records which a peer may be counting on.

use rangekv_tree::{Catalog, CommitNo, Snapshot};

use super::dropped;
use super::inventory::Inventory;
use crate::error::Result;
use crate::record::EvictionMark;
use crate::store::handle::Store;
use crate::store::scope::Scope;

/// Looks for evictions and dropped trees, at a cost that follows the trees that were written.
#[derive(Clone)]
pub(crate) struct LossWatch {
    /// The last commit that was found to have lost nothing.
    seen: CommitNo,
    last_drop: Vec<u8>,
}

impl LossWatch {
    pub fn start(store: &Store) -> Result<Self> {
        let snapshot = store.database().snapshot()?;
        Ok(Self { seen: snapshot.commit(), last_drop: last_drop(&snapshot)? })
    }

    /// Whether records of `scope` may have been forgotten since the start. `ours` is an inventory
    /// from no earlier than that.
    pub fn has_lost(&mut self, store: &Store, scope: &Scope, ours: &Inventory) -> Result<bool> {
        let snapshot = store.database().snapshot()?;
        if last_drop(&snapshot)? != self.last_drop {
            return Ok(true);
        }
        for name in snapshot.trees_written_since(self.seen)? {
            if scope.has_tree(&name)
                && let mark @ Some(_) = EvictionMark::decode(snapshot.tree(&name)?.note())
                && ours.evicted.get(&name) != Some(&mark)
            {
                return Ok(true);
            }
        }
        self.seen = snapshot.commit();
        Ok(false)
    }
}

fn last_drop(snapshot: &Snapshot) -> Result<Vec<u8>> {
    Ok(snapshot.tree_in(Catalog::Internal, dropped::TREES)?.note().to_vec())
}
