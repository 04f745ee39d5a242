//! What readers get of a value: the bytes that are stored, or in a tree of documents their JSON.

use rangekv_tree::Bytes;

use crate::error::{Error, Result};
use crate::record::{Document, Policy};

/// The `value` of `key` in the tree that has `note`.
#[inline]
pub(crate) fn shown(note: &[u8], key: &[u8], value: Bytes) -> Result<Bytes> {
    if Policy::is_of_documents(note) { json_of(key, &value) } else { Ok(value) }
}

pub(crate) fn json_of(key: &[u8], stored: &[u8]) -> Result<Bytes> {
    let json = Document::of_value(stored).map_err(undecodable(key))?.into_json();
    Ok(json.map(|json| json.text().into_bytes()).unwrap_or_default().into())
}

pub(crate) fn undecodable<E>(key: &[u8]) -> impl FnOnce(E) -> Error
where
    E: Into<Box<dyn std::error::Error + Send + Sync>>,
{
    |source| Error::Decode { key: key.to_vec(), part: "value", source: source.into() }
}
