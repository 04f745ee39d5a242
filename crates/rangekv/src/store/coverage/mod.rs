//! Every rule about what a store claims to have seen, and what it knows that it lacks.
//!
//! Each tree has a `table` with a `row` for each range of its keys. A row's *horizon* claims that the
//! store has seen every older record there, so that one which it lacks was deleted. Its *fill* says
//! whether the store holds all of the range, and so whether a `purge` may make that claim. A range
//! stops being full by the store's own syncs, in `fill`, by `evict`, and by damage, in `mending`.
//!
//! In a sync, each side tells its rows in an `inventory`, and the receiver ends with an `adoption`
//! of the sender's. `tickets` keep two stores from each forgetting the last copy. Formats 1 and 2
//! have what is in `old` and `old_syncs` until their `upgrade`. The rules for single records are here.

mod adoption;
mod evict;
mod fill;
mod inventory;
mod losses;
mod mending;
mod old;
mod old_syncs;
mod purge;
mod row;
mod spans;
mod table;
mod tickets;
mod upgrade;

use rangekv_tree::{Entry, Snapshot};

pub(crate) use self::adoption::{Adoption, Applied, Outcome};
pub(super) use self::evict::Evicted;
pub(super) use self::fill::held_by_backup;
pub(crate) use self::inventory::{Inventory, Lateness};
pub(crate) use self::losses::LossWatch;
pub(super) use self::mending::{is_about_coverage, latest_horizon, note_salvage};
pub use self::purge::PurgeReport;
pub use self::row::Coverage;
use self::row::Row;
pub(crate) use self::row::{Horizon, Lack};
pub(super) use self::table::OWN as TABLE_PREFIX;
use self::table::Table;
pub(crate) use self::tickets::Ticket;
use super::scope::Flow;
use super::steps::Steps;
use super::writer::{KnownRow, Writer};
use crate::error::Result;
use crate::record::{Policy, Precedence, Rule, Version, Window, entry};

impl Writer {
    pub(super) fn has_tables(&self) -> bool {
        self.txn.base().format() >= 3
    }

    /// The versions that `key` of the selected tree accepts from a peer, as far as they matter to a
    /// record of `version`.
    pub(super) fn window(
        &mut self,
        key: &[u8],
        version: Version,
        rule: Rule,
        latest: Version,
    ) -> Result<Window> {
        let (horizon, late_before) = self.horizons_at(key, version)?;
        Ok(Window {
            rule,
            horizon,
            late_before,
            latest,
            has_documents: self.tree().policy.documents,
        })
    }

    /// Whether a record of `version` is older than the horizon at `key`. A delete that is leaves no
    /// tombstone.
    #[inline]
    pub(super) fn is_below_horizon(&mut self, key: &[u8], version: Version) -> Result<bool> {
        Ok(version < self.horizons_at(key, version)?.0)
    }

    /// A record of `key` that is older than this, and that the selected tree lacks, was deleted.
    pub(super) fn firm_horizon(&mut self, key: &[u8]) -> Result<Version> {
        self.horizons_at(key, Version::MIN)?;
        let row = self.tree().known_row.as_ref().filter(|row| row.has(key));
        Ok(row.map_or(Version::MIN, |row| row.firm))
    }

    #[inline]
    fn horizons_at(&mut self, key: &[u8], version: Version) -> Result<(Version, Version)> {
        let tree = self.tree();
        // The clock is past every horizon, so a new write needs no row.
        if !self.has_tables() || version >= self.clock.latest() || tree.policy.merge.is_some() {
            return Ok((tree.policy.horizon, tree.policy.horizon));
        }
        match &tree.known_row {
            Some(row) if row.has(key) => Ok(row.horizons),
            _ => self.read_horizons(key),
        }
    }

    #[cold]
    fn read_horizons(&mut self, key: &[u8]) -> Result<(Version, Version)> {
        let name = self.tree().name.clone();
        let rows = Table::within(&mut self.txn, Some(&name))?.around(key, Some(key))?;
        let row = rows.at(key);
        let horizons = (row.value.horizon.at, row.value.late_before());
        let (from, to) = (row.from.to_vec(), row.to.map(<[u8]>::to_vec));
        self.tree_mut().known_row =
            Some(KnownRow { from, to, horizons, firm: row.value.horizon.firm });
        Ok(horizons)
    }

    /// Replaces each row in a range of the selected tree with what `change` makes of it.
    fn change_rows(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        change: impl FnMut(&Row) -> Row,
    ) -> Result<()> {
        let (name, range) = (self.tree().name.clone(), Steps::over(from, to, Flow::BOTH));
        let rows = Table::within(&mut self.txn, Some(&name))?.clipped(&range)?.map(change);
        table::write(&mut self.txn, Some(&name), &range, &rows)?;
        self.reread_horizons();
        Ok(())
    }

    /// Notes that a peer has sent a record for a key that the selected tree lacked.
    pub(super) fn note_new_key(&mut self, tree: &[u8], record: Entry<'_>) -> Result<()> {
        if self.has_tables() {
            Ok(())
        } else {
            Ok(old::Forgotten::note_arrival(&mut self.txn, tree, record)?)
        }
    }

    /// Writes a late record again, with a version of at `least` the peer's horizon, and gives that.
    pub(super) fn keep_late(
        &mut self,
        key: &[u8],
        value: &[u8],
        least: Version,
    ) -> Result<Version> {
        let version = self.next_version(key)?.max(least);
        self.put_restamped(key, Some(value), version)?;
        self.clock.allow_for(version);
        Ok(version)
    }

    /// Until this store has the peer's horizon too, only a tombstone keeps a late record, and those
    /// that it had beaten, from coming back. At the record's own `version` it beats no other.
    pub(super) fn drop_late(&mut self, key: &[u8], version: Version) -> Result<()> {
        self.put(entry(key, version, None))
    }

    /// Removes a mirror's record of a key that `source` lacks, and leaves no tombstone.
    pub(super) fn forget_stray(
        &mut self,
        key: &[u8],
        record: Precedence,
        source: &Inventory,
    ) -> Result<()> {
        source.check_not_lost(&self.tree().name, key, record, None)?;
        if !self.has_tables() {
            return self.forget_stray_and_mark(key, record, source);
        }
        self.outlast_version(record.version);
        self.erase(key)
    }
}

impl super::snapshot::Snapshot {
    /// What the store knows of each range of the tree called `name`, for `rangekv stat`.
    #[doc(hidden)]
    pub fn coverage(&self, name: &[u8]) -> Result<Vec<Coverage>> {
        let rows = Table::of(&self.commit, Some(name))?.all()?;
        Ok(rows.iter().map(|row| Coverage::new(row.from, row.to, row.value)).collect())
    }
}

/// Whether a record of `version` that has left `tree` without a tombstone was deleted, and not
/// evicted. Only a delete below a horizon leaves none, and evicting clears the horizons.
pub(super) fn was_deleted(
    snapshot: &Snapshot,
    tree: &[u8],
    key: &[u8],
    version: Version,
) -> Result<bool> {
    Ok(version < Table::of(snapshot, Some(tree))?.around(key, Some(key))?.get(key).late_before())
}

/// Below which version the tombstones of each key of the tree called `name` are gone.
pub(super) fn purged_before(snapshot: &Snapshot, name: &[u8]) -> Result<Steps<Version>> {
    Ok(match snapshot.format() {
        ..3 => Steps::uniform(Policy::decode(snapshot.tree(name)?.note()).horizon),
        _ => Table::of(snapshot, Some(name))?.all()?.map(|row| row.horizon.at),
    })
}
