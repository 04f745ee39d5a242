//! The reads and writes of a typed tree. They are the same on a handle, a view and a writer, but
//! for how each is borrowed, so each is written once in a macro.

use std::ops::{Bound, RangeBounds};

use super::Typed;
use super::codec::Codec;
use super::decode;
use super::decode_record;
use super::encode;
use super::iter::TypedIter;
use super::keys::TuplePrefix;
use crate::error::Result;
use crate::store::iter::Iter;
use crate::store::tree::Tree;
use crate::store::view::View;
use crate::store::writer::Writer;

/// `$scan` is how long a scan may live.
macro_rules! reads {
    ($scan:lifetime $(, $mut:tt)?) => {
        /// The value of `key`, which may be borrowed, as a `str` is for a `String`.
        pub fn get(&$($mut)? self, key: &(impl ToOwned<Owned = K> + ?Sized)) -> Result<Option<V>> {
            let key = encode::<KC, K>(&key.to_owned())?;
            self.untyped.get(&key)?.map(|value| decode::<VC, V>(&value, "value", &key)).transpose()
        }

        /// Whether `key` has a value. It does not read the value.
        pub fn contains_key(
            &$($mut)? self,
            key: &(impl ToOwned<Owned = K> + ?Sized),
        ) -> Result<bool> {
            self.untyped.contains_key(encode::<KC, K>(&key.to_owned())?)
        }

        /// Scans all keys and values.
        pub fn iter(&$($mut)? self) -> TypedIter<$scan, K, V> {
            self.range(..)
        }

        /// Scans the keys and values in `range`.
        pub fn range(&$($mut)? self, range: impl RangeBounds<K>) -> TypedIter<$scan, K, V> {
            let scan = encode_range::<KC, K>(&range).map(|range| self.untyped.range(range));
            Self::decoding(scan)
        }

        /// Scans the keys whose first fields are `prefix`, such as `&(user,)` where keys are
        /// `(user, time)`.
        pub fn scan_prefix<P: TuplePrefix<K>>(&$($mut)? self, prefix: &P) -> TypedIter<$scan, K, V>
        where
            KC: Codec<P>,
        {
            Self::decoding(encode::<KC, P>(prefix).map(|prefix| self.untyped.scan_prefix(prefix)))
        }
    };
}

macro_rules! writes {
    ($($mut:tt)?) => {
        /// Sets the value of `key`.
        pub fn insert(
            &$($mut)? self,
            key: &(impl ToOwned<Owned = K> + ?Sized),
            value: &V,
        ) -> Result<()> {
            self.untyped.insert(encode::<KC, K>(&key.to_owned())?, encode::<VC, V>(value)?)
        }

        /// Deletes `key`. It leaves a tombstone even if the key is absent, as a peer may have it.
        pub fn remove(&$($mut)? self, key: &(impl ToOwned<Owned = K> + ?Sized)) -> Result<()> {
            self.untyped.remove(encode::<KC, K>(&key.to_owned())?)
        }
    };
}

impl<K, V, KC: Codec<K>, VC: Codec<V>> Typed<Tree, K, V, KC, VC> {
    reads!('static);
    writes!();
}

impl<'a, K, V, KC: Codec<K>, VC: Codec<V>> Typed<View<'a>, K, V, KC, VC> {
    reads!('a);
}

impl<K, V, KC: Codec<K>, VC: Codec<V>> Typed<&mut Writer, K, V, KC, VC> {
    reads!('_, mut);
    writes!(mut);
}

impl<T, K, V, KC: Codec<K>, VC: Codec<V>> Typed<T, K, V, KC, VC> {
    fn decoding(scan: Result<Iter<'_>>) -> TypedIter<'_, K, V> {
        let records = scan.unwrap_or_else(Iter::failed);
        TypedIter { records, decode: decode_record::<K, V, KC, VC> }
    }
}

pub(super) fn encode_range<C: Codec<K>, K>(
    range: &impl RangeBounds<K>,
) -> Result<(ByteBound, ByteBound)> {
    let bound = |bound| match bound {
        Bound::Included(key) => encode::<C, K>(key).map(Bound::Included),
        Bound::Excluded(key) => encode::<C, K>(key).map(Bound::Excluded),
        Bound::Unbounded => Ok(Bound::Unbounded),
    };
    Ok((bound(range.start_bound())?, bound(range.end_bound())?))
}

type ByteBound = Bound<Vec<u8>>;
