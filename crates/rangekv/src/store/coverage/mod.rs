//! Every rule about what a tree claims to have seen, and what it has forgotten.
//!
//! A tree's *horizon* claims that it has seen every older record, so one that it lacks was deleted.
//! It holds no older tombstone. `purge` raises a horizon. A tree that forgets records, by `evict`,
//! has none until `forgotten` finds that they are back, and `dropped` remembers the trees that are
//! gone altogether. `tickets` keep two stores from each forgetting the last copy. `damage` is what a
//! repair could not bring back, and `partial` tells a store that holds only some ranges.
//!
//! In a sync, each side tells its claims in an `inventory`, and the receiver ends with an
//! `adoption` of the sender's. The rules for single records and for mending a store are here.
//! The judge in `record` is given a tree's horizon as a `Window`, and only compares versions with it.

mod adoption;
mod damage;
mod dropped;
mod evict;
mod forgotten;
mod inventory;
mod losses;
mod partial;
mod purge;
mod tickets;
mod upgrade;

use rangekv_tree::{Transaction, TreeId};

pub(crate) use self::adoption::{Adoption, Applied};
pub(super) use self::dropped::note_lost_trees;
pub(super) use self::forgotten::Forgotten;
pub(crate) use self::inventory::{Inventory, Lateness};
pub(crate) use self::losses::LossWatch;
pub(super) use self::partial::known_parts;
pub use self::purge::PurgeReport;
pub(crate) use self::tickets::Ticket;
use super::scope::Scope;
use super::writer::Writer;
use crate::error::Result;
use crate::record::{EvictionMark, Policy, Precedence, Rule, Version, Window, entry};

impl Writer {
    /// Whether a record of `version` is older than the selected tree's horizon. A delete that is
    /// leaves no tombstone.
    #[inline]
    pub(super) fn is_below_horizon(&self, version: Version) -> bool {
        version < self.tree().policy.horizon
    }

    /// The versions that the selected tree accepts from a peer.
    pub(super) fn window(&self, rule: Rule, latest: Version) -> Window {
        Window { rule, horizon: self.tree().policy.horizon, latest }
    }

    /// Writes a late record again, with a version of at `least` the peer's horizon, and gives that.
    pub(super) fn keep_late(
        &mut self,
        key: &[u8],
        value: &[u8],
        least: Version,
    ) -> Result<Version> {
        let version = self.next_version(key)?.max(least);
        self.put(entry(key, version, Some(value)))?;
        self.clock.allow_for(version);
        Ok(version)
    }

    /// Until this store has the peer's horizon too, only a tombstone keeps a late record, and those
    /// that it had beaten, from coming back. At the record's own `version` it beats no other.
    pub(super) fn drop_late(&mut self, key: &[u8], version: Version) -> Result<()> {
        self.put(entry(key, version, None))
    }

    /// Removes the record of a key that `source` lacks, and leaves no tombstone.
    pub(super) fn forget_stray(
        &mut self,
        key: &[u8],
        record: Precedence,
        source: &Inventory,
    ) -> Result<()> {
        source.check_not_lost(&self.tree().name, key, record, None)?;
        if source.has_evicted(&self.tree().name) && self.tree().policy.merge.is_none() {
            // The source may only have forgotten it, and so this tree must not claim more.
            return self.evict_key(key, record.live);
        }
        self.yield_horizon(record.version, source)?;
        self.yield_parts(source);
        self.outlast_version(record.version);
        self.erase(key)
    }

    /// A tree that forgets a record of `version`, or stores such a tombstone, in order to be equal
    /// to `source`, can claim no more about that time than the source does.
    pub(super) fn yield_horizon(&mut self, version: Version, source: &Inventory) -> Result<()> {
        match self.is_below_horizon(version) {
            true => self.lower_horizon(source.horizon(&self.tree().name)),
            false => Ok(()),
        }
    }

    /// For a repair of the clock: what was forgotten or lost in the future counts as of `now`. Gives a
    /// version that no other forgotten record is above, as peers may have those.
    pub(super) fn lower_forgotten(&mut self, now: Version) -> Result<Version> {
        let mend = |version| self.shared.is_future(version, now).then_some(now);
        damage::restamp_all(&mut self.txn, mend)?;
        Ok(Forgotten::restamp_all(&mut self.txn, mend)?)
    }

    /// Notes that the selected tree may have lost records, up to version `newest`, that no one can name.
    pub(super) fn note_loss(&mut self, newest: Version) -> Result<()> {
        match self.tree() {
            tree if tree.is_local() => return Ok(()),
            // It has no horizon to lose, and its note has no room for a mark.
            tree if tree.policy.merge.is_some() => self.txn.require_format_2()?,
            _ => self.mark_as_forgetting()?,
        }
        let name = self.tree().name.clone();
        Ok(damage::raise_newest(&mut self.txn, &name, newest)?)
    }

    /// Makes the selected tree's horizon no later than this.
    pub(super) fn lower_horizon(&mut self, horizon: Version) -> Result<()> {
        if self.is_below_horizon(horizon) {
            self.set_policy(Policy { horizon, ..self.tree().policy.clone() })?;
        }
        Ok(())
    }
}

/// Whether a record of `version` that has left a tree without a tombstone was deleted, and not
/// evicted. Only a delete below the horizon leaves none, and evicting clears the horizon.
pub(super) fn was_deleted(version: Version, tree_note: &[u8]) -> bool {
    version < Policy::decode(tree_note).horizon
}

/// The horizon that two stores have in common once they have synced `scope` both ways. A sync of
/// some keys passes none on.
pub(super) fn shared_horizon(scope: &Scope, tree_note: &[u8]) -> Version {
    if scope.has_every_key() { Policy::decode(tree_note).horizon } else { Version::default() }
}

/// Whether the internal tree called `name` tells what was forgotten, so that every copy needs it.
pub(super) fn is_about_forgetting(name: &[u8]) -> bool {
    name.starts_with(dropped::TREES)
}

/// For a tree that has lost records to damage. With a horizon, it would hold them back when a peer
/// brings them. It may also have lost the mark of an eviction.
pub(super) fn note_lost_records(txn: &mut Transaction, tree: TreeId) -> rangekv_tree::Result<()> {
    if Policy::decode(txn.tree_note(tree)).merge.is_some() {
        return Ok(());
    }
    let note = match txn.base().is_format_2() {
        true => EvictionMark::after(txn.base().commit(), None).encode(),
        false => Policy::default().encode(),
    };
    txn.set_tree_note(tree, &note)
}
