//! Seeds, sample stores and assertions that the scenarios share.

use std::ops::Range;
use std::time::SystemTime;

use rangekv::{Damage, Error, Record, StorageError, Store, Tree, Version};

use crate::sim::SimDisk;

/// The name of the store on a simulated disk.
pub const STORE: &str = "store.rkv";

pub fn is_long_run() -> bool {
    std::env::var_os("RANGEKV_LONG").is_some_and(|value| value == "1")
}

pub fn replayed_seed() -> Option<u64> {
    let seed = std::env::var("RANGEKV_SEED").ok()?;
    Some(seed.parse().expect("RANGEKV_SEED is a number"))
}

pub fn seeds(quick: u64, long: u64) -> Range<u64> {
    match replayed_seed() {
        Some(seed) => seed..seed + 1,
        None if is_long_run() => 0..long,
        None => 0..quick,
    }
}

pub fn key(number: u32) -> Vec<u8> {
    format!("key/{number:08}").into_bytes()
}

/// A value that names its key, so that it can be found in the file.
pub fn value(number: u32) -> Vec<u8> {
    format!("value/{number:08}/").repeat(6).into_bytes()
}

/// Commits the sample records of these numbers. They have fixed versions.
pub fn load(store: &Store, numbers: impl IntoIterator<Item = u32>) {
    let mut txn = store.write().unwrap();
    for number in numbers {
        let version = Version::from_micros(1_000 + u64::from(number));
        txn.insert_at(key(number), value(number), version).unwrap();
    }
    txn.commit().unwrap();
}

/// Commits values of this size under the keys of these numbers, or deletes those.
pub fn commit(
    tree: &Tree,
    numbers: impl IntoIterator<Item = u32>,
    value_bytes: Option<usize>,
) -> rangekv::Result<()> {
    let mut txn = tree.write()?;
    for number in numbers {
        match value_bytes {
            Some(bytes) => txn.insert(key(number), vec![number as u8 | 1; bytes])?,
            None => txn.remove(key(number))?,
        }
    }
    txn.commit()
}

/// A disk with a closed store of `count` sample records, written in one commit.
pub fn loaded_disk(count: u32) -> SimDisk {
    let disk = SimDisk::default();
    load(&disk.options().open(STORE).unwrap(), 0..count);
    disk
}

/// The same, with the store under the first key.
pub fn encrypted_disk(count: u32) -> SimDisk {
    let disk = SimDisk::default().encrypted();
    load(&disk.options().open(STORE).unwrap(), 0..count);
    disk
}

/// One of each.
pub fn loaded_disks(count: u32) -> [SimDisk; 2] {
    [loaded_disk(count), encrypted_disk(count)]
}

/// Every record of every tree, with the tree's name.
pub fn all_records(store: &Store) -> rangekv::Result<Vec<(Vec<u8>, Record)>> {
    let snapshot = store.snapshot()?;
    let mut records = Vec::new();
    for name in snapshot.tree_names()? {
        for record in snapshot.open_tree(&name)?.records(..) {
            records.push((name.clone(), record?));
        }
    }
    Ok(records)
}

pub fn is_corrupt(error: &Error) -> bool {
    matches!(error, Error::Storage(StorageError::Corrupt { .. }))
}

/// Purges every tombstone, and returns how many there were.
pub fn purge(store: &Store) -> u64 {
    store.purge(SystemTime::now().into()).unwrap()
}

#[track_caller]
pub fn assert_sound(store: &Store) {
    let damage = store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
}

/// Whether `key` of the default tree lies in one of the damaged ranges.
pub fn covers(damage: &[Damage], key: &[u8]) -> bool {
    damage.iter().any(|range| {
        range.tree.as_deref() == Some(b"")
            && *range.from <= *key
            && range.to.as_deref().is_none_or(|to| key < to)
    })
}
