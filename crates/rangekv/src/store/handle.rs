//! A handle to a store's file, and the operations that concern all of its trees.

use std::fmt;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use rangekv_tree::{Catalog, Database};

use super::options::Options;
use super::range::KeyRange;
use super::tree::Tree;
use super::writer::Writer;
use super::{Shared, takes_merge_name};
use crate::error::Result;
use crate::record::{Fingerprint, Policy, Scheme};

/// An ordered key-value store in one file. It derefs to its default [`Tree`], which has the
/// methods that read and write records. So `store.len()`, `store.clear()`, `store.fingerprint(..)`
/// and `store.purge(..)` cover **that tree alone**, and not the whole store.
///
/// Clones share one handle, and may be used from any thread. Any number of processes may have a
/// store open; they take turns at writing.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("a.rkv");
/// let store = rangekv::Store::open(path)?;
/// store.insert("key", "value")?; // on disk when it returns
/// assert_eq!(store.get("key")?.as_deref(), Some(&b"value"[..]));
/// store.remove("key")?;
/// assert!(store.is_empty()?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Store {
    default: Tree,
}

impl Options {
    /// Opens the store at `path`.
    pub fn open(&self, path: impl AsRef<Path>) -> Result<Store> {
        self.check_merge_names()?;
        Store::new(self.open_database(path.as_ref())?, self.clone())
    }

    /// Makes a store that vanishes when its last handle is dropped.
    pub fn temporary(&self) -> Result<Store> {
        self.check_merge_names()?;
        let monoid = self.scheme.clone().unwrap_or_default().monoid();
        Store::new(Database::temporary(&self.config, monoid)?, self.clone())
    }
}

impl Store {
    /// Opens the store at `path`, and makes it if it is missing. [`Options`] has the settings.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path)
    }

    /// Makes a store that vanishes when its last handle is dropped.
    pub fn temporary() -> Result<Self> {
        Options::new().temporary()
    }

    pub(super) fn new(database: Database, options: Options) -> Result<Self> {
        let shared = Arc::new(Shared::new(database, options)?);
        let store = Self { default: Tree::new(shared, Catalog::Main, b"") };
        store.record_merge_names()?;
        Ok(store)
    }

    /// Checks the handle's merge functions against the trees, and writes down those that are new.
    fn record_merge_names(&self) -> Result<()> {
        let mut new = Vec::new();
        for (tree, merge) in &self.shared.options.merges {
            let committed = self.database().snapshot()?.tree(tree)?;
            if takes_merge_name(tree, &committed, &merge.name)? {
                new.push((tree, &merge.name));
            }
        }
        if new.is_empty() || self.is_read_only() {
            return Ok(());
        }
        let mut writer = Writer::begin(&self.shared, b"")?;
        for (tree, name) in new {
            writer.select(tree)?;
            // Another process may have written the tree since the first look.
            if takes_merge_name(tree, writer.committed(), name)? {
                writer.set_policy(Policy::merging(name))?;
            }
        }
        writer.commit()
    }

    /// The tree called `name`, of up to 255 bytes. The default tree's name is empty. A tree
    /// comes to exist with its first write.
    pub fn open_tree(&self, name: impl AsRef<[u8]>) -> Result<Tree> {
        Tree::open(&self.shared, Catalog::Main, name.as_ref())
    }

    /// The *local* tree called `name`, which no sync or fingerprint of the store ever sees. It
    /// commits together with other trees, and its deletes leave no tombstones. Local trees have
    /// names of their own, so this is another tree than `open_tree(name)`.
    ///
    /// The first write to one makes a file of format 1 format 2, which rangekv 0.1 cannot open.
    /// That write fails while a program with 0.1 has the file open for writing.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (store, peer) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// store.open_local_tree("settings")?.insert("window", "800x600")?;
    /// assert_eq!(store.reconcile(&peer)?.sent, 0);
    /// # Ok(()) }
    /// ```
    pub fn open_local_tree(&self, name: impl AsRef<[u8]>) -> Result<Tree> {
        Tree::open(&self.shared, Catalog::Local, name.as_ref())
    }

    /// The names of the local trees, in ascending order.
    pub fn local_tree_names(&self) -> Result<Vec<Vec<u8>>> {
        self.snapshot()?.local_tree_names()
    }

    /// The names of the trees in ascending order, starting with the default tree's empty name.
    pub fn tree_names(&self) -> Result<Vec<Vec<u8>>> {
        self.snapshot()?.tree_names()
    }

    /// One fingerprint of `range` in all trees. See [`summary_all_trees`](crate::Snapshot::summary_all_trees).
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (here, there) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// here.open_tree("users")?.insert("7", "Ada")?;
    /// assert_eq!(here.fingerprint(..)?, there.fingerprint(..)?); // the default tree alone
    /// assert_ne!(here.fingerprint_all_trees(..)?, there.fingerprint_all_trees(..)?);
    /// # Ok(()) }
    /// ```
    pub fn fingerprint_all_trees(&self, range: impl KeyRange) -> Result<Fingerprint> {
        Ok(self.snapshot()?.summary_all_trees(range)?.fingerprint)
    }

    /// Puts every [deferred](crate::Durability::Deferred) commit on disk.
    pub fn flush(&self) -> Result<()> {
        Ok(self.database().flush()?)
    }

    /// How the store computes fingerprints.
    pub fn scheme(&self) -> &Scheme {
        &self.shared.scheme
    }

    /// The format of the store's file: 1, 2 or 3. See [`upgrade`](Self::upgrade).
    pub fn format(&self) -> Result<u32> {
        Ok(self.database().snapshot()?.format())
    }

    /// The path that the store was opened with.
    pub fn path(&self) -> &Path {
        self.database().path()
    }

    /// Whether this handle refuses writes, by choice or because the file cannot be written.
    pub fn is_read_only(&self) -> bool {
        self.database().is_read_only()
    }

    /// The size of the store's file.
    pub fn file_bytes(&self) -> Result<u64> {
        Ok(self.database().file_bytes()?)
    }

    /// How many pages this handle has read from the file, and not from its cache.
    pub fn pages_read(&self) -> u64 {
        self.database().pages_read()
    }

    pub(super) fn database(&self) -> &Database {
        &self.shared.database
    }
}

impl Deref for Store {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.default
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store")
            .field("path", &self.path())
            .field("scheme", self.scheme())
            .finish_non_exhaustive()
    }
}
