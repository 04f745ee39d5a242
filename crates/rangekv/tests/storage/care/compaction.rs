//! Compaction needs little room, lets other writers in, and can be interrupted any number of times.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use rangekv::{Error, StorageError, Store};

use crate::sim::{Fault, SimDisk};
use crate::support::{STORE, all_records, assert_sound, commit, key, loaded_disk, seeds};

fn backup_bytes(disk: &SimDisk, store: &Store) -> u64 {
    store.backup("copy").unwrap();
    let bytes = disk.contents("copy").len() as u64;
    disk.remove("copy");
    bytes
}

#[test]
fn any_mix_of_values_is_packed_about_as_tightly_as_a_backup_with_little_room() {
    for seed in seeds(6, 120) {
        let (mut rng, disk) = (Rng::with_seed(seed), SimDisk::default());
        let store = disk.options().open(STORE).unwrap();
        let sizes = [(1_000, 1_000), (800, 3_000), (200, 12_000), (8, 200_000), (4_000, 50)];
        let mut next = 0;
        for _ in 0..4 {
            let (count, bytes) = rng.choice(sizes).unwrap();
            let tree = store.open_tree(rng.choice(["", "other"]).unwrap()).unwrap();
            commit(&tree, next..next + count, Some(bytes)).unwrap();
            next += count;
        }
        for tree in ["", "other"].map(|name| store.open_tree(name).unwrap()) {
            commit(&tree, (0..next).filter(|_| rng.bool()), None).unwrap();
        }
        let (records, packed_bytes) = (all_records(&store).unwrap(), backup_bytes(&disk, &store));
        disk.leave_room(packed_bytes / 4);
        store.compact().unwrap();
        let bytes = store.file_bytes().unwrap();
        assert!(bytes < packed_bytes * 9 / 8 + 170_000, "seed {seed}: {bytes} for {packed_bytes}");
        assert!(all_records(&store).unwrap() == records);
        assert_sound(&store);
    }
}

#[test]
fn it_works_with_no_room_at_all() {
    let disk = loaded_disk(20_000);
    let store = disk.options().open(STORE).unwrap();
    let bytes = store.file_bytes().unwrap();
    disk.leave_room(0);
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < bytes * 19 / 20);
    assert_sound(&store);
}

#[test]
fn compactions_that_are_killed_or_meet_a_reader_do_not_pile_up() {
    let media = loaded_disk(10_000).media();
    let disk = SimDisk::holding(media.clone());
    let store = disk.options().open(STORE).unwrap();
    let (bytes, calls) = (store.file_bytes().unwrap(), disk.calls());
    store.compact().unwrap();
    let (packed_bytes, calls) = (store.file_bytes().unwrap(), disk.calls() - calls);

    let disk = SimDisk::holding(media);
    let open =
        || disk.another_process().options().lock_timeout(Duration::ZERO).open(STORE).unwrap();
    for share in [3, 5, 4, 6, 3, 5] {
        let store = open();
        disk.plan(Fault::Kill, calls * share / 10, Rng::with_seed(share));
        store.compact().unwrap_err();
        disk.heal();

        let (reader, snapshot) = (open(), Arc::new(Mutex::new(None)));
        let mut syncs = 0;
        disk.after_each_sync(move || {
            syncs += 1;
            if syncs == share {
                *snapshot.lock().unwrap() = Some(reader.snapshot().unwrap());
            }
        });
        let refused = open().compact();
        assert!(matches!(refused, Err(Error::Storage(StorageError::Busy { .. }))), "{refused:?}");
        disk.after_each_sync(|| {});
        assert!(disk.contents(STORE).len() as u64 <= bytes * 5 / 4);
    }
    let store = open();
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() <= packed_bytes + 8192);
    assert_sound(&store);
}

#[test]
fn another_process_commits_between_its_steps() {
    let disk = loaded_disk(20_000);
    let [store, other] = [(); 2].map(|()| disk.another_process().options().open(STORE).unwrap());
    // Each sync waits until the other process has asked for its turn.
    let (waiting, done) = (disk.clone(), Arc::new(AtomicBool::new(false)));
    let compactor = std::thread::current().id();
    disk.after_each_sync(move || {
        while std::thread::current().id() == compactor && waiting.exclusive_locks() < 2 {
            std::thread::yield_now();
        }
    });
    let commits = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let numbers = (0..).take_while(|_| !done.load(Relaxed));
            numbers.map(|number| other.insert(key(number % 20_000), "new").unwrap()).count()
        });
        let compacted = store.compact();
        done.store(true, Relaxed);
        compacted.map(|()| writer.join().unwrap()).unwrap()
    });
    disk.after_each_sync(|| {});
    assert!(commits >= 16, "{commits}");
    assert_eq!(store.get(key(15)).unwrap().unwrap(), "new");
    assert_sound(&store);
}
