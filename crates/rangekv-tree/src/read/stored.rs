//! An entry as it is looked up, and as a cursor lends it.

use std::fmt;
use std::ops::Range;

use crate::file::{Pager, Purpose};
use crate::log::Write;
use crate::page::{Cell, Kind, PageRef};
use crate::{Bytes, CommitNo, Result};

/// What a tree holds under a key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// See [`Entry::stamp`](crate::Entry::stamp).
    pub stamp: u64,
    /// See [`Entry::value`](crate::Entry::value).
    pub value: Option<Bytes>,
}

impl Stored {
    /// The entry that a logged write leaves.
    pub(crate) fn logged(write: &Write) -> Option<Self> {
        EntryRef::logged(write).map(|entry| Self { stamp: entry.stamp(), value: write.value() })
    }
}

/// An entry where it lies. Only [`value`](Self::value) may read the file.
#[derive(Clone, Copy)]
pub struct EntryRef<'a> {
    home: Home<'a>,
    pub(crate) cell: Cell<'a>,
}

#[derive(Clone, Copy)]
enum Home<'a> {
    Leaf { pager: &'a Pager, page: &'a PageRef, index: usize },
    Log(&'a Write),
}

impl<'a> EntryRef<'a> {
    #[inline(always)]
    pub(crate) fn new(pager: &'a Pager, page: &'a PageRef, index: usize) -> Self {
        Self { home: Home::Leaf { pager, page, index }, cell: page.cell(index) }
    }

    /// The entry that a logged write leaves.
    #[inline]
    pub(crate) fn logged(write: &'a Write) -> Option<Self> {
        let found = write.get();
        let cell = Cell { suffix: found.key, body: found.body, end: 0 };
        found.is_entry().then_some(Self { home: Home::Log(write), cell })
    }

    /// The key.
    #[inline(always)]
    pub fn key(&self) -> Bytes {
        match self.home {
            Home::Leaf { page, .. } => page.key_of(self.cell),
            Home::Log(_) => self.cell.suffix.into(),
        }
    }

    /// The key without a copy: the prefix that its leaf shares, and the rest.
    #[inline]
    pub fn key_parts(&self) -> (&'a [u8], &'a [u8]) {
        match self.home {
            Home::Leaf { page, .. } => (page.prefix(), self.cell.suffix),
            Home::Log(_) => self.cell.suffix.split_at(0),
        }
    }

    /// See [`Entry::stamp`](crate::Entry::stamp).
    #[inline]
    pub fn stamp(&self) -> u64 {
        self.cell.body.stamp()
    }

    /// The commit that last wrote this entry in this file. It is exact for what was written in
    /// format 3. Other entries have their leaf's commit, which may be later but is never earlier.
    #[doc(hidden)]
    #[inline]
    pub fn arrival(&self) -> CommitNo {
        match self.home {
            Home::Leaf { page, index, .. } => page.arrival(index),
            Home::Log(write) => write.commit(),
        }
    }

    /// Whether the entry has a value.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.cell.body.kind.is_live()
    }

    /// What [`Monoid::lift`](crate::Monoid::lift) gave for this entry.
    #[inline]
    pub fn label(&self) -> &'a [u8] {
        match self.home {
            Home::Leaf { page, index, .. } => page.labels(index..index + 1),
            Home::Log(write) => write.get().label,
        }
    }

    /// The length of the value, or 0 without one.
    #[inline]
    pub fn value_bytes(&self) -> usize {
        let body = self.cell.body;
        body.blob().map_or(body.payload().len(), |blob| blob.len)
    }

    /// The key and the value of an entry whose value lies in the leaf.
    #[doc(hidden)]
    #[inline(always)]
    pub fn pair_in_leaf(&self) -> (Bytes, Bytes) {
        // Nothing can panic once the key is made, so neither half needs an address to be dropped at.
        let Home::Leaf { page, .. } = self.home else {
            return (self.key(), self.cell.body.payload().into());
        };
        let value = self.payload_span();
        (self.key(), Bytes::in_page(page, value))
    }

    #[inline(always)]
    fn payload_span(&self) -> Range<usize> {
        self.cell.end - self.cell.body.payload().len()..self.cell.end
    }

    /// The value, read from the file if it lies outside the leaf.
    #[inline(always)]
    pub fn value(&self) -> Result<Option<Bytes>> {
        match (self.home, self.cell.body.blob()) {
            (Home::Log(write), _) => Ok(write.value()),
            (Home::Leaf { pager, .. }, Some(blob)) => {
                pager.large_value(blob, Purpose::Scan).map(Some)
            }
            (Home::Leaf { page, .. }, None) => Ok((self.cell.body.kind == Kind::Inline)
                .then(|| Bytes::in_page(page, self.payload_span()))),
        }
    }
}

impl fmt::Debug for EntryRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("EntryRef");
        out.field("key", &self.key()).field("stamp", &self.stamp()).finish_non_exhaustive()
    }
}
