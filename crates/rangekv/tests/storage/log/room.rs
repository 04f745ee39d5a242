//! The log on a full disk, and the room that its deletes hold on to.

use fastrand::Rng;
use rangekv::Durability;

use super::logging_store;
use crate::support::{STORE, assert_sound, key, purge, seeds, value};

#[test]
fn a_full_disk_allows_deleting_all_that_the_log_holds() {
    let (disk, store) = logging_store(20_000, Durability::Durable);
    let new_key = |number: u32| [key(number * 7 % 20_000), number.to_string().into()].concat();
    (0..2_000).for_each(|number| store.insert(new_key(number), value(number)).unwrap());
    disk.leave_room(0);
    let added = (2_000..).take_while(|&it| store.insert(new_key(it), value(it)).is_ok()).count();
    assert_eq!(store.len().unwrap(), 22_000 + added as u64);
    (0..2_000 + added as u32).rev().for_each(|number| store.remove(new_key(number)).unwrap());
    (0..10_000).for_each(|number| store.remove(key(number)).unwrap());
    store.compact().unwrap();
    store.insert("there is room again", "").unwrap();
    assert_eq!(store.len().unwrap(), 10_001);
    assert_sound(&store);
}

/// The log then holds far more than the reserve could take.
#[test]
fn compaction_gives_room_back_to_a_disk_that_the_log_has_filled() {
    for seed in seeds(8, 48) {
        let mut rng = Rng::with_seed(seed);
        let (count, len) = ([2_000, 30_000][seed as usize % 2], [100, 1_000, 3_000, 12_000]);
        let (len, before) = (len[seed as usize / 2 % 4], rng.choice([50, 1_000]).unwrap());
        let durability = rng.choice([Durability::Durable, Durability::Deferred]).unwrap();
        let (disk, store) = logging_store(count, durability);
        let mut insert = || {
            let key = [key(rng.u32(..count)), rng.u32(..).to_be_bytes().into()].concat();
            store.insert(key, vec![7; len])
        };
        (0..before).for_each(|_| insert().unwrap());
        disk.leave_room(0);
        while insert().is_ok() {}
        let full = disk.contents(STORE).len();
        store.compact().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let mut keys: Vec<_> = store.iter().keys().map(Result::unwrap).collect();
        rng.shuffle(&mut keys);
        let kept = keys.split_off(keys.len() / 2);
        keys.iter().for_each(|key| store.remove(key).unwrap());
        assert_eq!(purge(&store), keys.len() as u64);
        store.compact().unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let compacted = disk.contents(STORE).len();
        assert!(compacted < full / 4 * 3, "seed {seed}: {compacted} of {full}");
        store.insert("large", vec![1; full / 16]).unwrap();
        assert_eq!(store.len().unwrap(), kept.len() as u64 + 1);
        assert_sound(&store);
    }
}

/// A delete is short in the log, and what it hides in the pages is not.
#[test]
fn a_queue_that_is_emptied_through_the_log_does_not_grow_the_file() {
    let (disk, store) = logging_store(20_000, Durability::Deferred);
    let (item, mut sizes) = (|number: u32| format!("queue/{number:08}"), Vec::new());
    for round in 0..40 {
        let mut txn = store.write().unwrap();
        let numbers = 200 * round..200 * (round + 1);
        numbers.clone().for_each(|number| txn.insert(item(number), [7; 12_000]).unwrap());
        txn.commit().unwrap();
        numbers.for_each(|number| store.remove(item(number)).unwrap());
        sizes.push(disk.contents(STORE).len());
    }
    assert!(sizes[39] < 3 * sizes[0], "{sizes:?}");
}
