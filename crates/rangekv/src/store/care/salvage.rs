//! What a salvaged store must forget or relearn, so that one sync makes it whole.

use rangekv_tree::{Catalog, Damage, Database, Result, Snapshot};

use crate::record::{Clock, Version};
use crate::store::coverage::{is_about_forgetting, note_lost_records, note_lost_trees};
use crate::store::parts::Parts;

/// Mends the notes of a salvaged copy, before it gets its name.
pub(crate) fn amend(copy: &Database, lost: &[Damage]) -> Result<()> {
    let mut txn = copy.write()?;
    let base = txn.base().clone();
    let bookkeeping_lost = lost.iter().any(|damage| damage.tree.is_none());
    for name in base.tree_names()? {
        let concerns = |damage: &Damage| !damage.local && damage.tree.as_ref() == Some(&name);
        let tree = txn.open(&name)?;
        if bookkeeping_lost || lost.iter().any(concerns) {
            note_lost_records(&mut txn, tree)?;
        }
    }
    // Indexes name commits of the source, and can be built again.
    for name in base.tree_names_in(Catalog::Internal, b"")? {
        if !is_about_forgetting(&name) {
            let tree = txn.open_in(Catalog::Internal, &name)?;
            txn.drop_tree(tree)?;
        }
    }
    let mut clock = Clock::decode(base.note());
    if bookkeeping_lost {
        note_lost_trees(&mut txn)?;
        // The clock may be older than the records.
        clock.allow_for(highest_version(&base)?);
    }
    if lost.iter().any(|damage| !damage.local) {
        txn.set_note(&[clock.encode(), Parts::default().encode()].concat())?;
    }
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
