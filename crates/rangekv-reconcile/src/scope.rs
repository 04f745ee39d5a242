//! Ranges of items, and the scope of a reconciliation.
//!
//! Inside the crate no range wraps around: a scope that does is its low part and its high part, in
//! that order. So no set ever has to combine two labels.

use std::cmp::Ordering;

/// The non-empty range from `from` up to but excluding `to`; `None` lies above every item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span<'a> {
    pub from: &'a [u8],
    pub to: Option<&'a [u8]>,
}

impl Span<'_> {
    /// Whether the whole range lies below `item`.
    pub fn is_below(&self, item: &[u8]) -> bool {
        self.to.is_some_and(|to| to <= item)
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.from <= item && !self.is_below(item)
    }

    pub fn covers(&self, inner: Span<'_>) -> bool {
        self.from <= inner.from && self.to.is_none_or(|to| inner.to.is_some_and(|end| end <= to))
    }

    pub fn bound_bytes(&self) -> usize {
        self.from.len() + self.to.map_or(0, <[u8]>::len)
    }
}

/// At most two ascending ranges.
#[derive(Clone, Debug, Default)]
pub(crate) struct ItemScope(Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl ItemScope {
    pub const MAX_SPANS: usize = 2;

    pub fn everything() -> Self {
        Self(vec![(Vec::new(), None)])
    }

    pub fn between(from: &[u8], to: &[u8]) -> Self {
        let high = (from.to_vec(), None);
        match from.cmp(to) {
            Ordering::Less => Self(vec![(from.to_vec(), Some(to.to_vec()))]),
            Ordering::Equal => Self::everything(),
            Ordering::Greater if to.is_empty() => Self(vec![high]),
            Ordering::Greater => Self(vec![(Vec::new(), Some(to.to_vec())), high]),
        }
    }

    pub fn push(&mut self, span: Span<'_>) {
        self.0.push((span.from.to_vec(), span.to.map(<[u8]>::to_vec)));
    }

    pub fn spans(&self) -> impl Iterator<Item = Span<'_>> {
        self.0.iter().map(|(from, to)| Span { from, to: to.as_deref() })
    }

    /// What remains of the scope from `bound` on.
    pub fn rest<'a>(&'a self, bound: &'a [u8]) -> impl Iterator<Item = Span<'a>> {
        let remaining = self.spans().filter(|span| !span.is_below(bound));
        remaining.map(|span| Span { from: span.from.max(bound), to: span.to })
    }

    pub fn covers(&self, inner: Span<'_>) -> bool {
        self.spans().any(|span| span.covers(inner))
    }
}
