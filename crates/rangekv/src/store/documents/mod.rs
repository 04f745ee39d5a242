//! Trees of JSON documents, which merge by field. `record::document` has the merge itself.
//!
//! Such a tree stores each document with its clocks, and only syncs and copies see that form. Every
//! read is `shown` its plain JSON, and every `write` takes JSON. So the calls on bytes, watchers and
//! indexes work on documents as they are, and the handles here only add patches, an `index` by
//! field, and `typed` calls.

mod index;
#[cfg(feature = "json")]
mod typed;
mod write;

pub use self::index::FieldIndex;
use super::commit::Condition;
use super::handle::Store;
use super::snapshot::Snapshot;
use super::takes_merge_name;
use super::transaction::Transaction;
use super::tree::Tree;
use super::view::View;
use super::writer::Writer;
use crate::error::Result;
use crate::record::{DOCUMENTS, Edit};

/// A tree of JSON objects that merge by field. `T` is a [`Tree`], a snapshot's [`View`] or a
/// transaction's [`Writer`]: the `open_documents` of a store, a snapshot and a transaction give one.
///
/// Edits to different fields both survive a sync, at any depth of objects. For one field the later
/// edit wins, and an array is one value. A delete beats every edit of the document that it deletes.
/// A document has up to 4 MiB with its clocks, and 64 levels.
///
/// With the `json` feature, serde types go in and out. Without it, documents are JSON text:
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// let (here, there) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
/// let orders = here.open_documents("orders")?;
/// orders.insert_json("o1", r#"{"status": "open", "note": ""}"#)?;
/// here.reconcile(&there)?;
///
/// orders.patch_json("o1", r#"{"status": "done"}"#)?;
/// there.open_documents("orders")?.patch_json("o1", r#"{"note": "fragile"}"#)?;
/// here.reconcile(&there)?;
/// let json = orders.untyped().get("o1")?;
/// assert_eq!(json.as_deref(), Some(&br#"{"note":"fragile","status":"done"}"#[..]));
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Documents<T = Tree>(T);

impl Store {
    /// The tree called `name`, as one of documents. It becomes one if it has no records, and so does
    /// the same tree of each peer. It needs format 3.
    pub fn open_documents(&self, name: impl AsRef<[u8]>) -> Result<Documents> {
        let (name, tree) = (name.as_ref(), self.open_tree(&name)?);
        let is_new = takes_merge_name(name, &self.database().snapshot()?.tree(name)?, DOCUMENTS)?;
        if is_new && !self.is_read_only() {
            tree.commit(Writer::declare_documents)?;
        }
        Ok(Documents(tree))
    }
}

impl Snapshot {
    /// The [documents](Store::open_documents) called `name`, as of this snapshot's commit.
    pub fn open_documents(&self, name: impl AsRef<[u8]>) -> Result<Documents<View<'static>>> {
        let tree = self.commit.tree(name.as_ref())?;
        takes_merge_name(name.as_ref(), &tree, DOCUMENTS).map(|_| Documents(View::new(tree)))
    }
}

impl Transaction {
    /// Reads and writes the [documents](Store::open_documents) called `name` within this transaction.
    pub fn open_documents(&mut self, name: impl AsRef<[u8]>) -> Result<Documents<&mut Writer>> {
        let writer = self.open_tree(name)?;
        writer.declare_documents().map(|()| Documents(writer))
    }
}

macro_rules! writes {
    ($($mut:tt)?) => {
        /// Makes the document of `key` equal to the object `json`, by writing only the fields that
        /// differ from this store's. A field that `json` lacks is removed, and `null` is a value.
        pub fn insert_json(&$($mut)? self, key: impl AsRef<[u8]>, json: impl AsRef<[u8]>) -> Result<()> {
            self.write(key.as_ref(), Some(json.as_ref()), Edit::Assign)
        }

        /// Applies a JSON merge patch (RFC 7396): it writes the fields that `patch` names, and removes
        /// those that it sets to `null`. If `key` has no document, the patch makes one.
        pub fn patch_json(&$($mut)? self, key: impl AsRef<[u8]>, patch: impl AsRef<[u8]>) -> Result<()> {
            self.write(key.as_ref(), Some(patch.as_ref()), Edit::Patch)
        }

        /// Deletes the document of `key`.
        pub fn remove(&$($mut)? self, key: impl AsRef<[u8]>) -> Result<()> {
            self.write(key.as_ref(), None, Edit::Assign)
        }
    };
}

impl Documents {
    writes!();

    fn write(&self, key: &[u8], json: Option<&[u8]>, edit: Edit) -> Result<()> {
        self.0.write_one(key, json, Condition::Edits(edit)).map(drop)
    }
}

impl Documents<&mut Writer> {
    writes!(mut);

    fn write(&mut self, key: &[u8], json: Option<&[u8]>, edit: Edit) -> Result<()> {
        self.0.write_document(key, json, edit)
    }
}

impl<T> Documents<T> {
    /// The tree as bytes, for counts, watchers and purges. Its values read as JSON text, and an insert
    /// takes such text.
    pub fn untyped(&self) -> &T {
        &self.0
    }
}
