//! Scans of a range, from either end.
//!
//! A scan finds the ranks of its two ends once and then only counts, so a step compares no keys
//! and the two ends cannot cross.

use std::fmt;
use std::iter::FusedIterator;
use std::marker::PhantomData;

use rangekv_tree::{Bytes, Cursor, EntryRef, Scan};

use super::range::Span;
use crate::error::{Error, Result};
use crate::record::{Policy, Record, Version};
use crate::shown::json_of;

/// After stepping over this many tombstones in a row, a scan seeks past the rest of them.
const TOMBSTONE_RUN: usize = 32;

/// A scan in key order, which also runs backwards. It yields `(key, value)` pairs, bare
/// [keys](Iter::keys) or whole [`Record`]s, all as of one commit. It ends after an error.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct Iter<'a, T = (Bytes, Bytes)> {
    ends: Option<Ends>,
    /// How many items lie between the ends.
    remaining: u64,
    /// Why the scan could not start. It is the first and only item.
    error: Option<Box<Error>>,
    /// In place of the ends, for a transaction with writes that are not in its pages.
    merged: Option<(Box<Scan<'a>>, ReadMerged<T>)>,
    /// In their place too, for a tree of documents: the scan of what is stored.
    documents: Option<Box<Iter<'a, T>>>,
    item: PhantomData<T>,
}

type ReadMerged<T> = fn(&mut Scan<'_>, bool) -> rangekv_tree::Result<Option<T>>;

struct Ends {
    front: Cursor,
    /// Made when it is first needed: most scans never run backwards.
    back: Option<Box<Cursor>>,
    /// Where `back` starts.
    end_rank: u64,
}

/// What a scan can yield. It is `pub` only to appear in bounds, and is not exported.
pub trait Item: Sized {
    const WITH_TOMBSTONES: bool = false;

    fn read(entry: &EntryRef<'_>) -> Result<Self>;

    /// The same for an entry whose value is in its leaf, which cannot fail.
    fn in_leaf(entry: &EntryRef<'_>) -> Self;

    /// With JSON in place of a stored document.
    fn with_json(self) -> Result<Self> {
        Ok(self)
    }
}

impl Item for (Bytes, Bytes) {
    #[inline]
    fn read(entry: &EntryRef<'_>) -> Result<Self> {
        let value = entry.value()?.unwrap_or_default();
        Ok((entry.key(), value))
    }

    #[inline(always)]
    fn in_leaf(entry: &EntryRef<'_>) -> Self {
        entry.pair_in_leaf()
    }

    fn with_json(self) -> Result<Self> {
        json_of(&self.0, &self.1).map(|json| (self.0, json))
    }
}

impl Item for Bytes {
    #[inline]
    fn read(entry: &EntryRef<'_>) -> Result<Self> {
        Ok(entry.key())
    }

    #[inline(always)]
    fn in_leaf(entry: &EntryRef<'_>) -> Self {
        entry.key()
    }
}

impl Item for Record {
    const WITH_TOMBSTONES: bool = true;

    #[inline]
    fn read(entry: &EntryRef<'_>) -> Result<Self> {
        Ok(Self {
            key: entry.key(),
            version: Version::from_micros(entry.stamp()),
            value: entry.value()?,
        })
    }

    #[inline(always)]
    fn in_leaf(entry: &EntryRef<'_>) -> Self {
        let version = Version::from_micros(entry.stamp());
        let (key, value) = entry.pair_in_leaf();
        Self { key, version, value: Some(value) }
    }

    fn with_json(self) -> Result<Self> {
        let value = self.value.map(|stored| json_of(&self.key, &stored)).transpose()?;
        Ok(Self { value, ..self })
    }
}

impl Ends {
    /// The ends of `span`, and how many items of type `T` lie between them.
    fn of<T: Item>(tree: &rangekv_tree::Tree, span: &Span<'_>) -> Result<(Self, u64)> {
        let mut front = tree.cursor();
        let (mut end_rank, mut live_end_rank) = (tree.counts().all, tree.counts().live);
        if let Some(to) = &span.to {
            front.seek(to)?;
            (end_rank, live_end_rank) = (front.rank(), front.live_rank());
        }
        front.seek(&span.from)?;
        front.prefetch_entries();
        let items = match T::WITH_TOMBSTONES {
            true => end_rank.saturating_sub(front.rank()),
            false => live_end_rank.saturating_sub(front.live_rank()),
        };
        Ok((Self { front, back: None, end_rank }, items))
    }

    #[inline]
    fn back(&mut self) -> Result<&mut Cursor> {
        match &mut self.back {
            Some(back) => Ok(back),
            none => {
                let mut back = Box::new(self.front.clone());
                back.seek_rank(self.end_rank)?;
                Ok(none.insert(back))
            }
        }
    }
}

impl<T: Item> Iter<'_, T> {
    pub(crate) fn new(tree: &rangekv_tree::Tree, span: &Span<'_>) -> Self {
        let stored = match Ends::of::<T>(tree, span) {
            Ok((ends, remaining)) => Self { ends: Some(ends), remaining, ..Self::empty() },
            Err(error) => Self::failed(error),
        };
        stored.shown(tree.note())
    }

    #[inline]
    fn empty() -> Self {
        Self {
            ends: None,
            remaining: 0,
            error: None,
            merged: None,
            documents: None,
            item: PhantomData,
        }
    }

    /// This scan of what is stored, as readers get it from the tree that has `note`.
    #[inline]
    fn shown(self, note: &[u8]) -> Self {
        match Policy::is_of_documents(note) {
            true => Self { documents: Some(Box::new(self)), ..Self::empty() },
            false => self,
        }
    }

    #[inline(never)]
    fn step_without_ends(&mut self, forward: bool) -> Option<Result<T>> {
        if let Some(mut stored) = self.documents.take() {
            let item = if forward { stored.next() } else { stored.next_back() }?;
            return Some(item.and_then(T::with_json).inspect(|_| self.documents = Some(stored)));
        }
        let Some((scan, read)) = &mut self.merged else {
            return self.error.take().map(|error| Err(*error));
        };
        let item = read(scan, forward).map_err(Error::from).transpose();
        if !matches!(item, Some(Ok(_))) {
            self.merged = None;
        }
        item
    }

    pub(crate) fn failed(error: Error) -> Self {
        Self { error: Some(Box::new(error)), ..Self::empty() }
    }

    #[inline(never)]
    fn step_into(&mut self, item: &mut Option<Result<T, Box<Error>>>) {
        *item = self.step::<true>().map(|item| item.map_err(Box::new));
    }

    #[inline(never)]
    fn step<const FORWARD: bool>(&mut self) -> Option<Result<T>> {
        let (Some(ends), 1..) = (&mut self.ends, self.remaining) else {
            return self.step_without_ends(FORWARD);
        };
        let item = match FORWARD {
            true => read_one::<T, true>(&mut ends.front).transpose(),
            false => ends.back().and_then(read_one::<T, false>).transpose(),
        };
        self.remaining = match item {
            Some(Ok(_)) => self.remaining - 1,
            _ => 0,
        };
        item
    }
}

/// Steps over the next item in one direction, and over any tombstones before it.
#[inline]
fn read_one<T: Item, const FORWARD: bool>(cursor: &mut Cursor) -> Result<Option<T>> {
    let mut tombstones = 0;
    loop {
        let entry = if FORWARD { cursor.next()? } else { cursor.prev()? };
        match entry {
            Some(entry) if T::WITH_TOMBSTONES || entry.is_live() => {
                return T::read(&entry).map(Some);
            }
            Some(_) => tombstones += 1,
            None => return Ok(None),
        }
        if tombstones == TOMBSTONE_RUN {
            skip_tombstones(cursor, FORWARD)?;
        }
    }
}

/// Moves the cursor up to the nearest live record in one direction.
#[cold]
fn skip_tombstones(cursor: &mut Cursor, forward: bool) -> Result<()> {
    if forward {
        cursor.seek_live_rank(cursor.live_rank())?;
    } else {
        cursor.seek_live_rank(cursor.live_rank().saturating_sub(1))?;
        cursor.next()?;
    }
    Ok(())
}

impl<'a> Iter<'a> {
    pub(crate) fn merged(scan: Scan<'a>, note: &[u8]) -> Self {
        let read: ReadMerged<_> = |scan, forward| scan.step(forward, true);
        Self { merged: Some((Box::new(scan), read)), ..Self::empty() }.shown(note)
    }

    /// Yields the keys alone, and so reads no large value.
    pub fn keys(self) -> Iter<'a, Bytes> {
        if let Some(stored) = self.documents {
            return stored.keys();
        }
        let read: ReadMerged<_> =
            |scan, forward| Ok(scan.step(forward, false)?.map(|(key, _)| key));
        let merged = self.merged.map(|(scan, _)| (scan, read));
        Iter {
            ends: self.ends,
            remaining: self.remaining,
            error: self.error,
            merged,
            ..Iter::empty()
        }
    }

    /// Yields the values alone.
    pub fn values(self) -> impl DoubleEndedIterator<Item = Result<Bytes>> {
        self.map(|entry| entry.map(|(_, value)| value))
    }
}

impl<T: Item> Iterator for Iter<'_, T> {
    type Item = Result<T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        // The usual case builds its item in place. Moving one stalls on the stores that made it.
        if let (Some(ends), 1..) = (&mut self.ends, self.remaining)
            && let Some(entry) = ends.front.next_in_leaf()
        {
            self.remaining -= 1;
            return Some(Ok(T::in_leaf(&entry)));
        }
        // Were the call to write the result itself, the usual case would go through memory too.
        let mut item = None;
        self.step_into(&mut item);
        match item? {
            Ok(item) => Some(Ok(item)),
            Err(error) => Some(Err(*error)),
        }
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<T: Item> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step::<false>()
    }
}

impl<T: Item> FusedIterator for Iter<'_, T> {}

impl<T> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("remaining", &self.remaining).finish_non_exhaustive()
    }
}
