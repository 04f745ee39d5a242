//! The calls that cover every tree of a store, where those of `Tree` and `View` cover one.

use super::handle::Store;
use super::range::KeyRange;
use super::snapshot::Snapshot;
use super::view::Summary;
use crate::error::{Error, Result};
use crate::record::scheme::Fingerprint;
use crate::record::version::Version;

/// What [`Store::purge_all_trees`] did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PurgeReport {
    /// How many tombstones were dropped.
    pub dropped: u64,
    /// The trees that have a merge function, and so keep their tombstones.
    pub skipped_trees: Vec<Vec<u8>>,
}

impl Snapshot {
    /// The counts of `range` summed over all trees, and one fingerprint of them all.
    ///
    /// Two stores of one scheme and secret have equal fingerprints exactly when a diff of that
    /// range finds nothing. So it covers the records and tombstones of each tree, and leaves out
    /// horizons, the names of merge functions, and trees that have no record in the range.
    pub fn summary_all_trees(&self, range: impl KeyRange) -> Result<Summary> {
        let (mut records, mut tombstones, mut trees) = (0, 0, Vec::new());
        for name in self.tree_names()? {
            let summary = self.open_tree(&name)?.summary(&range)?;
            if summary.records > 0 || summary.tombstones > 0 {
                records += summary.records;
                tombstones += summary.tombstones;
                trees.push((name, summary.fingerprint));
            }
        }
        Ok(Summary { records, tombstones, fingerprint: Fingerprint::of_trees(&trees) })
    }
}

impl Store {
    /// One fingerprint of `range` in all trees. See [`Snapshot::summary_all_trees`].
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (here, there) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// here.open_tree("users")?.insert("7", "Ada")?;
    /// assert_eq!(here.fingerprint(..)?, there.fingerprint(..)?); // the default tree alone
    /// assert_ne!(here.fingerprint_all_trees(..)?, there.fingerprint_all_trees(..)?);
    /// # Ok(()) }
    /// ```
    pub fn fingerprint_all_trees(&self, range: impl KeyRange) -> Result<Fingerprint> {
        Ok(self.snapshot()?.summary_all_trees(range)?.fingerprint)
    }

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
