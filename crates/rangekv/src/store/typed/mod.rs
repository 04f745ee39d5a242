//! Trees whose keys and values are Rust types. This is a layer over the calls on bytes: the store
//! holds nothing of it but the bytes that the codecs make.

mod calls;
mod codec;
mod index;
mod iter;
mod keys;

use std::any::type_name;
use std::fmt;
use std::marker::PhantomData;

pub use self::codec::{Codec, CodecError, MessagePack};
pub use self::index::TypedIndex;
pub use self::iter::TypedIter;
pub use self::keys::{OrderedKeys, TuplePrefix};
use super::tree::Tree;
use super::view::View;
use super::writer::Writer;
use crate::error::{Error, Result};

/// A tree with keys of type `K` and values of type `V`, which the codecs `KC` and `VC` turn into
/// bytes. `T` is a [`Tree`], a snapshot's [`View`] or a transaction's [`Writer`], and the `typed`
/// method of each makes one. It needs the `serde` feature.
///
/// The store does not remember the types. A record that is not of them is an [`Error::Decode`].
///
/// ```
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Reading {
///     celsius: f32,
/// }
///
/// let store = rangekv::Store::temporary()?;
/// let readings = store.open_tree("readings")?.typed::<(String, i64), Reading>();
/// readings.insert(&("attic".to_owned(), 10), &Reading { celsius: 21.5 })?;
///
/// let mut txn = store.write()?;
/// let mut pending = txn.open_tree("readings")?.typed::<(String, i64), Reading>();
/// pending.insert(&("attic".to_owned(), -5), &Reading { celsius: 19.0 })?;
/// txn.commit()?;
///
/// let ((_, time), reading) = readings.scan_prefix(&("attic".to_owned(),)).next().unwrap()?;
/// assert_eq!((time, reading.celsius), (-5, 19.0));
/// # Ok::<(), rangekv::Error>(())
/// ```
pub struct Typed<T, K, V, KC = OrderedKeys, VC = MessagePack> {
    untyped: T,
    types: PhantomData<Decoder<(K, KC), (V, VC)>>,
}

/// Decodes a key and a value.
type Decoder<K, V> = fn(&[u8], &[u8]) -> Result<(K, V)>;

impl Tree {
    /// This tree with keys of type `K` and values of type `V`.
    pub fn typed<K, V>(&self) -> Typed<Tree, K, V> {
        Typed::new(self.clone())
    }
}

impl View<'_> {
    /// This view with keys of type `K` and values of type `V`.
    pub fn typed<K, V>(&self) -> Typed<Self, K, V> {
        Typed::new(self.clone())
    }
}

impl Writer {
    /// This tree of the transaction, with keys of type `K` and values of type `V`.
    pub fn typed<K, V>(&mut self) -> Typed<&mut Self, K, V> {
        Typed::new(self)
    }
}

impl<T, K, V, KC, VC> Typed<T, K, V, KC, VC> {
    fn new(untyped: T) -> Self {
        Self { untyped, types: PhantomData }
    }

    /// Uses other [`Codec`]s for the keys and the values.
    pub fn with_codecs<Keys, Values>(self) -> Typed<T, K, V, Keys, Values> {
        Typed::new(self.untyped)
    }

    /// The tree as bytes: for counts, watchers, syncs, or a record that does not decode.
    pub fn untyped(&self) -> &T {
        &self.untyped
    }
}

impl<T, K, V, KC: Codec<K>, VC: Codec<V>> Typed<T, K, V, KC, VC> {
    /// Decodes a record that came as bytes, as from a watcher or an index.
    pub fn decode(&self, key: &[u8], value: &[u8]) -> Result<(K, V)> {
        decode_record::<K, V, KC, VC>(key, value)
    }
}

fn encode<C: Codec<T>, T>(item: &T) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match C::encode(item, &mut bytes) {
        Ok(()) => Ok(bytes),
        Err(source) => Err(Error::Encode { type_name: type_name::<T>(), source }),
    }
}

/// Decodes all of `bytes`, which are a `part` of the record of `key`.
fn decode<C: Codec<T>, T>(mut bytes: &[u8], part: &'static str, key: &[u8]) -> Result<T> {
    let source = match C::decode(&mut bytes) {
        Ok(item) if bytes.is_empty() => return Ok(item),
        Ok(_) => format!("it is longer than a {}", type_name::<T>()).into(),
        Err(source) => source,
    };
    Err(Error::Decode { key: key.to_vec(), part, source })
}

fn decode_record<K, V, KC: Codec<K>, VC: Codec<V>>(key: &[u8], value: &[u8]) -> Result<(K, V)> {
    Ok((decode::<KC, K>(key, "key", key)?, decode::<VC, V>(value, "value", key)?))
}

impl<T: Clone, K, V, KC, VC> Clone for Typed<T, K, V, KC, VC> {
    fn clone(&self) -> Self {
        Self::new(self.untyped.clone())
    }
}

impl<T: fmt::Debug, K, V, KC, VC> fmt::Debug for Typed<T, K, V, KC, VC> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Typed").field(&self.untyped).finish()
    }
}
