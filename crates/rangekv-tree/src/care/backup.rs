//! Copying one commit to a new file, which has no name until it is whole and durable.

use std::path::Path;

use crate::write::Placement;
use crate::{Config, Database, Result};

impl Database {
    /// Writes a compact copy of the latest commit to `dest`, which must not exist.
    /// Writers may carry on meanwhile. Damage in the source is an error, and leaves no copy.
    pub fn backup(&self, dest: &Path) -> Result<()> {
        let snapshot = self.snapshot()?;
        let config = Config { cache_bytes: 0, read_only: false, ..self.0.config.clone() };
        let copy = Self::draft_after(&snapshot, dest, &config)?;
        let mut txn = copy.write()?;
        txn.output.room.placement = Placement::End;
        txn.set_note(snapshot.note())?;
        for (catalog, name) in snapshot.all_tree_names()? {
            let tree = txn.open_in(catalog, &name)?;
            txn.copy_from(tree, &snapshot.tree_in(catalog, &name)?)?;
        }
        txn.finish(true, false)?;
        copy.publish()
    }
}
