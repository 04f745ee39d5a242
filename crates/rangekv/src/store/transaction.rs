//! A turn at writing, which ends in a commit or in nothing.

use std::ops::{Deref, DerefMut};

use rangekv_tree::Catalog;

use super::options::Durability;
use super::writer::Writer;
use crate::error::Result;

/// Writes to any of a store's trees that take effect together at [`commit`](Self::commit), or
/// not at all if the transaction is dropped. It may be larger than memory.
///
/// It derefs to a [`Writer`] for the tree that it was begun at. Other writers, in any process,
/// wait until it ends; readers do not.
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// let store = rangekv::Store::temporary()?;
/// let mut txn = store.write()?;
/// txn.insert("user/7", "Ada")?;
/// txn.open_tree("audit")?.insert("user/7", "created")?;
/// assert!(txn.contains_key("user/7")?);
/// assert!(!store.contains_key("user/7")?);
/// txn.commit()?;
/// assert_eq!(store.open_tree("audit")?.len()?, 1);
/// # Ok(()) }
/// ```
#[derive(Debug)]
#[must_use = "a transaction rolls back unless it is committed"]
pub struct Transaction {
    writer: Writer,
}

impl Transaction {
    pub(crate) fn new(writer: Writer) -> Self {
        Self { writer }
    }

    /// Reads and writes the tree called `name` within this transaction.
    pub fn open_tree(&mut self, name: impl AsRef<[u8]>) -> Result<&mut Writer> {
        self.writer.select(name.as_ref())?;
        Ok(&mut self.writer)
    }

    /// Reads and writes the [local tree](crate::Store::open_local_tree) called `name` within this
    /// transaction.
    pub fn open_local_tree(&mut self, name: impl AsRef<[u8]>) -> Result<&mut Writer> {
        self.writer.select_in(Catalog::Local, name.as_ref())?;
        Ok(&mut self.writer)
    }

    /// [`Store::drop_tree`](crate::Store::drop_tree), within this transaction.
    pub fn drop_tree(&mut self, name: impl AsRef<[u8]>) -> Result<bool> {
        self.open_tree(name)?.drop_selected()
    }

    /// [`Store::drop_local_tree`](crate::Store::drop_local_tree), within this transaction.
    pub fn drop_local_tree(&mut self, name: impl AsRef<[u8]>) -> Result<bool> {
        self.open_local_tree(name)?.drop_selected()
    }

    /// How many writes were replaced by a later write to the same key, in all trees. The count
    /// is exact if it is taken just before the commit.
    pub fn repeated_keys(&mut self) -> Result<u64> {
        self.writer.repeated_keys()
    }

    /// Makes the writes visible, and durable unless the store
    /// [defers](crate::Durability::Deferred) that.
    pub fn commit(self) -> Result<()> {
        self.writer.commit()
    }

    /// Commits with this durability in place of the store's. A durable commit takes all deferred
    /// ones before it to the disk too.
    pub fn commit_with(self, durability: Durability) -> Result<()> {
        self.writer.commit_with(durability)
    }
}

impl Deref for Transaction {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.writer
    }
}

impl DerefMut for Transaction {
    #[inline]
    fn deref_mut(&mut self) -> &mut Writer {
        // Every public method of the writer comes through here, so `open_tree` holds only for
        // as long as its borrow.
        self.writer.select_first();
        &mut self.writer
    }
}
