//! What a store knows of being only a part of the data.
//!
//! A store that has nothing but what its own syncs cover is *partial*: that it lacks any other key
//! says nothing. So is one that has lost records to damage. A sync of everything ends that.

use std::time::Duration;

use rangekv_tree::{Error as StorageError, Snapshot};

use crate::error::Result;
use crate::store::handle::Store;
use crate::store::parts::Parts;
use crate::store::scope::Scope;
use crate::store::writer::Writer;

/// How long a sync waits for the writer's turn just to note its scope. The next one tries again.
const PATIENCE: Duration = Duration::from_secs(1);

impl Store {
    /// Notes that this store is about to sync `scope`.
    pub(crate) fn note_own_scope(&self, scope: &Scope) -> Result<()> {
        if scope.is_everything() || self.is_read_only() || self.is_writing_on_this_thread() {
            return Ok(());
        }
        if with_scope(&self.database().snapshot()?, scope)?.is_none() {
            return Ok(());
        }
        let mut writer = match self.database().write_within(PATIENCE) {
            Err(StorageError::Busy { .. }) => return Ok(()),
            txn => Writer::over(txn?, &self.shared, b"")?,
        };
        writer.parts = with_scope(writer.txn.base(), scope)?.map(Some);
        writer.commit()
    }
}

/// The store's parts once it syncs `scope`, if that changes them.
fn with_scope(snapshot: &Snapshot, scope: &Scope) -> Result<Option<Parts>> {
    let known = Parts::split(snapshot.note()).1;
    if known.is_none() && has_more_than(snapshot, scope)? {
        return Ok(None);
    }
    let mut parts = known.clone().unwrap_or_default();
    parts.add(scope);
    Ok(Some(parts).filter(|parts| known.as_ref() != Some(parts)))
}

fn has_more_than(snapshot: &Snapshot, scope: &Scope) -> Result<bool> {
    for name in snapshot.tree_names()? {
        let tree = snapshot.tree(&name)?;
        let inside = match scope.has_tree(&name) {
            true => tree.range_summary(&scope.from, scope.to.as_deref())?.count,
            false => 0,
        };
        if inside < tree.summary().count {
            return Ok(true);
        }
    }
    Ok(false)
}
