//! Purging on one store.

use rangekv::{Error, Store};

use crate::support::*;

#[test]
fn a_purge_drops_exactly_the_older_tombstones_of_its_tree() {
    for seed in seeds(6, 200) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let store = HandClock::at(START).store();
        let other = store.open_tree("other").unwrap();
        other.remove_at("k", at(1)).unwrap();
        let spacing = [2, 70, 900][seed as usize % 3];
        let mut txn = store.write().unwrap();
        for number in 0..6000 {
            let version = at(rng.u64(8..12));
            match rng.usize(..spacing) {
                0 => txn.remove_at(key(number), version).unwrap(),
                _ => txn.insert_at(key(number), [0; 50], version).unwrap(),
            };
        }
        txn.commit().unwrap();

        let mut expected = contents(&store);
        expected.retain(|_, (version, value)| value.is_some() || *version >= 10);
        assert_eq!(store.purge(at(10)).unwrap(), 6000 - expected.len() as u64);
        assert_eq!(contents(&store), expected);
        assert_eq!(contents(&other).len(), 1);
        assert_eq!(other.snapshot().unwrap().horizon(), None);
    }
}

#[test]
fn a_purge_reads_few_pages_that_hold_no_tombstone() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let store = Store::open(&path).unwrap();
    fill(&store, 0..30_000);
    store.remove(key(12_345)).unwrap();
    let before = at(version(&store, &key(12_345)) + 1);

    let store = Store::open(&path).unwrap();
    assert_eq!(store.purge(before).unwrap(), 1);
    assert!(store.file_bytes().unwrap() > 1000 * 4096);
    assert!(store.pages_read() < 40, "{} pages", store.pages_read());
}

#[test]
fn the_horizon_never_goes_back_or_into_the_future() {
    let store = HandClock::at(START).store();
    let horizon = || store.snapshot().unwrap().horizon();
    assert!(matches!(store.purge(at(START + 1)), Err(Error::FutureHorizon { .. })));
    assert_eq!(horizon(), None);
    store.purge(at(START)).unwrap();
    store.purge(at(START - DAY)).unwrap();
    assert_eq!(horizon(), Some(at(START)));
}

#[test]
fn new_writes_are_above_the_horizon_after_the_wall_clock_steps_back() {
    let clock = HandClock::at(START);
    let store = clock.store();
    store.purge(at(START)).unwrap();
    clock.set(START - DAY);
    store.remove("k").unwrap();
    assert_eq!(version(&store, "k"), START + 1);
}

#[test]
fn a_delete_dated_before_the_horizon_leaves_no_tombstone() {
    let store = HandClock::at(START).store();
    store.insert_at("k", "v", at(5)).unwrap();
    store.purge(at(10)).unwrap();
    assert!(store.remove_at("k", at(9)).unwrap());
    assert!(contents(&store).is_empty());
}
