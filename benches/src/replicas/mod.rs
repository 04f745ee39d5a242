//! Stores for the sync benchmarks, and what their syncs are measured with. A record's version
//! follows from its key, so that stores built separately agree on the records that they share.

pub mod drift;
pub mod negentropy;
pub mod relay;

use std::fs::{self, File};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rangekv::{Store, Version};
use tempfile::TempDir;

use crate::data::Shape;

const RECORDS_PER_CHUNK: u64 = 65_536;

/// A time in the first day of 2025.
pub fn version_of(key: &[u8]) -> Version {
    let random = key.last_chunk().copied().map_or(0, u64::from_le_bytes);
    Version::from_micros(1_735_689_600_000_000 + random % 86_400_000_000)
}

/// Writes the standard records with these indices in one commit, without holding them all in memory.
pub fn fill(store: &Store, indices: Range<u64>) -> Result<()> {
    let mut transaction = store.write()?;
    for start in indices.clone().step_by(RECORDS_PER_CHUNK as usize) {
        for (key, value) in
            Shape::STANDARD.records(start..indices.end.min(start + RECORDS_PER_CHUNK)).iter()
        {
            transaction.insert_at(key, value, version_of(key))?;
        }
    }
    transaction.commit()?;
    Ok(())
}

pub fn check_equal(a: &Store, b: &Store, records: u64) -> Result<()> {
    ensure!(a.len()? == records && b.len()? == records, "a replica lacks records after the sync");
    ensure!(a.fingerprint(..)? == b.fingerprint(..)?, "the replicas differ after the sync");
    Ok(())
}

/// The run's directory, in which each large store is built only once.
pub struct Workshop {
    dir: TempDir,
}

impl Workshop {
    pub fn create(parent: &Path) -> Result<Workshop> {
        fs::create_dir_all(parent)?;
        Ok(Workshop { dir: tempfile::Builder::new().prefix("rangekv-bench-").tempdir_in(parent)? })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// A store that does not exist yet.
    pub fn empty(&self) -> Result<StoreFile> {
        Ok(StoreFile(tempfile::tempdir_in(self.path())?))
    }

    /// A store of the first `records` standard records.
    pub fn full(&self, records: u64) -> Result<StoreFile> {
        self.copy_of(&format!("full-{records}.rkv"), |store| fill(store, 0..records))
    }

    /// The same records on other pages, as in a replica with a history of its own. A diff of two
    /// copies of one file is easier: each side's splits fall on the other's page boundaries too.
    pub fn repacked(&self, records: u64) -> Result<StoreFile> {
        self.copy_of(&format!("repacked-{records}.rkv"), |store| {
            fill(store, 0..records)?;
            Ok(store.compact()?)
        })
    }

    /// The same without every second record in key order.
    pub fn half(&self, records: u64) -> Result<StoreFile> {
        self.copy_of(&format!("half-{records}.rkv"), |store| {
            let full = self.full(records)?;
            let mut transaction = store.write()?;
            for record in full.open()?.snapshot()?.iter().step_by(2) {
                let (key, value) = record?;
                transaction.insert_at(&key, value, version_of(&key))?;
            }
            transaction.commit()?;
            Ok(())
        })
    }

    fn copy_of(&self, name: &str, build: impl FnOnce(&Store) -> Result<()>) -> Result<StoreFile> {
        let original = self.path().join(name);
        if !original.exists() {
            build(&Store::open(&original)?)?;
        }
        let copy = self.empty()?;
        fs::copy(original, copy.path())?;
        // Otherwise the first timed commit would pay for writing the copy out.
        File::open(copy.path())?.sync_all()?;
        Ok(copy)
    }
}

/// A store's file, removed when this is dropped.
pub struct StoreFile(TempDir);

impl StoreFile {
    pub fn path(&self) -> PathBuf {
        self.0.path().join("store.rkv")
    }

    pub fn open(&self) -> Result<Store> {
        Ok(Store::open(self.path())?)
    }
}
