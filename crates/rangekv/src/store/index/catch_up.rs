//! Working out what an index lacks, at a cost set by the size of the change.
//!
//! An index is right as of one commit. The leaves written since then are compared with its keys.
//! Between those leaves records can only have gone, which the counts show.

use rangekv_tree::{Bytes, Catalog, CommitNo, Entry, EntryRef, Snapshot, Tree};

use super::definition::Definition;
use super::layout;
use super::layout::{Heads, SKIPPED};
use crate::error::Result;
use crate::shown::shown;
use crate::store::changes::Walk;
use crate::store::range::ToSpan;

/// A range in which records have gone is halved until it has no more keys than this.
const COMPARED_KEYS: u64 = 64;

/// An index as it is stored.
#[derive(Clone)]
pub(super) struct Saved {
    pub keys: Tree,
    pub entries: Tree,
    /// The commit as of which it is right.
    pub since: CommitNo,
}

impl Saved {
    /// `None` if there is none, or another function made it.
    pub fn find(snapshot: &Snapshot, index: &Definition) -> Result<Option<Self>> {
        let keys = snapshot.tree_in(Catalog::Internal, &index.stored_as.keys)?;
        let Some(since) = layout::decode_note(keys.note(), &index.function_name) else {
            return Ok(None);
        };
        let entries = snapshot.tree_in(Catalog::Internal, &index.stored_as.entries)?;
        Ok(Some(Self { keys, entries, since }))
    }

    pub fn is_behind(&self, source: &Tree) -> bool {
        source.counts().live != self.keys.counts().all
            || source.written_since(self.since).next().is_some()
    }

    /// Whether the function could not read some record.
    pub fn has_skipped(&self) -> Result<bool> {
        Ok(self.entries.cursor().next()?.is_some_and(|entry| entry.key().first() == Some(&SKIPPED)))
    }
}

/// Where the changes to an index go: to a transaction, or to memory. Of two for one key the later
/// stands.
pub(super) trait Sink {
    /// Stores what leads from a record to its heads, or with no value removes it.
    fn set_key(&mut self, entry: Entry<'_>) -> Result<()>;

    /// Stores an entry, or with no value removes it.
    fn set_entry(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()>;
}

pub(super) struct CatchUp<'a> {
    index: &'a Definition,
    source: &'a Tree,
    saved: Option<&'a Saved>,
    sink: &'a mut dyn Sink,
    /// How many keys the index has with the changes so far.
    keys: u64,
    heads: Heads,
    entry: Vec<u8>,
}

impl<'a> CatchUp<'a> {
    pub fn new(
        index: &'a Definition,
        source: &'a Tree,
        saved: Option<&'a Saved>,
        sink: &'a mut dyn Sink,
    ) -> Self {
        let keys = saved.map_or(0, |saved| saved.keys.counts().all);
        Self { index, source, saved, sink, keys, heads: Heads::default(), entry: Vec::new() }
    }

    /// Makes the changes for all that has happened to the source.
    pub fn run(&mut self) -> Result<()> {
        let Some(saved) = self.saved else { return self.compare(&[], None) };
        self.walk()
            .written(saved.since, &(..).span(), |key, new, old| self.visit(key, new, old))?;
        if self.keys == self.source.counts().live {
            return Ok(());
        }
        let mut gap = Some(Bytes::default());
        for range in self.source.written_since(saved.since) {
            let (from, to) = range?;
            let start = std::mem::replace(&mut gap, to).unwrap_or_default();
            self.remove_gone(&saved.keys, &start, Some(&from))?;
        }
        gap.map_or(Ok(()), |start| self.remove_gone(&saved.keys, &start, None))
    }

    /// Tries the unchanged records again that were skipped, perhaps by another version of the
    /// application.
    pub fn retry_skipped(&mut self) -> Result<()> {
        let Some(saved) = self.saved else { return Ok(()) };
        let (mut entries, mut records) = (saved.entries.cursor(), self.source.cursor());
        while let Some(entry) = entries.next()? {
            let entry = layout::join_entry(&entry.key(), &entry.value()?.unwrap_or_default());
            let Some((&SKIPPED, key)) = entry.split_first() else { break };
            records.seek(key)?;
            if let (Some(record), Some(old)) = (records.next()?, saved.keys.get(key)?)
                && *record.key() == *key
                && stamp_of(&record) == old.stamp
            {
                self.index_record(key, &record, Some((old.stamp, &old.value.unwrap_or_default())))?;
            }
        }
        Ok(())
    }

    /// Here the index has every key that the source has, so equal counts mean equal keys.
    fn remove_gone(&mut self, keys: &Tree, from: &[u8], to: Option<&[u8]>) -> Result<()> {
        let (indexed, live) = (live_ranks(keys, from, to)?, live_ranks(self.source, from, to)?);
        let (count, left) = (indexed.end - indexed.start, live.end - live.start);
        if count == left {
            return Ok(());
        }
        let mut middle = keys.cursor();
        middle.seek_live_rank(indexed.start + count / 2)?;
        match middle.next()?.map(|entry| entry.key()) {
            Some(middle)
                if count > COMPARED_KEYS
                    && left > 0
                    && from < &middle[..]
                    && to.is_none_or(|to| &middle[..] < to) =>
            {
                self.remove_gone(keys, from, Some(&middle))?;
                self.remove_gone(keys, &middle, to)
            }
            _ => self.compare(from, to),
        }
    }

    /// The source's records beside the index's keys.
    fn walk(&self) -> Walk<'a> {
        let known = self.saved.map(|saved| &saved.keys);
        Walk { tree: self.source, known }
    }

    fn compare(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<()> {
        self.walk().range(from, to, |key, new, old| self.visit(key, new, old)).map(drop)
    }

    fn visit(
        &mut self,
        key: &[u8],
        record: Option<EntryRef<'_>>,
        old: Option<EntryRef<'_>>,
    ) -> Result<bool> {
        match (record.filter(EntryRef::is_live), old) {
            (None, Some(old)) => self.forget(key, &old)?,
            (Some(record), None) => {
                self.keys += 1;
                self.index_record(key, &record, None)?;
            }
            (Some(record), Some(old)) if stamp_of(&record) != old.stamp() => {
                let heads = old.value()?.unwrap_or_default();
                self.index_record(key, &record, Some((old.stamp(), &heads)))?;
            }
            _ => {}
        }
        Ok(true)
    }

    /// `old` is the stamp and the heads that the index has for the key.
    fn index_record(
        &mut self,
        key: &[u8],
        record: &EntryRef<'_>,
        old: Option<(u64, &[u8])>,
    ) -> Result<()> {
        let Some(value) = record.value()? else { return Ok(()) };
        let value = shown(self.source.note(), key, value)?;
        let (mut heads, stamp) = (std::mem::take(&mut self.heads), stamp_of(record));
        heads.0.clear();
        (self.index.function)(key, &value, &mut heads);
        if old != Some((stamp, &heads.0)) {
            self.sink.set_key(Entry { key, stamp, value: Some(&heads.0) })?;
        }
        if old.is_none_or(|(_, old)| *old != heads.0) {
            old.map_or(Ok(()), |(_, old)| self.set_entries(key, old, false))?;
            self.set_entries(key, &heads.0, true)?;
        }
        self.heads = heads;
        Ok(())
    }

    fn forget(&mut self, key: &[u8], old: &EntryRef<'_>) -> Result<()> {
        self.keys = self.keys.saturating_sub(1);
        self.sink.set_key(Entry { key, stamp: 0, value: None })?;
        self.set_entries(key, &old.value()?.unwrap_or_default(), false)
    }

    fn set_entries(&mut self, key: &[u8], heads: &[u8], present: bool) -> Result<()> {
        for head in layout::each_head(heads) {
            head.clone_into(&mut self.entry);
            self.entry.extend_from_slice(key);
            let value = layout::split_entry(&mut self.entry);
            self.sink.set_entry(&self.entry, present.then_some(&value))?;
        }
        Ok(())
    }
}

/// 64 bits of a record's hash, which tell it from the other records of its key.
fn stamp_of(record: &EntryRef<'_>) -> u64 {
    record.label().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

fn live_ranks(tree: &Tree, from: &[u8], to: Option<&[u8]>) -> Result<std::ops::Range<u64>> {
    let mut cursor = tree.cursor();
    cursor.seek(from)?;
    let start = cursor.live_rank();
    match to {
        Some(to) => cursor.seek(to)?,
        None => cursor.seek_end(),
    }
    Ok(start..cursor.live_rank().max(start))
}
