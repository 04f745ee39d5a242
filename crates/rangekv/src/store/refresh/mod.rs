//! Making a tree equal to a dump while writing only what differs.
//!
//! Each row is compared with the committed tree, which does not change under the transaction. So
//! a committed record has a fixed rank, under which `fates` remembers what became of it.

mod batch;
mod fates;

use std::fmt;
use std::io;
use std::ops::Range;

use rangekv_tree::{Cursor, EntryRef, MAX_KEY_BYTES};

use self::batch::{Row, RowBatch};
use self::fates::{FATES, Fate, Fates};
use super::delete_limit::DeleteLimit;
use super::range::{KeyRange, Span};
use super::tree::Tree;
use super::writer::Writer;
use crate::error::{Error, Result};
use crate::record::{Json, Version, entry};
use crate::shown::json_of;

/// The bounds on the memory for waiting rows, which is otherwise an eighth of the cache's size.
const BATCH_BYTES: (usize, usize) = (128 << 10, 32 << 20);

/// A transaction that loads the rows of a dump into one tree, and leaves alone the records that
/// have their row's value. Only what has changed then travels in the next sync.
///
/// Rows may come in any order, and of several with one key the last stands. Its memory is bounded.
/// Nothing changes unless it is committed, and other writers wait until it ends.
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// let store = rangekv::Store::temporary()?;
/// store.insert("same", "1")?;
/// store.insert("gone", "2")?;
///
/// let mut refresh = store.refresh()?.delete_missing(..);
/// for (key, value) in [("same", "1"), ("new", "3")] {
///     refresh.insert(key, value)?;
/// }
/// let report = refresh.commit()?;
/// assert_eq!((report.added, report.changed, report.unchanged, report.deleted), (1, 0, 1, 1));
/// # Ok(()) }
/// ```
#[must_use = "a refresh changes nothing unless it is committed"]
pub struct Refresh {
    /// Over the committed tree.
    cursor: Cursor,
    writer: Writer,
    batch: RowBatch,
    fates: Fates,
    /// How many committed records have each fate but the first.
    counts: [u64; FATES.len()],
    rows: u64,
    /// Rows that delete a key which has no record, and leave no tombstone.
    traceless_rows: u64,
    late_rows: u64,
    skip_unchanged: bool,
    version: Option<Version>,
    delete_missing: Option<Span<'static>>,
    limit: DeleteLimit,
}

/// What a [`Refresh`] did. Each key counts in one of the first five fields at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RefreshReport {
    /// Keys that had no value, and got one.
    pub added: u64,
    /// Keys that got another value.
    pub changed: u64,
    /// Keys that had the dump's value already, or none if it has them as deleted. A delete that
    /// finds no record and leaves no tombstone counts here even if its key comes again.
    pub unchanged: u64,
    /// Keys that lost their value, because the dump lacks them or has them as deleted.
    pub deleted: u64,
    /// Keys that still differ from the dump, because their record beats the version given.
    pub lost: u64,
    /// Rows that a later row with the same key replaced.
    pub repeated: u64,
    /// Values written with a version older than the tree's horizon. Peers that lack their keys
    /// hold them back as late.
    pub late: u64,
}

impl Tree {
    /// Begins a [`Refresh`] of this tree. A tree with a merge function is refused.
    pub fn refresh(&self) -> Result<Refresh> {
        let writer = self.writer()?;
        if writer.tree().policy.merge.is_some() {
            return Err(Error::MergeRefresh { tree: self.name().to_vec() });
        }
        let fates = Fates::new(writer.committed().counts().all, self.shared.database.path());
        Ok(Refresh {
            cursor: writer.committed().cursor(),
            fates: fates.map_err(scratch_error(&writer))?,
            writer,
            counts: Default::default(),
            batch: RowBatch::default(),
            rows: 0,
            late_rows: 0,
            traceless_rows: 0,
            skip_unchanged: true,
            version: None,
            delete_missing: None,
            limit: DeleteLimit::default(),
        })
    }
}

impl Refresh {
    /// Whether a record that has its row's value keeps its version. It does by default.
    pub fn skip_unchanged(mut self, skip: bool) -> Self {
        self.skip_unchanged = skip;
        self
    }

    /// Makes the commit delete the keys in `range` that no row had.
    ///
    /// So that a wrong dump does not wipe the tree, the commit fails if it would delete more than
    /// half of the keys in `range`, and over 100. The dump's own deletes there count too.
    pub fn delete_missing(mut self, range: impl KeyRange) -> Self {
        self.delete_missing = Some(range.span().into_owned());
        self
    }

    /// Lets [`delete_missing`](Self::delete_missing) delete up to this many keys, and no more.
    pub fn max_delete(mut self, keys: u64) -> Self {
        self.limit = DeleteLimit(Some(keys));
        self
    }

    /// Gives this version, in place of the clock's, to the rows that have none and to the deletes
    /// of missing keys. They then replace only records that they beat.
    pub fn at(mut self, version: Version) -> Self {
        self.version = Some(version);
        self
    }

    /// Adds a row that has a value and no version.
    pub fn insert(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.row(key.as_ref(), Some(value.as_ref()), None)
    }

    /// Adds any row: one without a `value` is a delete, and one with a `version` follows the
    /// rules of [`Writer::insert_at`].
    pub fn row(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        version: Option<Version>,
    ) -> Result<()> {
        let row = Row { key, value, version: version.or(self.version) };
        let cache_bytes = self.writer.shared.options.config.cache_bytes;
        let room = (cache_bytes / 8).clamp(BATCH_BYTES.0, BATCH_BYTES.1);
        if self.batch.memory_bytes() + row.memory_bytes() > room {
            self.apply_batch()?;
        }
        // A large value is not copied, and a key that is too long is refused by this very call.
        if row.memory_bytes() > room || key.len() > MAX_KEY_BYTES {
            self.apply(row)?;
        } else {
            self.batch.push(row);
        }
        self.rows += 1;
        Ok(())
    }

    /// After a failure the rows stay in the batch, so that no commit can take them for missing.
    fn apply_batch(&mut self) -> Result<()> {
        let mut batch = std::mem::take(&mut self.batch);
        let applied = batch.sorted().try_for_each(|row| self.apply(row));
        self.batch = batch;
        applied.map(|()| self.batch.clear())
    }

    fn apply(&mut self, Row { key, value, version }: Row<'_>) -> Result<()> {
        let is_old = version.map_or(Ok(false), |it| self.writer.is_below_horizon(key, it))?;
        // Whether the row is late elsewhere, or is a delete that leaves no tombstone.
        let (late, erases) = (value.is_some() && is_old, is_old || self.writer.tree().is_local());
        self.cursor.seek(key)?;
        let rank = self.cursor.rank();
        let Some(old) = self.cursor.next()?.filter(|old| has_key(old, key)) else {
            self.writer.put_row(key, value, version)?;
            self.late_rows += u64::from(late);
            self.traceless_rows += u64::from(value.is_none() && erases);
            return Ok(());
        };
        let (was_live, same) =
            (old.is_live(), has_value(&old, value, self.writer.tree().policy.documents)?);
        let earlier = self.fate(rank)?;
        let written = if !(same && self.skip_unchanged) {
            self.writer.put_row(key, value, version)?
        } else {
            if earlier != Fate::Missing {
                self.writer.txn.revert(self.writer.tree().id, key)?;
            }
            false
        };
        let fate = match (was_live, value) {
            _ if same => Fate::Same,
            _ if !written => Fate::Won,
            (true, None) if erases => Fate::Erased,
            (false, _) => Fate::Revived,
            (true, Some(_)) => Fate::Changed,
            (true, None) => Fate::Deleted,
        };
        self.fates.set(rank, fate).map_err(scratch_error(&self.writer))?;
        self.late_rows += u64::from(late && written);
        self.counts[fate as usize] += 1;
        if earlier != Fate::Missing {
            self.counts[earlier as usize] -= 1;
        }
        Ok(())
    }

    /// Deletes the missing keys if it was told to, and commits.
    pub fn commit(mut self) -> Result<RefreshReport> {
        self.apply_batch()?;
        let [deleted, erased, kept] = match self.delete_missing.take() {
            Some(span) => self.remove_missing(&span)?,
            None => [0; 3],
        };
        let count = |fate: Fate| self.counts[fate as usize];
        let erased = count(Fate::Erased) + erased;
        let deleted_by_rows = count(Fate::Deleted) + count(Fate::Erased);

        // The keys that had no record are counted by how much the tree has grown.
        let before = self.writer.committed().summary().clone();
        let after = self.writer.txn.view(self.writer.tree().id)?.summary().clone();
        let new_keys = (after.count + erased).saturating_sub(before.count) + self.traceless_rows;
        let added = (after.live + deleted_by_rows + deleted).saturating_sub(before.live);
        let keys = self.counts.iter().sum::<u64>() + new_keys;
        let differed = added + count(Fate::Changed) + deleted_by_rows + count(Fate::Won);
        let report = RefreshReport {
            added,
            changed: count(Fate::Changed),
            unchanged: keys.saturating_sub(differed),
            deleted: deleted_by_rows + deleted,
            lost: count(Fate::Won) + kept,
            repeated: self.rows.saturating_sub(keys),
            late: self.late_rows,
        };
        self.writer.commit().map(|()| report)
    }

    /// Returns how many missing keys were deleted, how many of those left no tombstone, and how many
    /// beat their delete.
    fn remove_missing(&mut self, span: &Span<'_>) -> Result<[u64; 3]> {
        self.cursor.seek(&span.from)?;
        let (first, live_below) = (self.cursor.rank(), self.cursor.live_rank());
        match &span.to {
            Some(to) => self.cursor.seek(to)?,
            None => self.cursor.seek_end(),
        }
        let (ranks, live) = (first..self.cursor.rank(), self.cursor.live_rank() - live_below);

        // Counting comes first, so that a refusal does not fill the file with tombstones.
        let (version, mut deleted, mut kept) = (self.version, 0, 0);
        let deleted_by_rows = self.each_missing(ranks.clone(), |_, old| {
            // At equal versions a tombstone wins.
            let wins = version.is_none_or(|version| version.as_micros() >= old.stamp());
            *if wins { &mut deleted } else { &mut kept } += 1;
            Ok(())
        })?;
        self.limit.check(&self.writer.tree().name, deleted + deleted_by_rows, live)?;
        let mut erased = 0;
        if deleted > 0 {
            self.each_missing(ranks, |writer, old| {
                let key = old.key();
                let is_old = version.map_or(Ok(false), |it| writer.is_below_horizon(&key, it))?;
                let is_deleted = writer.put_row(&key, None, version)?;
                erased += u64::from(is_deleted && (is_old || writer.tree().is_local()));
                Ok(())
            })?;
        }
        Ok([deleted, erased, kept])
    }

    /// Visits the live records that no row had, and reads no leaf that has only other records.
    /// Returns how many records the rows deleted.
    fn each_missing(
        &mut self,
        ranks: Range<u64>,
        mut visit: impl FnMut(&mut Writer, EntryRef<'_>) -> Result<()>,
    ) -> Result<u64> {
        let mut deleted_by_rows = 0;
        for rank in ranks {
            let fate = self.fate(rank)?;
            deleted_by_rows += u64::from(matches!(fate, Fate::Deleted | Fate::Erased));
            if fate != Fate::Missing {
                continue;
            }
            if self.cursor.rank() != rank {
                self.cursor.seek_rank(rank)?;
            }
            if let Some(old) = self.cursor.next()?.filter(EntryRef::is_live) {
                visit(&mut self.writer, old)?;
            }
        }
        Ok(deleted_by_rows)
    }

    fn fate(&self, rank: u64) -> Result<Fate> {
        self.fates.get(rank).map_err(scratch_error(&self.writer))
    }
}

impl Writer {
    /// Returns whether the row stands.
    fn put_row(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        version: Option<Version>,
    ) -> Result<bool> {
        match version {
            Some(version) => self.write_at(entry(key, version, value)),
            None => self.write(key, value).map(|()| true),
        }
    }
}

fn has_key(record: &EntryRef<'_>, key: &[u8]) -> bool {
    let (prefix, rest) = record.key_parts();
    key.strip_prefix(prefix) == Some(rest)
}

/// Reads a large value only if its length is right.
fn has_value(record: &EntryRef<'_>, value: Option<&[u8]>, is_document: bool) -> Result<bool> {
    if let Some(json) = value.filter(|_| is_document && record.is_live()) {
        let stored = json_of(&record.key(), &record.value()?.unwrap_or_default())?;
        return Ok(Json::parse(json)
            .is_ok_and(|new| Json::parse(&stored).is_ok_and(|old| new.is_copy_of(&old))));
    }
    Ok(record.value_bytes() == value.map_or(0, <[u8]>::len) && record.value()?.as_deref() == value)
}

fn scratch_error(writer: &Writer) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::io("use a scratch file for", writer.shared.database.path())(source)
}

impl fmt::Debug for Refresh {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refresh").field("rows", &self.rows).finish_non_exhaustive()
    }
}
