//! What a transaction writes, and how far it grows the file, follow what it finally changes.

use fastrand::Rng;
use rangekv::{Store, Transaction};

use crate::sim::SimDisk;
use crate::support::{STORE, assert_sound, key, loaded_disk, value};

/// A cache that leaves a transaction the least memory, 256 KiB.
const SMALL: usize = 1 << 20;

/// The bytes that the transaction wrote, and by which it grew the file.
fn cost(disk: &SimDisk, cache_bytes: usize, work: impl FnOnce(&mut Transaction)) -> (u64, u64) {
    let store: Store = disk.options().cache_bytes(cache_bytes).open(STORE).unwrap();
    let (written, size) = (disk.bytes_written(), store.file_bytes().unwrap());
    let mut txn = store.write().unwrap();
    work(&mut txn);
    txn.commit().unwrap();
    assert_sound(&store);
    (disk.bytes_written() - written, store.file_bytes().unwrap() - size)
}

#[test]
fn a_value_that_is_overwritten_many_times_takes_the_room_of_a_few() {
    let overwrite = |txn: &mut Transaction| {
        (0..100).for_each(|round| txn.insert("key", vec![round; 1 << 20]).unwrap());
        assert!(txn.get("key").unwrap().unwrap() == vec![99; 1 << 20]);
    };
    let (written, grown) = cost(&SimDisk::default(), 64 << 20, overwrite);
    assert!(written < 2 << 20 && grown < 2 << 20, "{written} written, {grown} grown");
    let (_, grown) = cost(&SimDisk::default(), SMALL, overwrite);
    assert!(grown < 4 << 20, "{grown} grown");
}

#[test]
fn draining_a_tree_from_either_end_writes_each_leaf_about_once() {
    type Take = fn(&mut Transaction) -> Option<(rangekv::Bytes, rangekv::Bytes)>;
    let ways: [Take; 3] = [
        |txn| txn.iter().next().transpose().unwrap(),
        |txn| txn.iter().next_back().transpose().unwrap(),
        |txn| txn.view().unwrap().first().unwrap(),
    ];
    for take in ways {
        let (disk, mut taken) = (loaded_disk(3_000), 0);
        let (written, _) = cost(&disk, SMALL, |txn| {
            while let Some((key, _)) = take(txn) {
                txn.remove(key).unwrap();
                taken += 1;
            }
        });
        assert!(taken == 3_000 && written < 500_000, "{taken} taken, {written} written");
    }
}

#[test]
fn a_load_beyond_memory_writes_as_much_with_reads_as_without() {
    const COUNT: u32 = 12_000;
    let mut numbers: Vec<u32> = (0..COUNT).collect();
    Rng::with_seed(1).shuffle(&mut numbers);
    let load = |reading: bool| {
        cost(&SimDisk::default(), SMALL, |txn| {
            for (index, &number) in numbers.iter().enumerate() {
                assert!(!(reading && txn.contains_key(key(number)).unwrap()));
                txn.insert(key(number), value(number)).unwrap();
                let earlier = numbers[index / 2];
                if reading && index % 50 == 0 {
                    assert_eq!(txn.get(key(earlier)).unwrap().unwrap(), value(earlier));
                    let first = txn.range(key(earlier)..).next().unwrap().unwrap();
                    assert_eq!(first.1, value(earlier));
                }
            }
        })
    };
    let (plain, reading) = (load(false), load(true));
    assert!(reading.0 < plain.0 * 5 / 4 && reading.1 < plain.1 * 5 / 4, "{plain:?}, {reading:?}");
    assert!(plain.0 < plain.1 * 5 / 2, "{plain:?}");
}

#[test]
fn rewriting_more_than_fits_in_memory_reuses_what_was_spilled() {
    for (count, value_bytes) in [(600, 1_000), (12, 50_000)] {
        let (written, grown) = cost(&SimDisk::default(), SMALL, |txn| {
            for round in 0..30 {
                (0..count).for_each(|at| txn.insert(key(at), vec![round; value_bytes]).unwrap());
            }
        });
        assert!(written < 2 * 30 * 600_000 && grown < 6 * 600_000, "{written}, {grown}");
    }
}

#[test]
fn views_that_outgrow_memory_find_their_pages_with_no_cache() {
    let mut rng = Rng::with_seed(1);
    cost(&loaded_disk(4_000), 0, |txn| {
        for round in 0..100 {
            for _ in 0..rng.usize(1..60) {
                txn.insert(key(rng.u32(..4_000)), value(round)).unwrap();
            }
            assert_eq!(txn.view().unwrap().len(), 4_000);
        }
    });
}

#[test]
fn asking_whether_a_key_exists_reads_no_value() {
    let disk = SimDisk::default();
    disk.options().open(STORE).unwrap().insert("old", vec![1; 1 << 20]).unwrap();
    cost(&disk, SMALL, |txn| {
        txn.insert("new", vec![1; 1 << 20]).unwrap();
        let read = disk.bytes_read();
        assert!(txn.contains_key("old").unwrap() && txn.contains_key("new").unwrap());
        assert_eq!(txn.iter().keys().count(), 2);
        assert!(disk.bytes_read() - read <= 8192);
    });
}
