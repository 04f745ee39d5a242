//! Dropping old tombstones.
//!
//! The tombstones go in the same commit that raises the horizon, so a range never lacks one that
//! is newer than its horizons. What a purge may claim depends on how full the range is:
//!
//! | the range | its tombstones | it gets |
//! |---|---|---|
//! | is full | go | a horizon, which is firm if any have ever gone there |
//! | is assumed to be | go | a horizon, which is firm only around those that have gone |
//! | is only pushed | go | a horizon, which is not firm |
//! | is left out | go | a weak horizon around them |
//! | has forgotten records | stay | nothing |

use rangekv_tree::{Bytes, Cursor, EntryRef};

use super::row::{Fill, Horizon, Lack, Row};
use super::spans::Spans;
use super::table::{self, Table};
use crate::error::{Error, Result};
use crate::record::{Policy, Version};
use crate::store::handle::Store;
use crate::store::scope::Flow;
use crate::store::steps::{Step, Steps};
use crate::store::tree::Tree;
use crate::store::writer::{OpenTree, Writer};

const PURGED_PART: &str = "holds only some keys, or has evicted some, and its format cannot keep a \
    purge to the others: if it later syncs more keys, their older records are held back";

/// A run with a tombstone in every so many records is scanned, and a sparser one is halved.
const SCANNED_SPACING: u64 = 64;

/// What a [purge](Tree::purge) did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PurgeReport {
    /// How many tombstones were dropped.
    pub dropped: u64,
    /// How many of those lay in ranges that this store's syncs leave out. Their horizon is *weak*:
    /// it holds older records back here, but does not spread, and drops none.
    pub dropped_weakly: u64,
    /// How many old tombstones stay, because their ranges have [forgotten](Tree::evict) records.
    pub kept: u64,
    /// The trees that have a merge function, and so keep their tombstones.
    pub skipped_trees: Vec<Vec<u8>>,
}

impl PurgeReport {
    fn add(&mut self, other: Self) {
        self.dropped += other.dropped;
        self.dropped_weakly += other.dropped_weakly;
        self.kept += other.kept;
    }
}

impl Store {
    /// [Purges](crate::Tree::purge) every tree in one commit, except those with a merge function.
    /// If the disk has no room for that, it purges them one by one.
    pub fn purge_all_trees(&self, before: Version) -> Result<PurgeReport> {
        let _span = tracing::info_span!("purge", path = ?self.path(), %before).entered();
        self.purge_each_tree(before).inspect(|_| self.warn_of_stale_clients(before))
    }

    fn purge_each_tree(&self, before: Version) -> Result<PurgeReport> {
        match self.purge_all_at_once(before) {
            Err(Error::Storage(error)) if error.is_disk_full() => {}
            result => return result,
        }
        let mut report = PurgeReport::default();
        for name in self.tree_names()? {
            match self.open_tree(&name)?.purge_in_steps(before) {
                Err(Error::MergePurge { .. }) => report.skipped_trees.push(name),
                purged => report.add(purged?),
            }
        }
        Ok(report)
    }

    fn purge_all_at_once(&self, before: Version) -> Result<PurgeReport> {
        let (mut writer, mut report) = (self.begin_purge(before)?, PurgeReport::default());
        for name in self.tree_names()? {
            writer.select(&name)?;
            if writer.tree().policy.merge.is_some() {
                report.skipped_trees.push(name);
            } else {
                report.add(writer.purge(b"", None, before, true)?);
            }
        }
        writer.commit()?;
        Ok(report)
    }
}

impl Tree {
    /// Drops this tree's tombstones that are older than `before`, and raises its horizon to that
    /// time. Returns how many were dropped. Other replicas follow in the ranges that they sync.
    ///
    /// From then on, a peer's record that is older than the horizon, for a key that this tree
    /// lacks, is held back and reported: it may be a deleted record coming back. So choose a time
    /// by which every replica had synced. If a [client](crate::Store::clients) has not, the purge gives
    /// a [warning](crate::Options::on_warning) that names it.
    ///
    /// It claims nothing about the keys that this store's own syncs leave out, and keeps its
    /// tombstones where it has [evicted](Self::evict) records.
    /// [`purge_and_report`](Self::purge_and_report) counts both.
    ///
    /// A time in the future is refused, and so is a tree with a merge function.
    ///
    /// On a [`Store`](crate::Store) this purges the default tree alone.
    /// [`purge_all_trees`](crate::Store::purge_all_trees) covers the whole store.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use std::time::{Duration, SystemTime};
    ///
    /// let store = rangekv::Store::temporary()?;
    /// store.remove_at("long gone", rangekv::Version::from_micros(1))?;
    /// store.remove("just now")?;
    /// let month = Duration::from_secs(30 * 24 * 60 * 60);
    /// assert_eq!(store.purge((SystemTime::now() - month).into())?, 1);
    /// # Ok(()) }
    /// ```
    pub fn purge(&self, before: Version) -> Result<u64> {
        self.purge_and_report(before).map(|report| report.dropped)
    }

    /// [`purge`](Self::purge), with a report of what it could not claim.
    pub fn purge_and_report(&self, before: Version) -> Result<PurgeReport> {
        let _span = tracing::info_span!("purge", tree = ?self, %before).entered();
        self.purge_in_steps(before).inspect(|_| self.warn_of_stale_clients(before))
    }

    fn purge_in_steps(&self, before: Version) -> Result<PurgeReport> {
        // On a full disk it goes in steps, oldest tombstones first.
        let (mut horizons, mut report) = (vec![before], PurgeReport::default());
        let mut has_room = true;
        while let Some(&horizon) = horizons.last() {
            match self.purge_at_once(horizon, has_room) {
                Ok(step) => {
                    // Each step counts those that the earlier ones kept.
                    report.kept = 0;
                    report.add(step);
                    horizons.pop();
                }
                Err(Error::Storage(full)) if full.is_disk_full() && has_room => has_room = false,
                Err(Error::Storage(full)) if full.is_disk_full() => {
                    let (oldest, newest) = self.tombstone_versions(horizon)?.ok_or(full)?;
                    if oldest < newest {
                        horizons.push(Version::from_micros(oldest.midpoint(newest) + 1));
                    } else {
                        report.add(self.purge_by_keys(Version::from_micros(oldest + 1))?);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        tracing::debug!(report.dropped, "purged");
        Ok(report)
    }

    /// Refuses a time in the future, or else waits for the writer's turn.
    fn begin_purge(&self, before: Version) -> Result<Writer> {
        let now = self.shared.options.wall_clock.now();
        if before > now {
            return Err(Error::FutureHorizon { before, now });
        }
        let mut writer = self.writer()?;
        // It is the way out of a full disk, so it must free pages.
        writer.txn.bypass_log();
        Ok(writer)
    }

    fn purge_at_once(&self, before: Version, has_room: bool) -> Result<PurgeReport> {
        let mut writer = self.begin_purge(before)?;
        let report = writer.purge(b"", None, before, has_room)?;
        writer.commit().map(|()| report)
    }

    /// Purges one run of records after the other, each as long as the disk has room for.
    fn purge_by_keys(&self, before: Version) -> Result<PurgeReport> {
        let (mut position, mut records) = (Some(Bytes::default()), u64::MAX);
        let mut report = PurgeReport::default();
        while let Some(from) = &position {
            let mut writer = self.begin_purge(before)?;
            let mut end = writer.committed().cursor();
            end.seek(from)?;
            records = records.min(writer.committed().counts().all / 2).max(1);
            end.advance_near(end.rank() + records, 0)?;
            let next = end.next()?.map(|entry| entry.key());
            match writer
                .purge(from, next.as_deref(), before, false)
                .and_then(|it| writer.commit().map(|()| it))
            {
                Ok(step) => {
                    position = next;
                    report.add(step);
                    records += records.div_ceil(4);
                }
                Err(Error::Storage(full)) if full.is_disk_full() && records > 1 => records /= 2,
                Err(error) => return Err(error),
            }
        }
        Ok(report)
    }

    /// The lowest and highest version of the tombstones that a purge would drop. If the horizon has
    /// passed the lowest, as after a purge that was cut short, both are that.
    fn tombstone_versions(&self, before: Version) -> Result<Option<(u64, u64)>> {
        let snapshot = self.shared.database.snapshot()?;
        let (tree, rows) =
            (snapshot.tree(self.name())?, Table::of(&snapshot, Some(self.name()))?.all()?);
        let (mut oldest, mut newest) = (u64::MAX, 0);
        visit_tombstones(tree.cursor(), RunSize::of(tree.summary()), before, &mut |entry| {
            if snapshot.format() < 3 || rows.get(&entry.key()).fill.forgetting().is_none() {
                (oldest, newest) = (oldest.min(entry.stamp()), newest.max(entry.stamp()));
            }
            Ok(())
        })?;
        let is_left_over = oldest < Policy::decode(tree.note()).horizon.as_micros();
        Ok((oldest <= newest).then_some((oldest, if is_left_over { oldest } else { newest })))
    }
}

impl Writer {
    /// Purges a range of the selected tree. The caller has checked that `before` is not in the future.
    ///
    /// Unless the disk `has_room`, it adds no rows for the places of the tombstones. Then it claims less,
    /// and holds back more.
    fn purge(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        before: Version,
        has_room: bool,
    ) -> Result<PurgeReport> {
        let (OpenTree { name, policy, .. }, mut report) = (self.tree(), PurgeReport::default());
        if policy.merge.is_some() {
            return Err(Error::MergePurge { tree: name.clone() });
        } else if self.tree().is_local() {
            return Ok(report);
        }
        let (name, range) = (name.clone(), Steps::over(from, to, Flow::BOTH));
        let rows = Table::of(self.txn.base(), Some(&name))?.clipped(&range)?;
        if !self.has_tables() {
            if rows.values().any(|row| row.fill.lack() != Lack::Nothing) {
                self.shared.database.warn_of_old_format(PURGED_PART);
            }
            return Ok(PurgeReport { dropped: self.purge_whole(from, to, before)?, ..report });
        }
        let (mut has_dropped, mut assumed, mut left_out) =
            (Steps::default(), Spans::default(), Spans::default());
        for Step { from, to, value: row } in rows.within(from, to) {
            match row.fill {
                _ if before <= row.horizon.at => {}
                Fill::Assumed if has_room => {
                    report.dropped +=
                        self.drop_tombstones(from, to, before, |it| assumed.add_key(it))?;
                }
                Fill::Full | Fill::Assumed | Fill::Sending => {
                    let dropped = self.drop_tombstones(from, to, before, |_| {})?;
                    has_dropped.append(from, to, dropped > 0);
                    report.dropped += dropped;
                }
                Fill::LeftOut { .. } => {
                    let dropped =
                        self.drop_tombstones(from, to, before, |it| left_out.add_key(it))?;
                    has_dropped.append(from, to, dropped > 0);
                    report.add(PurgeReport {
                        dropped,
                        dropped_weakly: dropped,
                        ..Default::default()
                    });
                }
                Fill::Forgot(_) => {
                    let (start, run) = self.run(from, to)?;
                    report.kept += visit_tombstones(start, run, before, &mut |_| Ok(()))?;
                }
            }
        }
        let was_firm = |row: &Row| row.horizon.firm > Version::MIN;
        let assumed = assumed.with(&rows.map(|row| row.fill == Fill::Assumed && was_firm(row)));
        let is_weak = |row: &Row| row.fill.lack() == Lack::LeftOut && row.weak > Version::MIN;
        let left_out =
            if has_room { left_out.with(&rows.map(is_weak)) } else { has_dropped.clone() };
        let marks = has_dropped.zip(&assumed.zip(&left_out, |a, b| (*a, *b)), |a, b| (*a, *b));
        let rows = rows.zip(&marks, |row, &(has_dropped, (assumed, left_out))| {
            let (mut row, Horizon { at, firm }) = (*row, row.horizon);
            let raised = |is_firm| Horizon {
                at: at.max(before),
                firm: if is_firm { firm.max(before) } else { firm },
            };
            match row.fill {
                Fill::Full => {
                    row.horizon = raised(has_dropped || was_firm(&row) || row.weak > Version::MIN)
                }
                Fill::Assumed if has_room => row.horizon = raised(assumed),
                Fill::Assumed | Fill::Sending => {
                    row.horizon = raised(false);
                    row.weak = if has_dropped || row.weak > Version::MIN {
                        row.horizon.at
                    } else {
                        row.weak
                    };
                }
                Fill::LeftOut { .. } if left_out => row.weak = row.weak.max(before),
                _ => {}
            }
            row.tidy()
        });
        if report.kept > 0 {
            tracing::warn!(report.kept, "tombstones stay where the tree has forgotten records");
        }
        self.clock.advance_to(before);
        table::write(&mut self.txn, Some(&name), &range, &rows)?;
        self.reread_horizons();
        Ok(report)
    }

    /// Removes the selected tree's committed tombstones in a range that are older than `before`.
    /// It shows `note` the key of each, and counts them.
    pub(super) fn drop_tombstones(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        before: Version,
        mut note: impl FnMut(&[u8]),
    ) -> Result<u64> {
        let (start, run) = self.run(from, to)?;
        visit_tombstones(start, run, before, &mut |entry| {
            let key = entry.key();
            note(&key);
            self.note_gap(&key, Some(entry.arrival()));
            self.erase_seen(&key)
        })
    }

    fn run(&self, from: &[u8], to: Option<&[u8]>) -> Result<(Cursor, RunSize)> {
        let mut start = self.committed().cursor();
        start.seek(from)?;
        let run = RunSize::of(&start.clone().advance_to(to)?);
        Ok((start, run))
    }
}

/// The size of a run of adjacent records.
#[derive(Clone, Copy)]
struct RunSize {
    records: u64,
    tombstones: u64,
}

impl RunSize {
    fn of(summary: &rangekv_tree::Summary) -> Self {
        Self { records: summary.count, tombstones: summary.count.saturating_sub(summary.live) }
    }
}

/// Visits and counts the old tombstones of the run that starts at `cursor`. Halving it at page boundaries
/// finds them from the counts in branch pages, so that few leaves without one are read.
fn visit_tombstones(
    mut cursor: Cursor,
    run: RunSize,
    before: Version,
    visit: &mut dyn FnMut(EntryRef<'_>) -> Result<()>,
) -> Result<u64> {
    if run.tombstones == 0 {
        return Ok(0);
    }
    if run.records / run.tombstones > SCANNED_SPACING {
        let mut middle = cursor.clone();
        let low = middle.advance_near(cursor.rank() + run.records / 2, run.records / 4)?;
        let low = RunSize::of(&low);
        if (1..run.records).contains(&low.records) {
            let high = RunSize {
                records: run.records - low.records,
                tombstones: run.tombstones.saturating_sub(low.tombstones),
            };
            let dropped = visit_tombstones(cursor, low, before, visit)?;
            return Ok(dropped + visit_tombstones(middle, high, before, visit)?);
        }
    }
    let mut dropped = 0;
    for _ in 0..run.records {
        let Some(entry) = cursor.next()? else { break };
        if !entry.is_live() && entry.stamp() < before.as_micros() {
            visit(entry)?;
            dropped += 1;
        }
    }
    Ok(dropped)
}
