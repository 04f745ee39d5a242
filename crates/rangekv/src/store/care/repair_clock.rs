//! Bringing a store that was written under a fast wall clock back to the present.
//!
//! The records, the horizons and the clock change in one commit. Afterwards a write still beats
//! the record that it replaces, and no tree holds a tombstone older than its horizon.

use rangekv_tree::{Catalog, Snapshot};

use crate::error::{Error, Result};
use crate::record::{Clock, Policy, Version};
use crate::store::Shared;
use crate::store::clocks::Clocks;
use crate::store::coverage::latest_horizon;
use crate::store::handle::Store;
use crate::store::writer::Writer;

/// A store of up to this many records may have them all restamped without force.
const FEW_RECORDS: u64 = 100;

/// How far [`Store::repair_clock`] may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RepairMode {
    /// Say what would change, and change nothing.
    DryRun,
    /// Repair, unless that [needs force](RepairReport::needs_force).
    Checked,
    /// Repair, however many records that restamps.
    Forced,
}

/// What [`Store::repair_clock`] did, or in a dry run would do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// Both clocks before the repair.
    pub clocks: Clocks,
    /// The records and tombstones in the trees that were not skipped.
    pub records: u64,
    /// How many of them were from the future, and got the wall clock's time as their version.
    pub restamped: u64,
    /// How many trees had a horizon later than the wall clock's time, and got that time instead.
    pub horizons_lowered: u64,
    /// The trees that have a merge function. Their versions are not times.
    pub skipped_trees: Vec<Vec<u8>>,
}

impl RepairReport {
    /// Whether over half of more than 100 records are from the future. Then it may well be the
    /// wall clock that is wrong, as on a device that boots in 1970.
    pub fn needs_force(&self) -> bool {
        self.records > FEW_RECORDS && self.restamped > self.records / 2
    }
}

impl Store {
    /// Mends a store that was written or purged under a fast wall clock, once that clock is right.
    ///
    /// In one commit, it gives the current time as their version to all records and tombstones
    /// that are more than [`max_clock_skew`](crate::Options::max_clock_skew) ahead, and lowers the
    /// store's clock and the trees' horizons to that time. A repaired record beats every write to
    /// its key that other replicas made before the repair. The clock stays ahead of a record that was
    /// [evicted](crate::Tree::evict) with a version that peers accept, so that a later write beats it.
    ///
    /// It reads every key of the store, and other writers wait meanwhile.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use rangekv::{RepairMode, Version};
    ///
    /// let store = rangekv::Store::temporary()?;
    /// store.insert_at("key", "from the far future", Version::from_micros(1 << 62))?;
    /// assert_eq!(store.repair_clock(RepairMode::Checked)?.restamped, 1);
    /// assert_eq!(store.repair_clock(RepairMode::DryRun)?.restamped, 0);
    /// # Ok(()) }
    /// ```
    pub fn repair_clock(&self, mode: RepairMode) -> Result<RepairReport> {
        let _span = tracing::info_span!("repair_clock", path = ?self.path(), ?mode).entered();
        if mode == RepairMode::DryRun {
            return Ok(Survey::of(&self.database().snapshot()?, &self.shared)?.report);
        }
        let mut writer = Writer::begin(&self.shared, b"")?;
        let Survey { report, to_mend, highest_kept } = Survey::of(writer.txn.base(), &self.shared)?;
        let RepairReport { clocks, records, restamped, .. } = report;
        if report.needs_force() && mode != RepairMode::Forced {
            let (clock, now) = (clocks.store, clocks.wall);
            return Err(Error::TooManyRestamps { restamped, records, clock, now });
        }
        // The horizons come first, or a restamped tombstone would be older than one, and be dropped.
        let forgotten = writer.lower_to_the_present(clocks.wall)?;
        if !to_mend.is_empty() || clocks.store > clocks.wall {
            writer.clock = Clock::restarted(clocks.wall.max(forgotten), highest_kept);
        }
        for (catalog, name) in &to_mend {
            writer.select_in(*catalog, name)?;
            mend_tree(&mut writer, clocks.wall)?;
            writer.note_setback()?;
        }
        writer.commit()?;
        Ok(report)
    }
}

/// What a repair has to do.
struct Survey {
    report: RepairReport,
    /// The trees that have records from the future, or a horizon in it.
    to_mend: Vec<(Catalog, Vec<u8>)>,
    /// The highest version that is not from the future.
    highest_kept: Version,
}

impl Survey {
    fn of(commit: &Snapshot, shared: &Shared) -> Result<Self> {
        let clocks = shared.clocks(Clock::decode(commit.note()));
        let mut report = RepairReport {
            clocks,
            records: 0,
            restamped: 0,
            horizons_lowered: 0,
            skipped_trees: Vec::new(),
        };
        let (mut to_mend, mut highest_kept) = (Vec::new(), Version::default());
        let synced = commit.tree_names()?.into_iter().map(|name| (Catalog::Main, name));
        let local = commit.tree_names_in(Catalog::Local, b"")?.into_iter();
        for (catalog, name) in synced.chain(local.map(|name| (Catalog::Local, name))) {
            let tree = commit.tree_in(catalog, &name)?;
            let policy = Policy::decode(tree.note());
            if policy.merge.is_some() {
                report.skipped_trees.push(name);
                continue;
            }
            let (mut cursor, mut future) = (tree.cursor(), 0);
            while let Some(record) = cursor.next()? {
                match Version::from_micros(record.stamp()) {
                    version if shared.is_future(version, clocks.wall) => future += 1,
                    version => highest_kept = highest_kept.max(version),
                }
            }
            let lowered = catalog == Catalog::Main && latest_horizon(commit, &name)? > clocks.wall;
            report.records += tree.counts().all;
            report.restamped += future;
            report.horizons_lowered += u64::from(lowered);
            to_mend.extend((future > 0 || lowered).then_some((catalog, name)));
        }
        Ok(Self { report, to_mend, highest_kept })
    }
}

fn mend_tree(writer: &mut Writer, now: Version) -> Result<()> {
    let mut cursor = writer.committed().cursor();
    while let Some(record) = cursor.next()? {
        if writer.shared.is_future(Version::from_micros(record.stamp()), now) {
            writer.put_restamped(&record.key(), record.value()?.as_deref(), now)?;
        }
    }
    Ok(())
}
