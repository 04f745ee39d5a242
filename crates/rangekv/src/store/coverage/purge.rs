//! Dropping old tombstones.
//!
//! The tombstones go in the same commit that raises the horizon, so a tree never lacks one that
//! is newer than its horizon. It holds older ones only after a purge on a full disk was cut short.
//! Peers ignore those, and the next purge drops them.

use rangekv_tree::{Bytes, Cursor, EntryRef};

use crate::error::{Error, Result};
use crate::record::{Policy, Version};
use crate::store::handle::Store;
use crate::store::tree::Tree;
use crate::store::writer::{OpenTree, Writer};

/// A run with a tombstone in every so many records is scanned, and a sparser one is halved.
const SCANNED_SPACING: u64 = 64;

/// What [`Store::purge_all_trees`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PurgeReport {
    /// How many tombstones were dropped.
    pub dropped: u64,
    /// The trees that have a merge function, and so keep their tombstones.
    pub skipped_trees: Vec<Vec<u8>>,
}

impl Store {
    /// [Purges](crate::Tree::purge) every tree in one commit, except those with a merge function.
    /// If the disk has no room for that, it purges them one by one.
    pub fn purge_all_trees(&self, before: Version) -> Result<PurgeReport> {
        let _span = tracing::info_span!("purge", path = ?self.path(), %before).entered();
        match self.purge_all_at_once(before) {
            Err(Error::Storage(error)) if error.is_disk_full() => {}
            result => return result,
        }
        let mut report = PurgeReport::default();
        for name in self.tree_names()? {
            match self.open_tree(&name)?.purge(before) {
                Err(Error::MergePurge { .. }) => report.skipped_trees.push(name),
                dropped => report.dropped += dropped?,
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
                report.dropped += writer.purge(before)?;
            }
        }
        writer.commit()?;
        Ok(report)
    }
}

impl Tree {
    /// Drops this tree's tombstones that are older than `before`, and raises its horizon to that
    /// time. Returns how many were dropped. Other replicas follow when they sync the whole tree.
    ///
    /// From then on, a peer's record that is older than the horizon, for a key that this tree
    /// lacks, is held back and reported: it may be a deleted record coming back. So choose a time
    /// by which every replica had synced.
    ///
    /// A tree that has [evicted](Self::evict) records drops its tombstones, but gets no horizon.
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
        let _span = tracing::info_span!("purge", tree = ?self, %before).entered();
        // On a full disk it goes in steps, oldest tombstones first.
        let (mut horizons, mut dropped) = (vec![before], 0);
        while let Some(&horizon) = horizons.last() {
            match self.purge_at_once(horizon) {
                Ok(count) => {
                    dropped += count;
                    horizons.pop();
                }
                Err(Error::Storage(full)) if full.is_disk_full() => {
                    let (oldest, newest) = self.tombstone_versions(horizon)?.ok_or(full)?;
                    if oldest < newest {
                        horizons.push(Version::from_micros(oldest.midpoint(newest) + 1));
                    } else {
                        dropped += self.purge_by_keys(Version::from_micros(oldest + 1))?;
                    }
                }
                Err(error) => return Err(error),
            }
        }
        tracing::debug!(dropped, "purged");
        Ok(dropped)
    }

    /// Refuses a time in the future, or else waits for the writer's turn.
    fn begin_purge(&self, before: Version) -> Result<Writer> {
        let now = self.shared.options.wall_clock.now();
        if before > now {
            return Err(Error::FutureHorizon { before, now });
        }
        self.writer()
    }

    fn purge_at_once(&self, before: Version) -> Result<u64> {
        let mut writer = self.begin_purge(before)?;
        let dropped = writer.purge(before)?;
        writer.commit().map(|()| dropped)
    }

    /// Purges one run of records after the other, each as long as the disk has room for.
    fn purge_by_keys(&self, before: Version) -> Result<u64> {
        let (mut position, mut records, mut dropped) = (Some(Bytes::default()), u64::MAX, 0);
        while let Some(from) = &position {
            let mut writer = self.begin_purge(before)?;
            writer.check_purgeable()?;
            let mut start = writer.committed().cursor();
            start.seek(from)?;
            records = records.min(writer.committed().summary().count / 2).max(1);
            let mut end = start.clone();
            let run = RunSize::of(&end.advance_near(start.rank() + records, 0)?);
            let next = end.next()?.map(|entry| entry.key());
            match writer.purge_run(start, run, before).and_then(|n| writer.commit().map(|()| n)) {
                Ok(count) => {
                    (position, dropped) = (next, dropped + count);
                    records += records.div_ceil(4);
                }
                Err(Error::Storage(full)) if full.is_disk_full() && records > 1 => records /= 2,
                Err(error) => return Err(error),
            }
        }
        Ok(dropped)
    }

    /// The lowest and highest version of the tombstones older than `before`. If the horizon has
    /// passed the lowest, both are that.
    fn tombstone_versions(&self, before: Version) -> Result<Option<(u64, u64)>> {
        let tree = self.shared.database.snapshot()?.tree_in(self.catalog, self.name())?;
        let (mut oldest, mut newest) = (u64::MAX, 0);
        visit_tombstones(tree.cursor(), RunSize::of(tree.summary()), before, &mut |entry| {
            (oldest, newest) = (oldest.min(entry.stamp()), newest.max(entry.stamp()));
            Ok(())
        })?;
        let is_left_over = oldest < Policy::decode(tree.note()).horizon.as_micros();
        Ok((oldest <= newest).then_some((oldest, if is_left_over { oldest } else { newest })))
    }
}

impl Writer {
    /// Purges the selected tree. The caller has checked that `before` is not in the future.
    pub(super) fn purge(&mut self, before: Version) -> Result<u64> {
        self.check_purgeable()?;
        if before <= self.tree().policy.horizon || self.tree().is_local() {
            return Ok(0);
        }
        self.purge_run(self.committed().cursor(), RunSize::of(self.committed().summary()), before)
    }

    fn check_purgeable(&self) -> Result<()> {
        let OpenTree { name, policy, .. } = self.tree();
        policy.merge.as_ref().map_or(Ok(()), |_| Err(Error::MergePurge { tree: name.clone() }))
    }

    fn purge_run(&mut self, start: Cursor, run: RunSize, before: Version) -> Result<u64> {
        let dropped = visit_tombstones(start, run, before, &mut |entry| self.erase(&entry.key()))?;
        self.set_policy(Policy { horizon: before.max(self.tree().policy.horizon), merge: None })?;
        self.clock.advance_to(before);
        Ok(dropped)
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
