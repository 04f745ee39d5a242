//! Copying a store to another scheme or key. The copy gets its name only once it is whole and on disk.

use std::path::Path;

use rangekv_tree::{Catalog, Config, Database, Draft, Entry, Key};

use crate::error::{Error, Result};
use crate::record::Scheme;
use crate::store::coverage::is_about_coverage;
use crate::store::handle::Store;
use crate::store::options::Options;

impl Store {
    /// Copies the latest commit to a new store at `dest` that has another scheme or secret. All
    /// trees keep their versions, tombstones, horizons and merge functions' names, so replicas
    /// that are copied one by one are as equal afterwards as they were before. Local trees stay
    /// local, and indexes are built anew when they are next opened. The copy has this store's
    /// format, and its key if it is encrypted.
    ///
    /// `dest` must not exist, and appears only once it is whole.
    pub fn copy_with_scheme(&self, dest: impl AsRef<Path>, scheme: &Scheme) -> Result<()> {
        self.copy(dest.as_ref(), scheme, self.database().key_for_copy()?)
    }

    /// Copies the store as [`copy_with_scheme`](Self::copy_with_scheme) does, to one that opens with
    /// `options`. It takes only these from them:
    ///
    /// - With an [encryption key](Options::encryption_key), the copy is encrypted under a new data
    ///   key, and this store must have format 3. **Without one, the copy is plain.**
    /// - Without a [scheme](Options::scheme), the copy has this store's.
    ///
    /// ```
    /// # fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let directory = tempfile::tempdir()?;
    /// # let (dest, key) = (directory.path().join("a.rkv"), rangekv::EncryptionKey::new([1; 32])?);
    /// let (plain, options) = (rangekv::Store::temporary()?, rangekv::Options::new().encryption_key(&key));
    /// plain.copy_with(&dest, &options)?;
    /// assert!(options.open(&dest)?.is_encrypted());
    /// # Ok(()) }
    /// ```
    pub fn copy_with(&self, dest: impl AsRef<Path>, options: &Options) -> Result<()> {
        let scheme = options.scheme.as_ref().unwrap_or(self.scheme());
        self.copy(dest.as_ref(), scheme, options.config.key.clone())
    }

    fn copy(&self, dest: &Path, scheme: &Scheme, key: Option<Key>) -> Result<()> {
        let _span = tracing::info_span!("copy", path = ?self.path(), ?dest, %scheme).entered();
        let commit = self.database().snapshot()?;
        if key.is_some() && commit.format() < 3 {
            return Err(Error::NeedsUpgrade { path: self.path().into(), feature: "encryption" });
        }
        let draft = Draft::of_new(dest).map_err(Error::io("create", dest))?;
        let mut config = Config::default();
        config.cache_bytes = self.shared.options.config.cache_bytes;
        (config.format, config.key) = (commit.format(), key);
        let copy = Database::create(&draft.path(), &config, scheme.monoid())?;
        copy_records(&commit, &copy)?;
        drop(copy);
        draft.publish_new().map_err(Error::io("create", dest))
    }
}

fn copy_records(commit: &rangekv_tree::Snapshot, dest: &Database) -> Result<()> {
    let mut txn = dest.write()?;
    txn.set_note(commit.note())?;
    for (catalog, name) in commit.all_tree_names()? {
        if catalog == Catalog::Internal && !is_about_coverage(&name) {
            continue;
        }
        let id = txn.open_in(catalog, &name)?;
        let tree = commit.tree_in(catalog, &name)?;
        txn.set_tree_note(id, tree.note())?;
        let mut records = tree.cursor();
        while let Some(record) = records.next()? {
            let (key, value) = (record.key(), record.value()?);
            txn.put(id, Entry { key: &key, stamp: record.stamp(), value: value.as_deref() })?;
        }
    }
    Ok(txn.commit()?)
}
