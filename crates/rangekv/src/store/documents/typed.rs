//! Documents as serde types.

use std::any::type_name;
use std::ops::{Bound, RangeBounds};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Documents;
use super::index::FieldIndex;
use crate::error::{Error, Result};
use crate::record::Bytes;
use crate::shown::undecodable;
use crate::store::index::IndexIter;
use crate::store::range::KeyRange;
use crate::store::view::View;
use crate::store::writer::Writer;

macro_rules! reads {
    ($($mut:tt)?) => {
        /// The document of `key`, as any serde type. [`serde_json::Value`] takes every document.
        pub fn get<D: DeserializeOwned>(&$($mut)? self, key: impl AsRef<[u8]>) -> Result<Option<D>> {
            self.0.get(&key)?.map(|json| from_json(key.as_ref(), &json)).transpose()
        }

        /// Scans the keys and documents in `range`. It goes on after one that is not a `D`.
        pub fn range<D: DeserializeOwned>(
            &$($mut)? self,
            range: impl KeyRange,
        ) -> impl DoubleEndedIterator<Item = Result<(Bytes, D)>> {
            decoding(self.0.range(range))
        }
    };
}

macro_rules! writes {
    ($($mut:tt)?) => {
        /// [`insert_json`](Self::insert_json), for any serde type that makes an object.
        pub fn insert(&$($mut)? self, key: impl AsRef<[u8]>, document: &impl Serialize) -> Result<()> {
            self.insert_json(key, to_json(document)?)
        }

        /// [`patch_json`](Self::patch_json), for any serde type that makes an object.
        pub fn patch(&$($mut)? self, key: impl AsRef<[u8]>, patch: &impl Serialize) -> Result<()> {
            self.patch_json(key, to_json(patch)?)
        }
    };
}

impl Documents {
    reads!();
    writes!();
}

impl Documents<View<'_>> {
    reads!();
}

impl Documents<&mut Writer> {
    reads!(mut);
    writes!(mut);
}

impl FieldIndex {
    /// Scans the documents whose field is `value`.
    pub fn get<T: DeserializeOwned, V: Serialize + ?Sized>(
        &self,
        value: &V,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, T)>> + use<T, V> {
        decoding(key_of(value).map_or_else(IndexIter::failed, |key| self.untyped().get(key)))
    }

    /// Scans the documents by the values of their field in `range`.
    pub fn range<T: DeserializeOwned, V: Serialize, R: RangeBounds<V>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = Result<(Bytes, T)>> + use<T, V, R> {
        let bound = |bound: Bound<&V>| match bound {
            Bound::Included(value) => key_of(value).map(Bound::Included),
            Bound::Excluded(value) => key_of(value).map(Bound::Excluded),
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        let keys =
            bound(range.start_bound()).and_then(|from| Ok((from, bound(range.end_bound())?)));
        decoding(keys.map_or_else(IndexIter::failed, |keys| self.untyped().range(keys)))
    }
}

fn key_of<V: Serialize + ?Sized>(value: &V) -> Result<Vec<u8>> {
    FieldIndex::key_of_json(&to_json(value)?)
}

fn to_json<D: Serialize + ?Sized>(document: &D) -> Result<String> {
    serde_json::to_string(document)
        .map_err(|error| Error::Encode { type_name: type_name::<D>(), source: error.into() })
}

fn from_json<D: DeserializeOwned>(key: &[u8], json: &[u8]) -> Result<D> {
    serde_json::from_slice(json).map_err(undecodable(key))
}

fn decoding<D: DeserializeOwned>(
    records: impl DoubleEndedIterator<Item = Result<(Bytes, Bytes)>>,
) -> impl DoubleEndedIterator<Item = Result<(Bytes, D)>> {
    records.map(|record| record.and_then(|(key, json)| Ok((key.clone(), from_json(&key, &json)?))))
}
