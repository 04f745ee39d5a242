//! An entry as it is looked up, and as a cursor lends it.

use std::fmt;
use std::ops::Range;

use crate::file::{Pager, Purpose};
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

/// An entry in its leaf. Only [`value`](Self::value) may read the file.
#[derive(Clone, Copy)]
pub struct EntryRef<'a> {
    pager: &'a Pager,
    page: &'a PageRef,
    index: usize,
    pub(crate) cell: Cell<'a>,
}

impl<'a> EntryRef<'a> {
    #[inline(always)]
    pub(crate) fn new(pager: &'a Pager, page: &'a PageRef, index: usize) -> Self {
        Self { pager, page, index, cell: page.cell(index) }
    }

    /// The key.
    #[inline(always)]
    pub fn key(&self) -> Bytes {
        self.page.key_of(self.cell)
    }

    /// The key without a copy: the prefix that its leaf shares, and the rest.
    #[inline]
    pub fn key_parts(&self) -> (&'a [u8], &'a [u8]) {
        (self.page.prefix(), self.cell.suffix)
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
        self.page.arrival(self.index)
    }

    /// Whether the entry has a value.
    #[inline]
    pub fn is_live(&self) -> bool {
        self.cell.body.kind.is_live()
    }

    /// What [`Monoid::lift`](crate::Monoid::lift) gave for this entry.
    #[inline]
    pub fn label(&self) -> &'a [u8] {
        self.page.labels(self.index..self.index + 1)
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
        let value = self.payload_span();
        (self.key(), Bytes::in_page(self.page, value))
    }

    /// The value, if it lies in the leaf.
    #[inline(always)]
    fn value_in_leaf(&self) -> Option<Bytes> {
        (self.cell.body.kind == Kind::Inline)
            .then(|| Bytes::in_page(self.page, self.payload_span()))
    }

    #[inline(always)]
    fn payload_span(&self) -> Range<usize> {
        self.cell.end - self.cell.body.payload().len()..self.cell.end
    }

    /// The value, read from the file if it lies outside the leaf.
    #[inline(always)]
    pub fn value(&self) -> Result<Option<Bytes>> {
        match self.cell.body.blob() {
            Some(blob) => self.pager.large_value(blob, Purpose::Scan).map(Some),
            None => Ok(self.value_in_leaf()),
        }
    }
}

impl fmt::Debug for EntryRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("EntryRef");
        out.field("key", &self.key()).field("stamp", &self.stamp()).finish_non_exhaustive()
    }
}
