//! Copying a sled 0.34 database in and out. Either copy is all or nothing.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use rangekv_tree::Error as StorageError;

use crate::error::{Error, Result, quoted};
use crate::record::Version;
use crate::store::handle::Store;
use crate::store::writer::Writer;

/// The name under which sled lists its default tree.
const SLED_DEFAULT_TREE: &[u8] = b"__sled__default";
/// A copy passes over each record once, so sled's default cache of 1 GiB would go to waste.
const SLED_CACHE_BYTES: u64 = 16 << 20;
const SLED_CLOSE_WAIT: Duration = Duration::from_secs(5);

impl Store {
    /// Copies every tree of the sled 0.34 database in the directory `source` into the tree of the
    /// same name, in one transaction. Returns the number of records read.
    ///
    /// With a `version`, the records are written as by [`insert_at`](crate::Writer::insert_at),
    /// so that separate imports of one database are equal.
    ///
    /// No other program may have the database open. sled cannot open one for reading only, and
    /// may rewrite its files.
    pub fn import_sled(&self, source: impl AsRef<Path>, version: Option<Version>) -> Result<u64> {
        let source = source.as_ref();
        let _span = tracing::info_span!("import_sled", path = ?self.path(), ?source).entered();
        // sled would make a new, empty database out of any other path.
        fs::metadata(source).map_err(Error::io("open the sled database", source))?;
        if !["conf", "db"].iter().all(|f| source.join(f).is_file()) {
            return Err(fault(source, "not a directory with sled's files conf and db"));
        }
        let db = open(source).map_err(|error| fault(source, error))?;
        if !db.was_recovered() {
            // sled takes a file that it cannot read for an empty one.
            return Err(fault(source, "sled found nothing in it to recover; it may be damaged"));
        }
        let mut txn = self.write()?;
        let mut records = 0;
        for name in db.tree_names() {
            let tree = db.open_tree(&name).map_err(|error| fault(source, error))?;
            let writer = txn.open_tree(match &*name {
                SLED_DEFAULT_TREE => b"",
                b"" => {
                    return Err(fault(
                        source,
                        "a tree's name is empty, as only the default's may be",
                    ));
                }
                name => name,
            })?;
            records += import_tree(source, &tree, writer, version)?;
        }
        txn.commit()?;
        close(db, source);
        Ok(records)
    }

    /// Copies every tree, as of the latest commit, to a new sled 0.34 database in the directory
    /// `dest`. Returns the number of records written. Versions and tombstones are left behind.
    ///
    /// `dest` must not exist, and appears only once it is whole.
    pub fn export_sled(&self, dest: impl AsRef<Path>) -> Result<u64> {
        let dest = dest.as_ref();
        let _span = tracing::info_span!("export_sled", path = ?self.path(), ?dest).entered();
        let failed = |error| fault(dest, error);
        let draft = rangekv_tree::Draft::of_new(dest).map_err(Error::io("create", dest))?;
        let db = open(&draft.path()).map_err(failed)?;
        let snapshot = self.snapshot()?;
        let mut records = 0;
        for name in snapshot.tree_names()? {
            let tree = db.open_tree(match &*name {
                b"" => SLED_DEFAULT_TREE,
                SLED_DEFAULT_TREE => {
                    return Err(fault(dest, "sled reserves the tree name __sled__default"));
                }
                name => name,
            });
            let tree = tree.map_err(failed)?;
            for entry in snapshot.open_tree(&name)?.iter() {
                let (key, value) = entry?;
                tree.insert(&*key, &*value).map_err(failed)?;
                records += 1;
            }
        }
        db.flush().map_err(failed)?;
        close(db, &draft.path());
        // On Linux, sled's flush syncs neither the files' metadata nor the drive's cache.
        sync_directory_tree(&draft.path())?;
        draft.publish_new().map_err(Error::io("create", dest))?;
        Ok(records)
    }
}

fn import_tree(
    source: &Path,
    tree: &sled::Tree,
    writer: &mut Writer,
    version: Option<Version>,
) -> Result<u64> {
    // Makes the tree exist even if it is empty.
    writer.set_policy(writer.tree().policy.clone())?;
    let mut records = 0;
    for entry in tree {
        let (key, value) = entry.map_err(|error| fault(source, error))?;
        let written = match version {
            Some(version) => writer.insert_at(&key, value, version).map(drop),
            None => writer.insert(&key, value),
        };
        if let Err(Error::Storage(error @ StorageError::TooLarge { .. })) = written {
            let (tree, start) = (quoted(&tree.name()), quoted(&key[..key.len().min(40)]));
            let detail = format!("in tree {tree}, at the key that starts {start}: {error}");
            return Err(fault(source, detail));
        }
        written?;
        records += 1;
    }
    Ok(records)
}

fn open(path: &Path) -> sled::Result<sled::Db> {
    sled::Config::new().path(path).cache_capacity(SLED_CACHE_BYTES).open()
}

/// Drops the database and waits, for a while at most, until sled's background threads have let go
/// of it. Until they do they may write, and opening it again fails.
fn close(db: sled::Db, path: &Path) {
    drop(db);
    let Ok(file) = fs::File::open(path.join("db")) else { return };
    let deadline = Instant::now() + SLED_CLOSE_WAIT;
    while matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) && Instant::now() < deadline
    {
        std::thread::sleep(Duration::from_millis(2));
    }
    // Closing the file would not be enough while another thread is starting a child process.
    let _ = file.unlock();
}

fn sync_directory_tree(path: &Path) -> Result<()> {
    let synced = if path.is_dir() {
        for child in fs::read_dir(path).map_err(Error::io("list", path))? {
            sync_directory_tree(&child.map_err(Error::io("list", path))?.path())?;
        }
        rangekv_tree::sync_directory(path)
    } else {
        // Windows syncs only what is open for writing.
        fs::File::options().write(true).open(path).and_then(|file| file.sync_all())
    };
    synced.map_err(Error::io("sync", path))
}

fn fault(path: &Path, detail: impl Display) -> Error {
    Error::Sled { path: path.to_owned(), detail: detail.to_string() }
}
