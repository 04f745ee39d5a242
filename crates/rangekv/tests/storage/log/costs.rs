//! What small commits write, and what others must read for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use fastrand::Rng;
use rangekv::{Durability, Store};
use rangekv_tree::PAGE_BYTES;

use super::{killed, logged_value, logging_store};
use crate::sim::SimDisk;
use crate::support::{STORE, all_records, key, value};

fn bytes_written(disk: &SimDisk, work: impl FnOnce()) -> u64 {
    let before = disk.bytes_written();
    work();
    disk.bytes_written() - before
}

#[test]
fn a_small_commit_writes_less_than_a_page_with_its_share_of_the_checkpoints() {
    let (disk, store) = logging_store(20_000, Durability::Durable);
    let mut rng = Rng::with_seed(0);
    let mut insert =
        |count| (0..count).for_each(|_| store.insert(key(rng.u32(..20_000)), value(0)).unwrap());
    insert(3_000);
    let (size, bytes) = (store.file_bytes().unwrap(), bytes_written(&disk, || insert(20_000)));
    assert!(bytes / 20_000 < PAGE_BYTES as u64 / 2, "{} bytes each", bytes / 20_000);
    assert!(store.file_bytes().unwrap() < size * 3 / 2, "the log is bounded");
}

#[test]
fn deferred_commits_to_a_small_store_take_one_sync_after_a_flush_and_then_none() {
    let (disk, store) = logging_store(2_000, Durability::Deferred);
    let syncs = Arc::new(AtomicU32::new(0));
    let counted = Arc::clone(&syncs);
    disk.after_each_sync(move || _ = counted.fetch_add(1, Relaxed));
    for expected in [0, 1] {
        (0..5_000).for_each(|number| store.insert(key(number % 2_000), value(number)).unwrap());
        assert_eq!(syncs.load(Relaxed), expected);
        store.flush().unwrap();
        syncs.store(0, Relaxed);
    }
}

#[test]
fn a_sync_after_each_write_folds_nothing() {
    let (disk, store) = logging_store(20_000, Durability::Durable);
    let peer = Store::temporary().unwrap();
    store.reconcile(&peer).unwrap();
    (0..2_000).for_each(|number| store.insert(key(number * 10), logged_value(number)).unwrap());
    store.reconcile(&peer).unwrap();
    let bytes = bytes_written(&disk, || {
        for number in 0..50 {
            store.insert(key(number * 7), "ours").unwrap();
            peer.insert(key(number * 7 + 1), "theirs").unwrap();
            let report = store.reconcile(&peer).unwrap();
            assert_eq!((report.sent, report.received), (1, 1));
        }
    });
    assert!(bytes < 50 * PAGE_BYTES as u64, "{bytes}");
    assert!(all_records(&store).unwrap() == all_records(&peer).unwrap());
}

#[test]
fn the_last_writer_to_close_leaves_nothing_to_replay() {
    let (disk, store) = logging_store(50_000, Durability::Deferred);
    let other = disk.another_process().options().open(STORE).unwrap();
    (0..3_000).for_each(|number| store.insert(key(number * 5), logged_value(number)).unwrap());
    let (expected, replayed) = (all_records(&store).unwrap(), || {
        let disk = killed(&disk);
        disk.make_read_only();
        let store = disk.options().open(STORE).unwrap();
        (disk.bytes_read(), all_records(&store).unwrap())
    });
    drop(store);
    assert!(matches!(replayed(), (300_000.., found) if found == expected));
    drop(other);
    assert!(matches!(replayed(), (..150_000, found) if found == expected));
}

/// The power is cut now and then, which leaves digests of records that were lost.
#[test]
fn a_new_process_gets_a_key_without_replaying_the_log() {
    let (mut disk, mut store) = logging_store(100_000, Durability::Deferred);
    let (mut rng, mut written, mut reads) = (Rng::with_seed(0), BTreeMap::new(), Vec::new());
    for round in 0..70_000 {
        let number = rng.u32(..30_000);
        match rng.u16(..2_000) {
            0 => store.insert(key(number), vec![round as u8; 20_000]),
            1..200 => store.remove(key(number)),
            _ => store.insert(key(number), logged_value(round)),
        }
        .unwrap();
        written.insert(round % 5_000, number);
        if round % 17_000 == 16_999 {
            disk = SimDisk::holding(disk.media().after_power_cut(&mut rng));
            store = disk.options().durability(Durability::Deferred).open(STORE).unwrap();
        }
        if round % 80 == 0 {
            let key = key(written.get(&rng.u32(..6_000)).copied().unwrap_or(number));
            let (expected, before) = (store.get(&key).unwrap(), disk.bytes_read());
            let reader = disk.another_process().options().read_only(true).open(STORE).unwrap();
            assert_eq!(reader.open_tree("").unwrap().get(&key).unwrap(), expected, "{round}");
            let for_get = disk.bytes_read() - before;
            assert_eq!(reader.len().unwrap(), store.len().unwrap());
            reads.push((for_get, disk.bytes_read() - before - for_get));
        }
    }
    reads.retain(|(_, for_replay)| *for_replay > 1_500_000);
    let (for_gets, for_replays) = reads.iter().fold((0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    assert!(reads.len() > 100 && for_gets < for_replays / 4, "{for_gets} against {for_replays}");
}

#[test]
fn a_reader_that_was_idle_gets_a_key_without_catching_up() {
    let (disk, store) = logging_store(100_000, Durability::Deferred);
    (0..10_000).for_each(|number| store.insert(key(number), "the ring grows").unwrap());
    let reader = disk.another_process().options().read_only(true).open(STORE).unwrap();
    assert_eq!(reader.len().unwrap(), 100_000);
    let mut for_gets = Vec::new();
    for round in 0..12 {
        let numbers = 3_000 * round..3_000 * (round + 1);
        numbers.clone().for_each(|it| store.insert(key(it), logged_value(it)).unwrap());
        let before = disk.bytes_read();
        assert_eq!(reader.get(key(numbers.start)).unwrap().unwrap(), logged_value(numbers.start));
        for_gets.push(disk.bytes_read() - before);
    }
    let before = disk.bytes_read();
    assert_eq!(reader.len().unwrap(), 100_000);
    let for_replay = disk.bytes_read() - before;
    assert!(all_records(&reader).unwrap() == all_records(&store).unwrap());
    assert!(for_gets.iter().all(|bytes| *bytes < for_replay / 4), "{for_gets:?}, {for_replay}");
}

/// The simulated disk has no mapping, as on most systems but Linux.
#[test]
fn a_warm_get_reads_the_marks_once() {
    let (disk, store) = logging_store(100, Durability::Durable);
    store.get(key(7)).unwrap();
    let before = disk.calls();
    assert_eq!(*store.get(key(7)).unwrap().unwrap(), *value(7));
    assert_eq!(disk.calls() - before, 1);
}
