//! What a leaf holds for one key, and the arithmetic on keys that pages need.

use super::Blob;
use crate::codec::uint;

/// The length of the stamp that opens every body in a leaf.
pub(crate) const STAMP_BYTES: usize = 8;

/// What follows the stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The value.
    Inline = 0,
    /// A [`Blob`] that holds the value.
    Outside = 1,
    /// Nothing: the entry has no value.
    Void = 2,
    /// Nothing: a pending write that removes the entry. It never reaches a page.
    Erase = 3,
    /// Nothing: a pending write that only cancels earlier ones. It never reaches a page either.
    Keep = 4,
}

impl Kind {
    #[inline]
    pub fn from_bits(bits: u8) -> Self {
        match bits {
            0 => Self::Inline,
            1 => Self::Outside,
            2 => Self::Void,
            3 => Self::Erase,
            _ => Self::Keep,
        }
    }

    #[inline]
    pub fn is_live(self) -> bool {
        matches!(self, Self::Inline | Self::Outside)
    }
}

/// A stamp and what follows it.
#[derive(Clone, Copy)]
pub(crate) struct Body<'a> {
    pub kind: Kind,
    pub bytes: &'a [u8],
}

impl<'a> Body<'a> {
    #[inline]
    pub fn stamp(self) -> u64 {
        uint::<STAMP_BYTES>(self.bytes)
    }

    #[inline]
    pub fn payload(self) -> &'a [u8] {
        &self.bytes[STAMP_BYTES..]
    }

    #[inline]
    pub fn blob(self) -> Option<Blob> {
        (self.kind == Kind::Outside).then(|| Blob::decode(self.payload()))
    }
}

/// One item of a page. In a branch, the body is empty.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    /// The key without the page's prefix.
    pub suffix: &'a [u8],
    pub body: Body<'a>,
    /// Where the body ends in the page.
    pub end: usize,
}

/// The first four bytes as a number that sorts like them. Equal heads decide nothing.
#[inline]
pub(crate) fn head(suffix: &[u8]) -> u32 {
    match suffix.first_chunk() {
        Some(first) => u32::from_be_bytes(*first),
        None => suffix
            .iter()
            .zip([24, 16, 8])
            .fold(0, |head, (&byte, shift)| head | u32::from(byte) << shift),
    }
}

/// The same for sixteen bytes.
#[inline]
pub(crate) fn long_head(key: &[u8]) -> u128 {
    u128::from_be_bytes(key.first_chunk().copied().unwrap_or_else(|| {
        let mut head = [0; 16];
        head[..key.len()].copy_from_slice(key);
        head
    }))
}

pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0);
    let start = 8 * words.take_while(|(a, b)| a == b).count();
    start + a[start..].iter().zip(&b[start..]).take_while(|(a, b)| a == b).count()
}

/// The shortest start of `above` that is greater than `below`.
pub(crate) fn separator<'a>(below: &[u8], above: &'a [u8]) -> &'a [u8] {
    &above[..above.len().min(common_prefix(below, above) + 1)]
}
