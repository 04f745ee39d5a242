//! A handle to one named tree. Each read takes a snapshot of its own, and each write is a
//! transaction of its own.

use std::fmt;
use std::sync::Arc;

use rangekv_tree::{Bytes, Catalog};

use super::Shared;
use super::commit::{Condition, Write, Written};
use super::iter::{Item, Iter};
use super::range::{KeyRange, Prefix};
use super::snapshot::Snapshot;
use super::transaction::Transaction;
use super::view::View;
use super::writer::Writer;
use crate::error::{CompareAndSwapError, Result, quoted};
use crate::record::{Document, Fingerprint, Record, Version};

/// An ordered map from keys to values: one of the trees of a [`Store`](crate::Store).
///
/// Each call sees the latest commit of any process, and each write is a commit. Many reads are
/// faster through one [`snapshot`](Self::snapshot), and many writes through one
/// [transaction](Self::write).
///
/// Threads that call [`insert`](Self::insert), [`remove`](Self::remove), their `_at` forms or
/// [`compare_and_swap`](Self::compare_and_swap) at once share commits, and so the wait for the disk.
///
/// Keys have 0 to 1,024 bytes and sort as bytes. Values have 0 to 256 MiB.
#[derive(Clone)]
pub struct Tree {
    pub(super) shared: Arc<Shared>,
    pub(super) catalog: Catalog,
    name: Arc<[u8]>,
}

impl Tree {
    pub(crate) fn new(shared: Arc<Shared>, catalog: Catalog, name: &[u8]) -> Self {
        let name = name.into();
        Self { shared, catalog, name }
    }

    /// Refuses a name that is too long at once, and not at the tree's first use.
    pub(super) fn open(shared: &Arc<Shared>, catalog: Catalog, name: &[u8]) -> Result<Self> {
        let tree = Self::new(shared.clone(), catalog, name);
        tree.exists().map(|_| tree)
    }

    /// Whether it has ever been written, and not dropped since.
    #[doc(hidden)]
    pub fn exists(&self) -> Result<bool> {
        Ok(self.shared.database.has_tree(self.catalog, &self.name)?)
    }

    /// The tree's name, which is empty for the default tree.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The store as of its latest commit, opened at this tree.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::new(self.shared.database.snapshot()?, self.catalog, &self.name)
    }

    /// Begins a transaction at this tree, once it is this thread's turn to write.
    pub fn write(&self) -> Result<Transaction> {
        self.writer().map(Transaction::new)
    }

    pub(super) fn writer(&self) -> Result<Writer> {
        Writer::over_in(self.shared.database.write()?, &self.shared, self.catalog, &self.name)
    }

    /// Sets the value of `key`. In a tree with a merge function, it merges with the value there.
    pub fn insert(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(key.as_ref(), Some(value.as_ref()), Condition::Always).map(drop)
    }

    /// Deletes `key`. It leaves a tombstone even if the key is absent, as a peer may have it.
    pub fn remove(&self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write_one(key.as_ref(), None, Condition::Always).map(drop)
    }

    /// Sets the value of `key` with the caller's version, if that beats the record that is there.
    /// Returns whether it did. See [`Writer::insert_at`].
    pub fn insert_at(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        version: Version,
    ) -> Result<bool> {
        Ok(self.write_one(key.as_ref(), Some(value.as_ref()), Condition::Beats(version))?.made)
    }

    /// Deletes `key` with the caller's version, if that beats the record that is there. Returns
    /// whether it did.
    pub fn remove_at(&self, key: impl AsRef<[u8]>, version: Version) -> Result<bool> {
        Ok(self.write_one(key.as_ref(), None, Condition::Beats(version))?.made)
    }

    /// Sets `key` to `new` if its value is `old`, where `None` stands for no value. It is atomic
    /// among the threads and processes of this store, but not among replicas. In a tree with a
    /// merge function, `new` is merged with `old`, as by [`insert`](Self::insert).
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let store = rangekv::Store::temporary()?;
    /// assert!(store.compare_and_swap("owner", None::<&str>, Some("a"))?.is_ok());
    /// let refused = store.compare_and_swap("owner", None::<&str>, Some("b"))?;
    /// assert_eq!(refused.unwrap_err().current.as_deref(), Some(&b"a"[..]));
    /// # Ok(()) }
    /// ```
    pub fn compare_and_swap(
        &self,
        key: impl AsRef<[u8]>,
        old: Option<impl AsRef<[u8]>>,
        new: Option<impl AsRef<[u8]>>,
    ) -> Result<Result<(), CompareAndSwapError>> {
        let holds = Condition::Holds(old.as_ref().map(|old| old.as_ref().into()));
        let written = self.write_one(key.as_ref(), new.as_ref().map(AsRef::as_ref), holds)?;
        Ok(written.made.then_some(()).ok_or(CompareAndSwapError { current: written.found }))
    }

    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        let stored = self.shared.database.get_in(self.catalog, &self.name, key.as_ref())?;
        match stored.and_then(|stored| stored.value) {
            Some(value) if Document::may_be(&value) => self.snapshot()?.get(key),
            value => Ok(value),
        }
    }

    /// The record of `key` with its version, even if it is a tombstone.
    pub fn get_record(&self, key: impl AsRef<[u8]>) -> Result<Option<Record>> {
        self.snapshot()?.get_record(key)
    }

    /// Whether `key` has a value.
    pub fn contains_key(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.snapshot()?.contains_key(key)
    }

    /// Scans all keys and values.
    pub fn iter(&self) -> Iter<'static> {
        self.range(..)
    }

    /// Scans the keys and values in `range`.
    pub fn range(&self, range: impl KeyRange) -> Iter<'static> {
        self.scan(|view| view.range(range))
    }

    /// Scans the keys that start with `prefix`, and their values.
    pub fn scan_prefix(&self, prefix: impl AsRef<[u8]>) -> Iter<'static> {
        self.range(Prefix(prefix))
    }

    /// Scans the records in `range` with their versions, tombstones included.
    pub fn records(&self, range: impl KeyRange) -> Iter<'static, Record> {
        self.scan(|view| view.records(range))
    }

    /// The lowest key and its value.
    pub fn first(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.snapshot()?.first()
    }

    /// The highest key and its value.
    pub fn last(&self) -> Result<Option<(Bytes, Bytes)>> {
        self.snapshot()?.last()
    }

    /// The highest key below `key`, and its value.
    pub fn get_lt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.snapshot()?.get_lt(key)
    }

    /// The lowest key above `key`, and its value.
    pub fn get_gt(&self, key: impl AsRef<[u8]>) -> Result<Option<(Bytes, Bytes)>> {
        self.snapshot()?.get_gt(key)
    }

    /// The number of keys, which is known without a scan.
    pub fn len(&self) -> Result<u64> {
        Ok(self.snapshot()?.len())
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> Result<bool> {
        Ok(self.len()? == 0)
    }

    /// The number of keys in `range`.
    pub fn count(&self, range: impl KeyRange) -> Result<u64> {
        self.snapshot()?.count(range)
    }

    /// The number of keys below `key`.
    pub fn rank(&self, key: impl AsRef<[u8]>) -> Result<u64> {
        self.snapshot()?.rank(key)
    }

    /// The key that has `rank` keys below it, and its value.
    pub fn select(&self, rank: u64) -> Result<Option<(Bytes, Bytes)>> {
        self.snapshot()?.select(rank)
    }

    /// The fingerprint of the records in `range`, with their versions and tombstones.
    ///
    /// On a [`Store`](crate::Store) this covers the default tree alone.
    /// [`fingerprint_all_trees`](crate::Store::fingerprint_all_trees) covers the whole store.
    pub fn fingerprint(&self, range: impl KeyRange) -> Result<Fingerprint> {
        self.snapshot()?.fingerprint(range)
    }

    pub(super) fn write_one(
        &self,
        key: &[u8],
        value: Option<&[u8]>,
        condition: Condition<'_>,
    ) -> Result<Written> {
        let (tree, key, value) = (self.name().into(), key.into(), value.map(Into::into));
        Write { catalog: self.catalog, tree, key, value, condition }.share(&self.shared)
    }

    fn scan<T: Item>(
        &self,
        scan: impl FnOnce(&View<'static>) -> Iter<'static, T>,
    ) -> Iter<'static, T> {
        self.snapshot().map_or_else(Iter::failed, |snapshot| scan(&snapshot))
    }

    pub(super) fn commit<T>(&self, write: impl FnOnce(&mut Writer) -> Result<T>) -> Result<T> {
        let mut txn = self.write()?;
        let outcome = write(&mut txn)?;
        txn.commit().map(|()| outcome)
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Tree({})", quoted(&self.name))
    }
}
