//! Freed pages are used again or given back, and the file may be larger than 4 GiB.

use std::time::SystemTime;

use fastrand::Rng;
use rangekv::{Durability, Store};

use crate::sim::SimDisk;
use crate::support::{STORE, all_records, assert_sound, key, load, loaded_disk, value};

#[test]
fn the_file_levels_off_under_thousands_of_overwrites() {
    for durability in [Durability::Durable, Durability::Deferred] {
        let store = loaded_disk(500).options().durability(durability).open(STORE).unwrap();
        let mut rng = Rng::with_seed(0);
        let mut peak_over_a_thousand_commits = || {
            let commit = |_| {
                let mut txn = store.write().unwrap();
                txn.insert(key(rng.u32(..490)), vec![1; rng.usize(..200)]).unwrap();
                txn.insert(key(rng.u32(490..500)), vec![1; rng.usize(..20_000)]).unwrap();
                txn.commit().unwrap();
                store.file_bytes().unwrap()
            };
            (0..1_000).map(commit).max().unwrap()
        };
        let peaks = [(); 4].map(|()| peak_over_a_thousand_commits());
        assert!(peaks[3] <= peaks[0] * 5 / 4 && peaks[3] < 1 << 20, "{durability:?}: {peaks:?}");
        assert_sound(&store);
    }
}

#[test]
fn pages_work_on_both_sides_of_four_gibibytes() {
    let disk = loaded_disk(100);
    let store = disk.options().open(STORE).unwrap();
    // Zeros take no room on the simulated disk.
    let filler = vec![0; 16 << 20];
    let mut fillers = 0;
    while store.file_bytes().unwrap() <= (1 << 32) + (32 << 20) {
        store.open_tree("filler").unwrap().insert(key(fillers), &filler).unwrap();
        fillers += 1;
    }
    load(&store, 100..5_000);
    store.insert("large", value(0).repeat(1_000)).unwrap();
    assert!(disk.holds_from(STORE, 1 << 32, &value(4_999)));

    let disk = SimDisk::holding(disk.media().after_power_cut(&mut Rng::with_seed(0)));
    let store = disk.options().open(STORE).unwrap();
    let assert_whole = || {
        let found = store.iter().map(|entry| entry.unwrap().1.to_vec());
        assert!(found.eq((0..5_000).map(value).chain([value(0).repeat(1_000)])));
    };
    assert_whole();
    let fill = store.open_tree("filler").unwrap();
    for number in [0, fillers - 1] {
        assert!(*fill.get(key(number)).unwrap().unwrap() == *filler, "an offset wrapped around");
    }

    (0..fillers).for_each(|number| fill.remove(key(number)).unwrap());
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < 2 << 20);
    assert_whole();
    assert_sound(&store);
}

/// Leaves `holes` free runs of one page, with a page in use between each two.
fn fragment(store: &Store, holes: u32) {
    let mut txn = store.write().unwrap();
    (0..2 * holes).for_each(|number| txn.insert(key(number), [0; 4_000]).unwrap());
    txn.commit().unwrap();
    let mut txn = store.write().unwrap();
    (0..holes).for_each(|number| txn.remove(key(2 * number)).unwrap());
    txn.commit().unwrap();
}

#[test]
fn large_values_find_room_in_a_fragmented_file_without_a_search() {
    const VALUE_BYTES: u64 = 10_000_000;
    let [few, many] = [10, 10_000].map(|holes| {
        let disk = SimDisk::default();
        let store = disk.options().open(STORE).unwrap();
        fragment(&store, holes);
        let (calls, bytes_read, file_bytes) =
            (disk.calls(), disk.bytes_read(), store.file_bytes().unwrap());
        for round in 0..10 {
            store.insert(key(round % 2), vec![0; VALUE_BYTES as usize]).unwrap();
        }
        assert!(
            store.file_bytes().unwrap() < file_bytes + 5 * VALUE_BYTES,
            "freed runs are not reused"
        );
        let cost = (disk.calls() - calls, disk.bytes_read() - bytes_read);
        assert_sound(&store);
        cost
    });
    assert!(many.0 <= 2 * few.0 && many.1 <= 2 * few.1, "calls and bytes read: {few:?}, {many:?}");
}

#[test]
fn compaction_gives_the_space_of_deleted_records_back() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(STORE);
    let store = Store::open(&path).unwrap();
    let other_handle = Store::open(&path).unwrap();
    load(&store, 0..20_000);
    let loaded_bytes = path.metadata().unwrap().len();
    let mut txn = store.write().unwrap();
    (0..20_000)
        .filter(|number| number % 10 > 0)
        .for_each(|number| txn.remove(key(number)).unwrap());
    txn.commit().unwrap();
    assert_eq!(store.purge(SystemTime::now().into()).unwrap(), 18_000);
    let records = all_records(&other_handle).unwrap();

    store.compact().unwrap();
    assert!(path.metadata().unwrap().len() < loaded_bytes / 7);
    assert!(all_records(&other_handle).unwrap() == records);
    assert_sound(&other_handle);
}
