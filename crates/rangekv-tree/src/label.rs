//! Entries, their labels and the monoid. Pages only ever combine labels in ascending key order, so
//! the monoid needs neither commutativity nor inverses. The log does, and is not used without them.

use std::ops::{Deref, DerefMut};

use crate::Catalog;

/// A key with its stamp and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    /// Unique in its tree, and the order of the tree.
    pub key: &'a [u8],
    /// A number of the caller's. It lies in the leaf, so it can be read without a large value.
    pub stamp: u64,
    /// An entry with a value is *live*. One without is labelled and counted all the same.
    pub value: Option<&'a [u8]>,
}

/// How entries are labelled and how labels combine.
///
/// A label is a fixed number of bytes. Combining must be associative, and equal elements must have
/// equal bytes. Labels come from the file, so no method may panic on any bytes of the right length.
pub trait Monoid: Send + Sync + 'static {
    /// At most 256 bytes that identify this monoid. They are kept in the file's header, and given
    /// back to the callback of [`Database::open`](crate::Database::open).
    fn descriptor(&self) -> Vec<u8>;

    /// The length of a label, from 1 to [`MAX_LABEL_BYTES`](crate::MAX_LABEL_BYTES).
    fn width(&self) -> usize;

    /// Writes the label of an empty range.
    fn identity(&self, label: &mut [u8]) {
        label.fill(0);
    }

    /// Writes the label of one entry over zeros.
    fn lift(&self, entry: Entry<'_>, label: &mut [u8]);

    /// Does what [`lift`](Self::lift) does for each entry, into the concatenated `labels`.
    #[doc(hidden)]
    fn lift_all(&self, entries: &[Entry<'_>], labels: &mut [u8]) {
        let labels = labels.chunks_exact_mut(self.width());
        entries.iter().zip(labels).for_each(|(entry, label)| self.lift(*entry, label));
    }

    /// Combines `total` with each of the concatenated `labels` in turn, `total` on the left.
    fn fold(&self, total: &mut [u8], labels: &[u8]);

    /// Replaces `label` with its inverse, if all labels commute and have one, and says whether they
    /// do. Only then can small commits go to a log.
    #[doc(hidden)]
    fn invert(&self, _label: &mut [u8]) -> bool {
        false
    }
}

/// The bytes of one element of a [`Monoid`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Label(Repr);

const SHORT_BYTES: usize = 32;

/// Whole words, for the reason that `Bytes` gives. A short label is padded with zeros.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[repr(usize)]
enum Repr {
    Short { len: usize, bytes: [u8; SHORT_BYTES] },
    Long(Box<[u8]>),
}

impl Label {
    #[inline]
    fn zeros(len: usize) -> Self {
        Self(match len {
            ..=SHORT_BYTES => Repr::Short { len, bytes: [0; SHORT_BYTES] },
            _ => Repr::Long(vec![0; len].into()),
        })
    }

    pub(crate) fn identity(monoid: &dyn Monoid) -> Self {
        let mut label = Self::zeros(monoid.width());
        monoid.identity(&mut label);
        label
    }

    #[inline]
    pub(crate) fn of_entry(monoid: &dyn Monoid, tag: u64, entry: Entry<'_>) -> Self {
        if !Catalog::has_labels(tag) {
            return Self::identity(monoid);
        }
        let mut label = Self::zeros(monoid.width());
        monoid.lift(entry, &mut label);
        label
    }

    pub(crate) fn of_labels(monoid: &dyn Monoid, tag: u64, labels: &[u8]) -> Self {
        let mut label = Self::identity(monoid);
        if Catalog::has_labels(tag) {
            monoid.fold(&mut label, labels);
        }
        label
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let mut label = Self::zeros(bytes.len());
        label.copy_from_slice(bytes);
        label
    }
}

impl Deref for Label {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Short { len, bytes } => &bytes[..*len],
            Repr::Long(bytes) => bytes,
        }
    }
}

impl DerefMut for Label {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Repr::Short { len, bytes } => &mut bytes[..*len],
            Repr::Long(bytes) => bytes,
        }
    }
}

/// What the tree knows of a range without reading its entries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The entries' labels, combined in ascending key order.
    pub label: Label,
    /// The number of entries.
    pub count: u64,
    /// The number of entries that have a value.
    pub live: u64,
}

impl Summary {
    #[inline]
    pub(crate) fn new(label: Label, counts: Counts) -> Self {
        Self { label, count: counts.all, live: counts.live }
    }
}

/// How many entries there are, and how many of them have a value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// With a value or without.
    pub all: u64,
    /// With a value.
    pub live: u64,
}

impl std::ops::Add for Counts {
    type Output = Self;

    #[inline]
    fn add(self, other: Self) -> Self {
        Self { all: self.all + other.all, live: self.live + other.live }
    }
}

impl std::ops::Sub for Counts {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self { all: self.all - other.all, live: self.live - other.live }
    }
}
