//! Copying a store to another scheme. The copy gets its name only once it is whole and on disk.

use std::path::Path;

use rangekv_tree::{Catalog, Config, Database, Draft};

use crate::error::{Error, Result};
use crate::record::{Scheme, entry};
use crate::store::coverage::is_about_coverage;
use crate::store::handle::Store;
use crate::store::snapshot::Snapshot;

impl Store {
    /// Copies the latest commit to a new store at `dest` that has another scheme or secret. All
    /// trees keep their versions, tombstones, horizons and merge functions' names, so replicas
    /// that are copied one by one are as equal afterwards as they were before. Local trees stay
    /// local, and indexes are built anew when they are next opened. The copy has this store's format.
    ///
    /// `dest` must not exist, and appears only once it is whole.
    pub fn copy_with_scheme(&self, dest: impl AsRef<Path>, scheme: &Scheme) -> Result<()> {
        let dest = dest.as_ref();
        let _span = tracing::info_span!("copy", path = ?self.path(), ?dest, %scheme).entered();
        let draft = Draft::of_new(dest).map_err(Error::io("create", dest))?;
        let mut config = Config::default();
        config.cache_bytes = self.shared.options.config.cache_bytes;
        let commit = self.database().snapshot()?;
        config.format = commit.format();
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
        txn.set_tree_note(id, commit.tree_in(catalog, &name)?.note())?;
        for record in Snapshot::new(commit.clone(), catalog, &name)?.records(..) {
            let record = record?;
            let value = record.value.as_deref();
            txn.put(id, entry(&record.key, record.version, value))?;
        }
    }
    Ok(txn.commit()?)
}
