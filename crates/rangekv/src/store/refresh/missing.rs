//! Deleting the keys that no row of the dump had.

use std::ops::Range;

use rangekv_tree::EntryRef;

use super::Refresh;
use super::fates::Fate;
use crate::error::Result;
use crate::store::range::Span;
use crate::store::writer::Writer;

impl Refresh {
    /// Returns how many missing keys were deleted, and how many beat their delete.
    pub(super) fn remove_missing(&mut self, span: &Span<'_>) -> Result<(u64, u64)> {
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
        if deleted > 0 {
            self.each_missing(ranks, |writer, old| {
                writer.put_row(&old.key(), None, version).map(drop)
            })?;
        }
        Ok((deleted, kept))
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
}
