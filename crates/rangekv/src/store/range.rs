//! Ranges of keys as callers write them, and the one half-open form that the tree takes.

use std::borrow::Cow;
use std::ops::{
    Bound, Range, RangeBounds, RangeFrom, RangeFull, RangeInclusive, RangeTo, RangeToInclusive,
};

/// A range of keys: `..`, any of Rust's other ranges over `impl AsRef<[u8]>`, a pair of
/// [`Bound`]s, or a [`Prefix`]. A range that ends before it starts is empty.
pub trait KeyRange: ToSpan {}

impl<R: ToSpan> KeyRange for R {}

/// The range of all keys that start with the given bytes.
#[derive(Clone, Copy, Debug)]
pub struct Prefix<K>(pub K);

/// The keys from `from`, included, up to `to`, excluded. `to` is never below `from`.
// This and `ToSpan` are `pub` only so that they can seal `KeyRange`. Neither is exported.
pub struct Span<'a> {
    pub(crate) from: Cow<'a, [u8]>,
    /// `None` for no upper bound.
    pub(crate) to: Option<Cow<'a, [u8]>>,
}

pub trait ToSpan {
    fn span(&self) -> Span<'_>;
}

impl<'a> Span<'a> {
    #[inline]
    fn between(start: Bound<&'a [u8]>, end: Bound<&'a [u8]>) -> Self {
        let successor = |key: &[u8]| Cow::Owned([key, &[0]].concat());
        let from = match start {
            Bound::Included(key) => Cow::Borrowed(key),
            Bound::Excluded(key) => successor(key),
            Bound::Unbounded => Cow::Borrowed(&[][..]),
        };
        let to = match end {
            Bound::Included(key) => Some(successor(key)),
            Bound::Excluded(key) => Some(Cow::Borrowed(key)),
            Bound::Unbounded => None,
        };
        let to = to.map(|to| if !from.is_empty() && to < from { from.clone() } else { to });
        Self { from, to }
    }

    pub(crate) fn into_owned(self) -> Span<'static> {
        Span {
            from: Cow::Owned(self.from.into_owned()),
            to: self.to.map(|to| Cow::Owned(to.into_owned())),
        }
    }
}

impl ToSpan for RangeFull {
    fn span(&self) -> Span<'_> {
        Span::between(Bound::Unbounded, Bound::Unbounded)
    }
}

impl<K: AsRef<[u8]>> ToSpan for Prefix<K> {
    fn span(&self) -> Span<'_> {
        let prefix = self.0.as_ref();
        let last = prefix.iter().rposition(|&byte| byte < u8::MAX);
        Span {
            from: Cow::Borrowed(prefix),
            to: last.map(|last| Cow::Owned([&prefix[..last], &[prefix[last] + 1]].concat())),
        }
    }
}

impl<R: ToSpan> ToSpan for &R {
    fn span(&self) -> Span<'_> {
        R::span(self)
    }
}

// One blanket impl over `RangeBounds<K>` would leave the key type of `..` for the caller to name.
macro_rules! spans {
    ($($range:ty),*) => {$(
        impl<K: AsRef<[u8]>> ToSpan for $range {
            fn span(&self) -> Span<'_> {
                Span::between(self.start_bound().map(K::as_ref), self.end_bound().map(K::as_ref))
            }
        }
    )*};
}

spans!(
    Range<K>,
    RangeFrom<K>,
    RangeInclusive<K>,
    RangeTo<K>,
    RangeToInclusive<K>,
    (Bound<K>, Bound<K>)
);
