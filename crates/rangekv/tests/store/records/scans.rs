//! What scans read, and how they fail. The model test holds their results to a map's.

use rangekv::{Error, StorageError, Store};
use rangekv_tree::{Disk, OsDisk};

use crate::support::*;

#[test]
fn a_scan_passes_a_long_run_of_tombstones_without_reading_it() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let store = Store::open(&path).unwrap();
    let mut txn = store.write().unwrap();
    for number in 0..30_000 {
        match number % 10_000 {
            5000 => txn.insert(key(number), "").unwrap(),
            _ => txn.remove(key(number)).unwrap(),
        }
    }
    txn.commit().unwrap();

    let store = Store::open(&path).unwrap();
    let mut live = [5000, 15_000, 25_000].map(|number| key(number).into_bytes());
    assert!(store.iter().keys().map(|key| key.unwrap().to_vec()).eq(live.clone()));
    live.reverse();
    assert!(store.iter().keys().rev().map(|key| key.unwrap().to_vec()).eq(live));
    let skipping = store.pages_read();
    assert_eq!(store.records(..).count(), 30_000);
    assert!(skipping * 5 < store.pages_read(), "{skipping} pages");
}

#[test]
fn a_scan_ends_with_one_error_at_a_damaged_value_that_a_scan_of_keys_never_reads() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let store = Store::open(&path).unwrap();
    store.insert("b", [0xab; 50_000]).unwrap();
    store.insert("a", "").unwrap();
    store.insert("c", "").unwrap();
    drop(store);
    let bytes = std::fs::read(&path).unwrap();
    let value = bytes.windows(64).position(|run| run == [0xab; 64]).unwrap();
    OsDisk.open(&path, true).unwrap().write_at(&[0], value as u64).unwrap();

    let store = Store::open(&path).unwrap();
    assert_eq!(store.iter().keys().map(Result::unwrap).count(), 3);
    let values: Vec<_> = store.iter().values().collect();
    assert!(matches!(values[..], [Ok(_), Err(Error::Storage(StorageError::Corrupt { .. }))]));
}

#[test]
fn every_form_of_range_has_its_usual_meaning() {
    let store = quick().temporary().unwrap();
    for key in ["a", "b", "b\0", "c"] {
        store.insert(key, "").unwrap();
    }
    assert_eq!(store.count(..).unwrap(), 4);
    assert_eq!(store.count("b"..).unwrap(), 3);
    assert_eq!(store.count(.."b").unwrap(), 1);
    assert_eq!(store.count(..="b").unwrap(), 2);
    assert_eq!(store.count(b"a"..b"c").unwrap(), 3);
    assert_eq!(store.count(vec![b'a']..=vec![b'c']).unwrap(), 4);
    assert_eq!(store.count(rangekv::Prefix("b")).unwrap(), 2);
    assert_eq!(store.count("c".."a").unwrap(), 0);
}
