//! Memory follows the cache's size and not the store's. It is measured in a process of its own.

#![cfg(target_os = "linux")] // The figures come from /proc.

use std::path::Path;

use rangekv::{Options, Store, Version};

use crate::child::{self, Child};
use crate::support::key;

const CACHE_BYTES: u64 = 4 << 20;
const RECORDS: u32 = 110_000;

fn peak_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

fn open(path: &Path) -> Store {
    Options::new().cache_bytes(CACHE_BYTES as usize).open(path).unwrap()
}

fn scan_and_sync(directory: &Path) {
    let at_start = peak_bytes();
    let store = open(&directory.join("store.rkv"));
    assert_eq!(store.iter().map(Result::unwrap).count(), RECORDS as usize);
    child::say(peak_bytes() - at_start);

    let peer = open(&directory.join("peer.rkv"));
    store.reconcile(&peer).unwrap();
    assert_eq!(peer.fingerprint(..).unwrap(), store.fingerprint(..).unwrap());
    child::say(peak_bytes() - at_start);
}

#[test]
fn scanning_and_syncing_a_store_twenty_times_the_cache_stays_near_the_cache() {
    const TEST: &str =
        "memory::scanning_and_syncing_a_store_twenty_times_the_cache_stays_near_the_cache";
    if let Some((_, directory)) = child::role() {
        return scan_and_sync(&directory);
    }
    let directory = tempfile::tempdir().unwrap();
    let store = open(&directory.path().join("store.rkv"));
    let mut txn = store.write().unwrap();
    for number in 0..RECORDS {
        txn.insert_at(key(number), [number as u8; 750], Version::from_micros(1)).unwrap();
    }
    txn.commit().unwrap();
    assert!(store.file_bytes().unwrap() >= 20 * CACHE_BYTES);

    let peaks = Child::start(TEST, "measured", directory.path()).finish();
    println!("peak bytes after the scan and after the sync: {peaks:?}");
    assert!(peaks[0] <= CACHE_BYTES * 3 / 2, "{peaks:?}");
    // Both sides of the sync are in that process. Each has a cache, and frames and a batch in flight.
    assert!(peaks[1] <= 2 * (CACHE_BYTES + (8 << 20)), "{peaks:?}");
}

#[test]
fn clearing_and_evicting_keys_of_ten_times_the_cache_stays_near_the_cache() {
    const TEST: &str =
        "memory::clearing_and_evicting_keys_of_ten_times_the_cache_stays_near_the_cache";
    if let Some((_, path)) = child::role() {
        let (at_start, store) = (peak_bytes(), open(&path));
        store.clear().unwrap();
        store.evict(..).unwrap();
        assert_eq!(store.records(..).count(), 0);
        return child::say(peak_bytes() - at_start);
    }
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.rkv");
    let mut txn = open(&path).write().unwrap();
    for number in 0..10 * CACHE_BYTES as u32 / 1_000 {
        txn.insert([key(number), vec![0; 1_000]].concat(), "").unwrap();
    }
    txn.commit().unwrap();
    let peaks = Child::start(TEST, "measured", &path).finish();
    assert!(peaks[0] <= 3 * CACHE_BYTES, "{peaks:?}");
}
