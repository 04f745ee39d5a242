//! What opening a store needs, and what it costs.

use std::time::Duration;

use fastrand::Rng;
use rangekv::{Direction, Error, Options, StorageError, Store, SyncOptions};
use rangekv_tree::PAGE_BYTES;

use crate::sim::{Call, Fault, Media, SimDisk};
use crate::support::{STORE, assert_sound, key, loaded_disk, value};

/// The media after a writer was killed with a commit of ten records written, but not synced.
fn killed_in_mid_commit(records: u32) -> Media {
    let disk = SimDisk::default();
    let store = disk.options().open(STORE).unwrap();
    let mut txn = store.write().unwrap();
    (0..records).for_each(|number| txn.insert(number.to_be_bytes(), "").unwrap());
    txn.commit().unwrap();
    store.insert("settled", "").unwrap();
    let killed_at = |calls| {
        let disk = SimDisk::holding(disk.media());
        let store = disk.options().open(STORE).unwrap();
        let mut txn = store.write().unwrap();
        (0..10).for_each(|tenth| txn.insert((records / 10 * tenth).to_be_bytes(), "new").unwrap());
        disk.plan(Fault::Kill, calls, Rng::with_seed(0));
        txn.commit().expect_err("the commit made no sync");
        (disk.heal() == Some(Call::Sync)).then(|| disk.media())
    };
    (0..).find_map(killed_at).unwrap()
}

#[test]
fn opening_after_a_kill_reads_about_as_much_at_any_size() {
    let [small, large] = [100_000, 1_000_000].map(|records| {
        let disk = SimDisk::holding(killed_in_mid_commit(records));
        let store = disk.options().open(STORE).unwrap();
        let pages = disk.bytes_read() / PAGE_BYTES as u64;
        assert_eq!(store.len().unwrap(), u64::from(records) + 1);
        pages
    });
    println!("opening read {small} pages at 100,000 records and {large} at 1,000,000");
    // The larger tree has one more level above each of the ten leaves.
    assert!(large <= small + 2 * 10 && large < 100);
}

#[test]
fn dropping_and_reopening_a_thousand_times_leaves_no_stale_lock() {
    let directory = tempfile::tempdir().unwrap();
    let options = Options::new().lock_timeout(Duration::ZERO).cache_bytes(1 << 20);
    for round in 0..1_000 {
        let store = options.open(directory.path().join(STORE)).unwrap();
        let snapshot = store.snapshot().unwrap();
        assert_eq!(snapshot.len(), u64::from(round));
        store.insert(key(round), "").unwrap();
        let _unfinished = store.write().unwrap();
    }
    let store = options.open(directory.path().join(STORE)).unwrap();
    assert!(store.file_bytes().unwrap() < 100 * PAGE_BYTES as u64, "old snapshots still pin pages");
}

fn assert_only_reads(store: &Store) {
    assert!(store.is_read_only());
    assert_sound(store);
    for error in [store.insert("key", "value").unwrap_err(), store.compact().unwrap_err()] {
        assert!(matches!(error, Error::Storage(StorageError::ReadOnly { .. })), "{error}");
    }
}

#[test]
fn a_store_on_read_only_media_opens_for_reading() {
    let disk = loaded_disk(100);
    disk.make_read_only();
    let store = disk.options().open(STORE).unwrap();
    assert_only_reads(&store);
    assert_eq!(*store.get(key(5)).unwrap().unwrap(), *value(5));

    let peer = Store::temporary().unwrap();
    peer.reconcile_with(&store, &SyncOptions::new().direction(Direction::Pull)).unwrap();
    assert_eq!(peer.fingerprint(..).unwrap(), store.fingerprint(..).unwrap());
}

#[test]
fn a_read_only_handle_leaves_a_crashed_store_as_it_is() {
    let disk = SimDisk::holding(killed_in_mid_commit(1_000));
    let before = disk.contents(STORE);
    assert_only_reads(&disk.options().read_only(true).open(STORE).unwrap());
    assert!(disk.contents(STORE) == before);
}

#[test]
fn a_power_cut_while_an_empty_file_is_filled_leaves_one_that_opens() {
    let disk = SimDisk::with_file(STORE, b"");
    let (_store, moments) = disk.record(|| disk.options().open(STORE).unwrap());
    assert!(moments.len() >= 6, "it writes and syncs three times");
    for (media, seed) in moments.iter().flat_map(|media| (0..40).map(move |seed| (media, seed))) {
        let disk = SimDisk::holding(media.after_power_cut(&mut Rng::with_seed(seed)));
        let store = disk.options().open(STORE).unwrap();
        store.insert("key", "value").unwrap();
        assert_sound(&store);
    }
}
