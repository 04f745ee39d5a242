//! Pointers to pages. Each carries the checksum of what it points at, so a stale or misplaced page
//! is caught like a damaged one.

use std::fmt;

use crate::PAGE_BYTES;
use crate::codec::{Reader, set_uint, uint};
use crate::label::{Counts, Label, Monoid, Summary};

/// The pages at the start of the file that hold its header and root slots, and never a tree.
pub(crate) const FRONT_PAGES: u64 = 4;

/// The position of a page in the file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct PageNo(pub u64);

impl PageNo {
    pub fn offset(self) -> u64 {
        self.0 * PAGE_BYTES as u64
    }

    pub fn plus(self, pages: u64) -> Self {
        Self(self.0 + pages)
    }
}

impl fmt::Display for PageNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {}", self.0)
    }
}

/// The number of a commit. Each is one more than the commit before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommitNo(pub(crate) u64);

impl CommitNo {
    /// The commit whose number [`get`](Self::get) gave.
    pub fn new(number: u64) -> Self {
        Self(number)
    }

    /// The number as an integer.
    pub fn get(self) -> u64 {
        self.0
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl fmt::Display for CommitNo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "commit {}", self.0)
    }
}

/// Where something lies, the commit that wrote it, and its checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pointer {
    pub page: PageNo,
    pub birth: CommitNo,
    pub checksum: u64,
}

impl Pointer {
    const BYTES: usize = 20;

    #[inline]
    pub fn decode(bytes: &[u8]) -> Self {
        let bytes = &bytes[..Self::BYTES];
        Self {
            page: PageNo(uint::<6>(bytes)),
            birth: CommitNo(uint::<6>(&bytes[6..])),
            checksum: uint::<8>(&bytes[12..]),
        }
    }

    fn encode(self, bytes: &mut [u8]) {
        set_uint::<6>(bytes, self.page.0);
        set_uint::<6>(&mut bytes[6..], self.birth.0);
        set_uint::<8>(&mut bytes[12..], self.checksum);
    }
}

/// A pointer to a tree page, with the number of entries under it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub to: Pointer,
    pub counts: Counts,
}

impl Link {
    pub const BYTES: usize = Pointer::BYTES + 12;

    #[inline]
    pub fn decode(bytes: &[u8]) -> Self {
        Self { to: Pointer::decode(bytes), counts: Self::counts(bytes) }
    }

    #[inline]
    pub fn counts(bytes: &[u8]) -> Counts {
        let bytes = &bytes[Pointer::BYTES..Self::BYTES];
        Counts { all: uint::<6>(bytes), live: uint::<6>(&bytes[6..]) }
    }

    #[inline]
    pub fn set_counts(bytes: &mut [u8], counts: Counts) {
        set_uint::<6>(&mut bytes[Pointer::BYTES..], counts.all);
        set_uint::<6>(&mut bytes[Pointer::BYTES + 6..], counts.live);
    }

    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        self.to.encode(&mut bytes);
        Self::set_counts(&mut bytes, self.counts);
        bytes
    }
}

/// A pointer to bytes that fill consecutive pages of their own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Blob {
    pub at: Pointer,
    pub len: usize,
}

impl Blob {
    pub const BYTES: usize = Pointer::BYTES + 4;

    pub fn decode(bytes: &[u8]) -> Self {
        Self { at: Pointer::decode(bytes), len: uint::<4>(&bytes[Pointer::BYTES..]) as usize }
    }

    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        self.at.encode(&mut bytes);
        set_uint::<4>(&mut bytes[Pointer::BYTES..], self.len as u64);
        bytes
    }

    pub fn pages(self) -> u64 {
        self.len.div_ceil(PAGE_BYTES) as u64
    }
}

/// All that a lookup needs of a [`Root`].
#[derive(Clone, Copy)]
pub(crate) struct Top {
    pub to: Pointer,
    pub level: u8,
}

/// The top of a tree or subtree. An empty tree has no entries and no page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Root {
    pub to: Pointer,
    pub level: u8,
    pub summary: Summary,
}

impl Root {
    pub fn new(link: Link, level: u8, label: Label) -> Self {
        Self { to: link.to, level, summary: Summary::new(label, link.counts) }
    }

    pub fn empty(monoid: &dyn Monoid) -> Self {
        Self::new(Link::default(), 0, Label::identity(monoid))
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.summary.count == 0
    }

    #[inline]
    pub fn top(&self) -> Option<Top> {
        (!self.is_empty()).then_some(Top { to: self.to, level: self.level })
    }

    pub fn link(&self) -> Link {
        Link { to: self.to, counts: Counts { all: self.summary.count, live: self.summary.live } }
    }

    pub fn decode(reader: &mut Reader<'_>, width: usize) -> Option<Self> {
        let level = reader.uint::<1>()? as u8;
        let link = Link::decode(reader.take(Link::BYTES)?);
        let label = Label::from_bytes(reader.take(width)?);
        (link.counts.live <= link.counts.all).then(|| Self::new(link, level, label))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.level);
        out.extend_from_slice(&self.link().encode());
        out.extend_from_slice(&self.summary.label);
    }
}
