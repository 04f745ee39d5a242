//! One logged write, and its bytes in a record and in memory.
//!
//! It says what the tree's pages hold under its key. So counts and labels follow from the log alone,
//! and no reader has to open the leaves that the writes belong in.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::codec::{Reader, put_uint, uint};
use crate::page::{Body, Kind, STAMP_BYTES};
use crate::{Bytes, CommitNo, MAX_KEY_BYTES};

const HEADER_BYTES: usize = 8;

/// In memory, its commit and its record's position come first.
const ORIGIN_BYTES: usize = 12;

/// The first byte of a write says what it hides: nothing, an entry without a value, or a live one.
pub(super) const HIDES_LIVE: u8 = 2;

#[derive(Clone, Copy)]
pub(crate) struct WriteRef<'a> {
    pub key: &'a [u8],
    /// Of `Kind::Inline`, `Kind::Void` or `Kind::Erase`.
    pub body: Body<'a>,
    pub label: &'a [u8],
    /// The entry of this key in the pages: whether it is live, and its label.
    pub hidden: Option<(bool, &'a [u8])>,
    /// The length of that entry's value, whose room comes free only when this write is folded in.
    pub hidden_bytes: usize,
}

impl<'a> WriteRef<'a> {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.extend([self.hidden.map_or(0, |(live, _)| 1 + u8::from(live)), self.body.kind as u8]);
        put_uint::<2>(out, self.key.len() as u64);
        put_uint::<2>(out, self.body.bytes.len() as u64);
        put_uint::<2>(out, self.hidden_bytes as u64);
        for part in [self.key, self.body.bytes, self.label, self.hidden.map_or(&[], |it| it.1)] {
            out.extend_from_slice(part);
        }
    }

    /// Takes the bytes of one write, if they are well formed.
    pub(super) fn take(fields: &mut Reader<'a>, width: usize) -> Option<&'a [u8]> {
        let header = fields.0.get(..HEADER_BYTES)?;
        let (key, body) = (uint::<2>(&header[2..]), uint::<2>(&header[4..]));
        let body_fits = match Kind::from_bits(header[1]) {
            Kind::Inline => body >= STAMP_BYTES as u64,
            Kind::Void | Kind::Erase => body == STAMP_BYTES as u64,
            Kind::Outside | Kind::Keep => false,
        };
        let labels = width * (1 + usize::from(header[0] > 0));
        let len = usize::try_from(key + body + (HEADER_BYTES + labels) as u64).ok()?;
        fields.take(len).filter(|_| body_fits && key <= MAX_KEY_BYTES as u64)
    }

    /// The write whose bytes [`take`](Self::take) gave.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> Self {
        let (key, rest) = bytes[HEADER_BYTES..].split_at(uint::<2>(&bytes[2..]) as usize);
        let (body, labels) = rest.split_at(uint::<2>(&bytes[4..]) as usize);
        let (label, hidden) = labels.split_at(labels.len() >> u8::from(bytes[0] > 0));
        Self {
            key,
            body: Body { kind: Kind::from_bits(bytes[1]), bytes: body },
            label,
            hidden: (bytes[0] > 0).then_some((bytes[0] == HIDES_LIVE, hidden)),
            hidden_bytes: uint::<2>(&bytes[6..]) as usize,
        }
    }

    /// Whether it leaves an entry.
    #[inline]
    pub fn is_entry(self) -> bool {
        self.body.kind != Kind::Erase
    }
}

#[derive(Clone)]
pub(crate) struct Write(Arc<[u8]>);

impl Write {
    pub(super) fn new(bytes: &[u8], commit: CommitNo, position: u64) -> Self {
        let mut all = SmallVec::<[u8; 512]>::new();
        for part in [&commit.0.to_le_bytes()[..6], &position.to_le_bytes()[..6], bytes] {
            all.extend_from_slice(part);
        }
        Self(all[..].into())
    }

    #[inline]
    pub fn commit(&self) -> CommitNo {
        CommitNo(uint::<6>(&self.0))
    }

    /// Where its record lies.
    pub(super) fn position(&self) -> u64 {
        uint::<6>(&self.0[6..])
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let bytes = &self.0[ORIGIN_BYTES..];
        &bytes[HEADER_BYTES..][..uint::<2>(&bytes[2..]) as usize]
    }

    #[inline]
    pub fn get(&self) -> WriteRef<'_> {
        WriteRef::decode(&self.0[ORIGIN_BYTES..])
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        [0, 64, 128].into_iter().for_each(|at| prefetch_index::prefetch_index(&self.0, at));
    }

    #[inline]
    pub fn value(&self) -> Option<Bytes> {
        let WriteRef { key, body, .. } = self.get();
        let start = ORIGIN_BYTES + HEADER_BYTES + key.len();
        (body.kind == Kind::Inline)
            .then(|| Bytes::part_of(&self.0, start + STAMP_BYTES..start + body.bytes.len()))
    }

    /// Whether both are the same write of the same file.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }
}
