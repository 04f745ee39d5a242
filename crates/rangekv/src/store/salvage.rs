//! What a salvaged store must forget or relearn, so that one sync makes it whole.

use rangekv_tree::{Damage, Database, Result, Snapshot};

use crate::record::clock::Clock;
use crate::record::policy::Policy;
use crate::record::version::Version;

/// Mends the notes of a salvaged copy, before it gets its name.
pub(crate) fn amend(copy: &Database, lost: &[Damage]) -> Result<()> {
    let mut txn = copy.write()?;
    let bookkeeping_lost = lost.iter().any(|damage| damage.tree.is_none());
    for name in txn.base().tree_names()? {
        if bookkeeping_lost || lost.iter().any(|damage| damage.tree.as_ref() == Some(&name)) {
            // With its horizon, the tree would hold back the lost records when a peer brings them.
            let tree = txn.open(&name)?;
            let policy =
                Policy { horizon: Version::default(), ..Policy::decode(txn.tree_note(tree)) };
            txn.set_tree_note(tree, &policy.encode())?;
        }
    }
    if bookkeeping_lost {
        // The clock may be older than the records.
        let mut clock = Clock::decode(txn.base().note());
        clock.allow_for(highest_version(txn.base())?);
        txn.set_note(&clock.encode())?;
    }
    txn.commit()
}

fn highest_version(snapshot: &Snapshot) -> Result<Version> {
    let mut highest = 0;
    for name in snapshot.tree_names()? {
        let mut cursor = snapshot.tree(&name)?.cursor();
        while let Some(entry) = cursor.next()? {
            highest = highest.max(entry.stamp());
        }
    }
    Ok(Version::from_micros(highest))
}
