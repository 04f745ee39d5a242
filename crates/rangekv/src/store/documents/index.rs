//! Indexes of documents by one field.

use std::fmt;

use super::Documents;
use crate::error::{Error, Result};
use crate::record::Json;
use crate::store::index::Index;
use crate::store::snapshot::Snapshot;

/// Change it whenever the index keys change, and stored indexes are built anew.
const FUNCTION_NAME: &str = "rangekv:field 1";

/// The documents of a tree, found by the value of one field. It comes from
/// [`Documents::open_index`], and is an [`Index`] in all else.
///
/// Values sort by kind, and then as their kind does: `null`, booleans, numbers, strings.
#[derive(Clone)]
pub struct FieldIndex(Index);

impl Documents {
    /// Opens the index of `field`, and builds it if it is new. A name that starts with `/` is a JSON
    /// Pointer, such as `/address/city`.
    ///
    /// A document with an array there is found by each of its items. One that lacks the field, or
    /// has an object there, is not in the index.
    pub fn open_index(&self, field: &str) -> Result<FieldIndex> {
        let unescape = |name: &str| name.replace("~1", "/").replace("~0", "~");
        let path: Vec<_> = match field.strip_prefix('/') {
            Some(pointer) => pointer.split('/').map(unescape).collect(),
            None => vec![field.to_owned()],
        };
        let function = move |_: &[u8], json: &[u8]| index_keys(json, &path).unwrap_or_default();
        self.0.open_index(field, FUNCTION_NAME, function).map(FieldIndex)
    }
}

impl FieldIndex {
    /// [`Index::at`].
    pub fn at(&self, snapshot: &Snapshot) -> Result<Self> {
        self.0.at(snapshot).map(Self)
    }

    /// The index as bytes. Its scans give JSON text, and take keys from [`key_of_json`](Self::key_of_json).
    pub fn untyped(&self) -> &Index {
        &self.0
    }

    /// The index key of a JSON scalar.
    pub fn key_of_json(json: &str) -> Result<Vec<u8>> {
        let source = "only null, a boolean, a number or a string can be looked up".into();
        Json::parse(json.as_bytes())
            .ok()
            .and_then(|it| scalar_key(&it.text()))
            .ok_or(Error::Encode { type_name: "field's value", source })
    }
}

impl fmt::Debug for FieldIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

fn index_keys(json: &[u8], path: &[String]) -> Option<Vec<Vec<u8>>> {
    let document = Json::parse(json).ok()?;
    let Json::Whole(text) = path.iter().try_fold(&document, |json, name| json.member(name))? else {
        return None;
    };
    Some(Json::items(text).ok()?.iter().filter_map(|item| scalar_key(&item.text())).collect())
}

fn scalar_key(json: &str) -> Option<Vec<u8>> {
    Some(match json.as_bytes().first()? {
        b'n' => vec![0],
        b'f' => vec![1],
        b't' => vec![2],
        b'"' => [&[4], Json::string(json).ok()?.as_bytes()].concat(),
        _ => {
            // The nearest float, with no minus zero, and then how far a large integer is from that.
            let near = json.parse::<f64>().ok()? + 0.0;
            let rest = json.parse::<i128>().map_or(0, |exact| exact.saturating_sub(near as i128));
            let bits = if near < 0.0 { !near.to_bits() } else { near.to_bits() | 1 << 63 };
            let rest = (rest ^ i128::MIN).to_be_bytes();
            [&[3][..], &bits.to_be_bytes(), &rest[..]].concat()
        }
    })
}
