//! Keys and values handed to the caller, without an allocation for the usual sizes.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::{Deref, Range};
use std::sync::Arc;

use super::PageRef;

const INLINE_BYTES: usize = 48;

/// An immutable byte string that is cheap to clone and derefs to `[u8]`.
///
/// A value may share the cached page that it was read from, and keeps that memory in use. To hold on
/// to very many, copy them with `to_vec`.
#[derive(Clone)]
pub struct Bytes(Repr);

/// All fields are whole words, and a scan makes them a word at a time, so that they stay in registers.
/// Otherwise each move of a `Bytes` stalls the processor on loads that straddle its latest stores, and
/// a scan takes twice as long.
#[derive(Clone)]
#[repr(usize)]
enum Repr {
    Inline { len: usize, words: [[u8; 8]; INLINE_BYTES / 8] },
    InPage { page: PageRef, start: usize, end: usize },
    Heap(Arc<Vec<u8>>),
    Part { whole: Arc<[u8]>, start: usize, end: usize },
}

#[inline(never)]
fn on_heap(first: &[u8], second: &[u8]) -> Arc<Vec<u8>> {
    Arc::new([first, second].concat())
}

/// They must fit.
#[inline]
fn padded(first: &[u8], second: &[u8]) -> [[u8; 8]; INLINE_BYTES / 8] {
    let mut words = [[0; 8]; INLINE_BYTES / 8];
    let (start, rest) = words.as_flattened_mut().split_at_mut(first.len());
    start.copy_from_slice(first);
    rest[..second.len()].copy_from_slice(second);
    words
}

impl Bytes {
    pub(crate) fn concat(first: &[u8], second: &[u8]) -> Self {
        Self(match first.len() + second.len() {
            len @ ..=INLINE_BYTES => Repr::Inline { len, words: padded(first, second) },
            _ => Repr::Heap(on_heap(first, second)),
        })
    }

    /// The two ranges of `page` together. Short ones are joined by masking two windows of fixed
    /// size, which takes a few instructions and no call.
    #[inline(always)]
    pub(super) fn join(page: &[u8], first: Range<usize>, second: Range<usize>) -> Self {
        static MASKS: [[u8; INLINE_BYTES]; 2] = [[0xff; INLINE_BYTES], [0; INLINE_BYTES]];
        #[inline(always)]
        fn window(bytes: &[u8], start: usize) -> Option<&[[u8; 8]; INLINE_BYTES / 8]> {
            bytes.get(start..)?.as_chunks().0.first_chunk()
        }
        let (split, len) = (first.len(), first.len() + second.len());
        if len > INLINE_BYTES {
            return Self(Repr::Heap(on_heap(&page[first], &page[second])));
        }
        let copy;
        let [mask, a, b] = match [
            window(MASKS.as_flattened(), INLINE_BYTES - split),
            window(page, first.start),
            window(page, second.start.wrapping_sub(split)),
        ] {
            [Some(mask), Some(a), Some(b)] => [mask, a, b],
            _ => {
                copy = padded(&page[first], &page[second]);
                [&copy; 3]
            }
        };
        let word = |at: usize| {
            let mask = u64::from_ne_bytes(mask[at]);
            (u64::from_ne_bytes(a[at]) & mask | u64::from_ne_bytes(b[at]) & !mask).to_ne_bytes()
        };
        Self(Repr::Inline { len, words: [word(0), word(1), word(2), word(3), word(4), word(5)] })
    }

    #[inline]
    pub(crate) fn part_of(whole: &Arc<[u8]>, Range { start, end }: Range<usize>) -> Self {
        Self(Repr::Part { whole: Arc::clone(whole), start, end })
    }

    #[inline(always)]
    pub(crate) fn in_page(page: &PageRef, Range { start, end }: Range<usize>) -> Self {
        Self(Repr::InPage { page: page.clone(), start, end })
    }
}

impl Deref for Bytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Repr::Inline { len, words } => &words.as_flattened()[..*len],
            Repr::InPage { page, start, end } => &page.bytes()[*start..*end],
            Repr::Heap(bytes) => bytes,
            Repr::Part { whole, start, end } => &whole[*start..*end],
        }
    }
}

impl Default for Bytes {
    fn default() -> Self {
        Self::concat(&[], &[])
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self::concat(bytes, &[])
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Repr::Heap(Arc::new(bytes)))
    }
}

impl AsRef<[u8]> for Bytes {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Borrow<[u8]> for Bytes {
    fn borrow(&self) -> &[u8] {
        self
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Bytes {
    #[inline]
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Bytes {}

impl PartialOrd for Bytes {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Bytes {
    fn cmp(&self, other: &Self) -> Ordering {
        (**self).cmp(other)
    }
}

impl Hash for Bytes {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_ranges_are_joined_at_any_length_and_at_either_edge() {
        let page: Vec<u8> = (1..=160).collect();
        let ranges = || {
            let at = |len: usize| [0, 5, 60, 160 - len].map(|start| start..start + len);
            (0..=INLINE_BYTES + 1).flat_map(at)
        };
        for first in ranges() {
            for second in ranges() {
                let expected = [&page[first.clone()], &page[second.clone()]].concat();
                assert_eq!(Bytes::join(&page, first.clone(), second), expected);
            }
        }
    }
}
