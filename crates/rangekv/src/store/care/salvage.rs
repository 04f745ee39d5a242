//! What a salvaged store must forget or relearn, so that one sync makes it whole.

use rangekv_tree::{Catalog, Damage, Database, Result, Snapshot};

use crate::record::{Clock, Version};
use crate::store::coverage::{is_about_coverage, note_salvage};

/// Mends the notes of a salvaged copy, before it gets its name.
pub(crate) fn amend(copy: &Database, lost: &[Damage]) -> Result<()> {
    let mut txn = copy.write()?;
    let base = txn.base().clone();
    // Indexes name commits of the source, and can be built again.
    for name in base.tree_names_in(Catalog::Internal, b"")? {
        if !is_about_coverage(&name) {
            let tree = txn.open_in(Catalog::Internal, &name)?;
            txn.drop_tree(tree)?;
        }
    }
    let mut clock = Clock::decode(base.note());
    if lost.iter().any(|damage| damage.tree.is_none()) {
        // The clock may be older than the records.
        clock.allow_for(highest_version(&base)?);
    }
    note_salvage(&mut txn, lost, clock)?;
    txn.commit()
}

fn highest_version(snapshot: &Snapshot) -> Result<Version> {
    let mut highest = 0;
    for (catalog, name) in snapshot.all_tree_names()? {
        let mut cursor = snapshot.tree_in(catalog, &name)?.cursor();
        while let Some(entry) = cursor.next()? {
            highest = highest.max(entry.stamp());
        }
    }
    Ok(Version::from_micros(highest))
}
