//! Scans of a typed tree.

use std::fmt;
use std::iter::FusedIterator;

use super::Decoder;
use crate::error::Result;
use crate::store::iter::Iter;

/// A scan of a [`Typed`](crate::Typed) tree in key order, which also runs backwards.
///
/// A record that does not decode is an [`Error::Decode`](crate::Error::Decode) in its place, and the
/// scan goes on. It ends after any other error.
#[must_use = "a scan reads nothing until it is iterated"]
pub struct TypedIter<'a, K, V> {
    pub(super) records: Iter<'a>,
    pub(super) decode: Decoder<K, V>,
}

impl<K, V> Iterator for TypedIter<'_, K, V> {
    type Item = Result<(K, V)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.records.next()?.and_then(|(key, value)| (self.decode)(&key, &value)))
    }

    fn last(mut self) -> Option<Self::Item> {
        self.next_back()
    }
}

impl<K, V> DoubleEndedIterator for TypedIter<'_, K, V> {
    fn next_back(&mut self) -> Option<Self::Item> {
        Some(self.records.next_back()?.and_then(|(key, value)| (self.decode)(&key, &value)))
    }
}

impl<K, V> FusedIterator for TypedIter<'_, K, V> {}

impl<K, V> fmt::Debug for TypedIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TypedIter").field(&self.records).finish()
    }
}
