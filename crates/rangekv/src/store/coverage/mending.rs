//! What becomes of a store's claims when it is repaired or salvaged, or its clock is.

use rangekv_tree::{Damage, Transaction};

use super::evict::forget;
use super::old::{self, Parts};
use super::row::{Fill, Forgetting, Horizon, Row};
use super::table::{self, Table};
use crate::error::Result;
use crate::record::{Clock, Policy, Version};
use crate::store::steps::Steps;
use crate::store::writer::Writer;

/// Whether the internal tree called `name` tells what the store holds, so that every copy needs it.
pub(in crate::store) fn is_about_coverage(name: &[u8]) -> bool {
    name.starts_with(old::TREES) || name.starts_with(table::COMMON)
}

impl Writer {
    /// Notes that a range of the selected tree may have lost records, up to version `newest`, that
    /// no one can name.
    pub(in crate::store) fn note_loss(&mut self, range: &Damage, newest: Version) -> Result<()> {
        if self.tree().is_local() {
            return Ok(());
        } else if !self.has_tables() {
            return self.mark_loss(newest);
        }
        self.note_gap(b"", None);
        // A merge function's generations tell no time.
        let newest =
            self.tree().policy.merge.as_ref().map_or(newest, |_| Version::from_micros(u64::MAX));
        self.forget(
            &range.from,
            range.to.as_deref(),
            Forgetting { number: 0, records: 0, newest, is_loss: true },
        )
    }

    /// Makes up for the damaged internal tree called `name`, if it is a table. Any of its rows may
    /// have held records back, or have said that some are missing.
    pub(in crate::store) fn replace_damaged_table(&mut self, name: &[u8]) -> Result<()> {
        let Some(owner) = table::owner_of(name) else { return Ok(()) };
        let weak = owner.map_or(Version::MIN, |_| self.clock.latest());
        let row = Row { weak, fill: Fill::LeftOut { since: Version::MIN }, ..Row::default() };
        self.select(owner.unwrap_or_default())?;
        table::replace(&mut self.txn, owner, &Steps::uniform(row))?;
        self.reread_horizons();
        Ok(())
    }

    /// For a repair of the clock: no horizon stays later than `now`, and what was forgotten or lost
    /// in the future counts as of then. Gives a version that no other forgotten record is above, as
    /// peers may have those.
    pub(in crate::store) fn lower_to_the_present(&mut self, now: Version) -> Result<Version> {
        let (shared, base) = (self.shared.clone(), self.txn.base().clone());
        let mend = |version| shared.is_future(version, now).then_some(now);
        if !self.has_tables() {
            for name in base.tree_names()? {
                self.select(&name)?;
                self.lower_whole_horizon(now)?;
            }
            return self.restamp_marks(mend);
        }
        let mut highest = Version::MIN;
        for name in table::owners(&base)? {
            self.select(&name)?;
            let merges = self.tree().policy.merge.is_some();
            self.change_rows(b"", None, |row| {
                let mut row = row.lowered(Horizon { at: now, firm: now });
                if let (Fill::Forgot(it), false) = (&mut row.fill, merges) {
                    it.newest = mend(it.newest).unwrap_or(it.newest);
                    highest = highest.max(if it.is_loss { Version::MIN } else { it.newest });
                }
                row
            })?;
        }
        Ok(highest)
    }
}

/// The latest time before which some range of the tree called `name` holds records back.
pub(in crate::store) fn latest_horizon(
    snapshot: &rangekv_tree::Snapshot,
    name: &[u8],
) -> Result<Version> {
    let rows = Table::of(snapshot, Some(name))?.all()?;
    Ok(rows.values().map(Row::late_before).max().unwrap_or_default())
}

/// Notes in a salvaged copy, whose `clock` is mended, that it lacks what was `lost`. With a horizon
/// it would hold those records back when a peer brings them.
pub(in crate::store) fn note_salvage(
    txn: &mut Transaction,
    lost: &[Damage],
    clock: Clock,
) -> rangekv_tree::Result<()> {
    let base = txn.base().clone();
    let (has_tables, lost_bookkeeping) =
        (base.format() >= 3, lost.iter().any(|it| it.tree.is_none()));
    if lost_bookkeeping && has_tables {
        table::owners(&base)?.iter().try_for_each(|name| table::remove(txn, Some(name)))?;
        table::remove(txn, None)?;
    }
    for name in base.tree_names()? {
        let (id, tree) = (txn.open(&name)?, base.tree(&name)?);
        let own = lost.iter().filter(|it| !it.local && it.tree.as_ref() == Some(&name));
        let ranges: Vec<_> = match lost_bookkeeping {
            true => vec![(&[][..], None)],
            false => own.map(|it| (&it.from[..], it.to.as_deref())).collect(),
        };
        if lost_bookkeeping && has_tables {
            let policy = Policy { horizon: Version::MIN, ..Policy::decode(tree.note()) };
            txn.set_tree_note(id, &policy.encode())?;
        }
        for (from, to) in ranges {
            if has_tables {
                // A sync must at least bring some record.
                let records = tree.range_summary(from, to)?.count + 1;
                let short =
                    Forgetting { number: 0, records, newest: clock.highest(), is_loss: false };
                forget(txn, &name, from, to, short)?;
            } else {
                old::note_lost_records(txn, id)?;
            }
        }
    }
    if lost_bookkeeping {
        old::note_lost_trees(txn)?;
    }
    if lost.iter().any(|damage| !damage.local) {
        let parts = if has_tables { Vec::new() } else { Parts::default().encode() };
        txn.set_note(&[clock.encode(), parts].concat())?;
    }
    Ok(())
}
