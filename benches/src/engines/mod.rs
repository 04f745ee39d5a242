//! The stores under test, behind one interface.
//!
//! Every commit is atomic, and has been through `fsync` or `fdatasync` when it returns, until
//! [`Engine::defer_syncs`]. Keys and values are byte strings of any length in every engine.

mod canopy;
mod fjall;
mod lmdb;
mod rangekv;
mod redb;
mod sled;
mod sqlite;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tempfile::TempDir;

use crate::data::{Digest, Keys, Pair, Records, Shape, invert};
use crate::measure::timed;

/// The cache of a peer that has one, unless the workload sets it: more than any workload needs.
const AMPLE_CACHE_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Product {
    Rangekv,
    Lmdb,
    Redb,
    Sled,
    Fjall,
    Canopydb,
    Sqlite,
    Negentropy,
    Rsync,
}

impl Product {
    pub const STORES: [Product; 7] = [
        Product::Rangekv,
        Product::Lmdb,
        Product::Redb,
        Product::Sled,
        Product::Fjall,
        Product::Canopydb,
        Product::Sqlite,
    ];

    /// Whether it puts off the work of some hundred thousand writes, so that a short sample misses it.
    pub fn has_a_long_log(self) -> bool {
        matches!(self, Product::Rangekv | Product::Fjall | Product::Canopydb)
    }

    pub fn title(self) -> &'static str {
        match self {
            Product::Rangekv => "rangekv",
            Product::Lmdb => "LMDB",
            Product::Redb => "redb",
            Product::Sled => "sled",
            Product::Fjall => "fjall",
            Product::Canopydb => "canopydb",
            Product::Sqlite => "SQLite",
            Product::Negentropy => "Negentropy",
            Product::Rsync => "rsync",
        }
    }
}

/// What an engine may be tuned to.
#[derive(Clone, Copy)]
pub struct Tuning {
    pub shape: Shape,
    pub cache_bytes: Option<usize>,
}

/// Whether the caller sorts records before loading them. The sort is part of the time.
#[derive(Clone, Copy)]
pub enum Order {
    AsGiven,
    SortedFirst,
}

/// The loops are inside the methods, so that no engine pays a virtual call for each record.
pub trait Engine: Send + Sync {
    /// Writes `records` in one durable commit.
    fn commit(&self, records: &[Pair]) -> Result<()>;

    /// The same for records in key order and an empty store, which some engines have a faster way for.
    fn load_sorted(&self, records: &[Pair]) -> Result<()> {
        self.commit(records)
    }

    /// Looks up each record's key in one snapshot.
    fn get(&self, records: &Records) -> Result<Digest>;

    /// Reads all records in key order.
    fn scan(&self) -> Result<Digest>;

    /// Reads each record's key and writes its value back inverted, all in one commit. Returns the
    /// digest of what it read.
    fn rewrite(&self, records: &Records) -> Result<Digest>;

    /// The handle of one of several threads, which are numbered from 0.
    fn caller(&self, thread: usize) -> Result<Box<dyn Caller + '_>>;

    /// From here on, commits return without a sync. The caches may be emptied.
    fn defer_syncs(&mut self, tuning: Tuning) -> Result<()>;

    /// Finishes background work and deferred syncs, which would otherwise run during another
    /// engine's turn.
    fn settle(&self) -> Result<()>;

    /// Shrinks the files as far as the engine can, and returns their size.
    fn compact(&mut self, dir: &Path) -> Result<u64>;
}

/// The calls of an application's thread. Each is a transaction of its own, and sees every commit
/// that returned before it. What a call reads goes into `found`.
pub trait Caller {
    fn get(&mut self, key: &[u8], found: &mut Digest) -> Result<()>;

    /// Reads up to `limit` records, starting at the key `from`.
    fn range(&mut self, from: &[u8], limit: usize, found: &mut Digest) -> Result<()>;

    fn insert(&mut self, key: &[u8], value: &[u8]) -> Result<()>;
}

/// An engine in a directory of its own, which goes when it does.
pub struct Instance {
    pub engine: Box<dyn Engine>,
    dir: TempDir,
}

impl Instance {
    fn create(product: Product, parent: &Path, tuning: Tuning) -> Result<Instance> {
        let dir = tempfile::tempdir_in(parent)?;
        let path = dir.path();
        let engine: Box<dyn Engine> = match product {
            Product::Rangekv => Box::new(rangekv::open(path, tuning)?),
            Product::Lmdb => Box::new(lmdb::Env::open(path)?),
            Product::Redb => Box::new(redb::open(path, tuning)?),
            Product::Sled => Box::new(sled::open(path, tuning)?),
            Product::Fjall => Box::new(fjall::open(path, tuning)?),
            Product::Canopydb => Box::new(canopy::open(path, tuning)?),
            Product::Sqlite => Box::new(sqlite::open(path, tuning)?),
            Product::Negentropy | Product::Rsync => {
                anyhow::bail!("{} is not a store", product.title())
            }
        };
        Ok(Instance { engine, dir })
    }

    /// A new store that holds `records`, and the seconds that loading them took.
    pub fn load(
        product: Product,
        dir: &Path,
        tuning: Tuning,
        records: &Records,
        order: Order,
    ) -> Result<(Instance, f64)> {
        let store = Instance::create(product, dir, tuning)?;
        let pairs = records.pairs();
        let ((), seconds) = timed(|| match (tuning.shape.keys, order) {
            (Keys::Sequential, _) => store.engine.load_sorted(&pairs),
            (_, Order::SortedFirst) => store.engine.load_sorted(&records.sorted()),
            (_, Order::AsGiven) => store.engine.commit(&pairs),
        })?;
        store.engine.settle()?;
        store.check_holds(&tuning.shape.sample(1000, records.len() as u64, 0))?;
        Ok((store, seconds))
    }

    /// Writes `records` in durable commits of so many each, and gives the seconds of each commit.
    pub fn commit_in_batches(&self, records: &Records, each: u64) -> Result<Vec<f64>> {
        let pairs = records.pairs();
        let commit = |batch| Ok(timed(|| self.engine.commit(batch))?.1);
        let seconds = pairs.chunks(each as usize).map(commit).collect::<Result<_>>()?;
        self.engine.settle()?;
        self.check_holds(records).map(|()| seconds)
    }

    pub fn disk_bytes(&self) -> Result<u64> {
        disk_bytes(self.dir.path())
    }

    pub fn compact(&mut self) -> Result<u64> {
        self.engine.compact(self.dir.path())
    }

    /// Fails unless every one of `records` can be read back.
    pub fn check_holds(&self, records: &Records) -> Result<()> {
        ensure!(
            self.engine.get(records)? == Digest::of(records.iter()),
            "records are missing or wrong"
        );
        Ok(())
    }
}

/// The seconds for a get in a snapshot, over `probes`.
pub fn time_gets(engine: &dyn Engine, probes: &Records) -> Result<f64> {
    let (found, seconds) = timed(|| engine.get(probes))?;
    ensure!(found == Digest::of(probes.iter()), "the gets found other values than were written");
    Ok(seconds / probes.len() as f64)
}

/// The space that the files under `path` take. Holes do not count, since some engines grow their
/// files far ahead of their data.
pub fn disk_bytes(path: &Path) -> Result<u64> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_dir() {
        return Ok(metadata.len().min(metadata.blocks() * 512));
    }
    fs::read_dir(path)?.map(|entry| disk_bytes(&entry?.path())).sum()
}

/// The digest of the values that `get` finds for the keys of `records`.
#[inline]
fn look_up<V, E: Into<anyhow::Error>>(
    records: &Records,
    get: impl Fn(&[u8]) -> Result<Option<V>, E>,
    bytes: impl Fn(&V) -> &[u8],
) -> Result<Digest> {
    let mut digest = Digest::default();
    for (key, _) in records.iter() {
        if let Some(value) = get(key).map_err(Into::into)? {
            digest.add(key, bytes(&value));
        }
    }
    Ok(digest)
}

/// The digest of a scan.
#[inline]
fn read_all<K: AsRef<[u8]>, V: AsRef<[u8]>, E: Into<anyhow::Error>>(
    scan: impl Iterator<Item = Result<(K, V), E>>,
) -> Result<Digest> {
    let mut digest = Digest::default();
    read_into(scan, &mut digest).map(|()| digest)
}

#[inline]
fn read_into<K: AsRef<[u8]>, V: AsRef<[u8]>, E: Into<anyhow::Error>>(
    scan: impl Iterator<Item = Result<(K, V), E>>,
    found: &mut Digest,
) -> Result<()> {
    for record in scan {
        let (key, value) = record.map_err(Into::into)?;
        found.add(key.as_ref(), value.as_ref());
    }
    Ok(())
}

/// Adds what a get gave to `found`.
#[inline]
fn note(key: &[u8], value: Option<impl AsRef<[u8]>>, found: &mut Digest) {
    if let Some(value) = value {
        found.add(key, value.as_ref());
    }
}

/// Adds what a rewrite read to `found`, and gives the value to write back.
#[inline]
fn rewritten(key: &[u8], value: Option<impl AsRef<[u8]>>, found: &mut Digest) -> Result<Vec<u8>> {
    let value = value.context("a key to rewrite is missing")?;
    found.add(key, value.as_ref());
    Ok(invert(value.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checks_notice_one_skipped_record_in_any_engine() {
        let parent = tempfile::tempdir().unwrap();
        let tuning = Tuning { shape: Shape::STANDARD, cache_bytes: None };
        let [written, wanted] = [500, 501].map(|count| tuning.shape.records(0..count));
        for product in Product::STORES {
            let store = Instance::create(product, parent.path(), tuning).unwrap();
            store.engine.commit(&written.pairs()).unwrap();
            store.check_holds(&written).unwrap();
            assert!(store.check_holds(&wanted).is_err());
            let scanned = store.engine.scan().unwrap();
            assert_eq!(scanned, Digest::of(written.sorted()));
            assert_ne!(scanned, Digest::of(wanted.sorted()));
            assert_ne!(scanned, Digest::of(written.iter()), "the order counts");
        }
    }
}
