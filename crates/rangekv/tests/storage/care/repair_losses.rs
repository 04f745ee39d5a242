//! What a repair could not bring back passes for deleted nowhere.

use std::time::SystemTime;

use rangekv::{Direction, Error, Late, RestoreOptions, Store, SyncOptions, Version};

use super::repair::*;
use crate::sim::SimDisk;
use crate::support::*;

fn one_way(direction: Direction) -> SyncOptions {
    SyncOptions::new().direction(direction)
}

#[track_caller]
fn assert_mirror_is_refused(mirror: &Store, source: &Store) {
    let (options, before) = (one_way(Direction::Mirror), all_records(mirror).unwrap());
    for refused in
        [mirror.diff_with(source, &options).err(), mirror.reconcile_with(source, &options).err()]
    {
        assert!(matches!(refused, Some(Error::LostAtSource { .. })), "{refused:?}");
    }
    assert!(all_records(mirror).unwrap() == before);
}

#[test]
fn what_did_not_come_back_never_passes_for_deleted() {
    let [store, stale, whole] = with_stale_peer();
    let repairs = repair(&store, &stale);
    assert_eq!(counts(&repairs), (0, 1));
    assert!(covers(&repairs.lost, &key(500)));
    assert_equal(&store, &stale);

    // Neither a sync that brings other records nor a purge lets it claim to have seen everything.
    stale.insert("new", "").unwrap();
    store.reconcile(&stale).unwrap();
    store.purge(SystemTime::now().into()).unwrap();
    assert_eq!(store.snapshot().unwrap().horizon(), None);

    let mirror = one_way(Direction::Mirror);
    assert_mirror_is_refused(&whole, &store);
    assert_eq!(whole.restore(&store, &RestoreOptions::new().dry_run(true)).unwrap().deleted, 0);
    let report = whole.reconcile_with(&store, &SyncOptions::new().late(Late::Drop)).unwrap();
    assert_eq!((report.sent, report.late_dropped), (1, 0));
    assert_eq!(store.get(key(500)).unwrap().unwrap(), value(500));

    // A peer that has purged since vouches for all that was lost.
    whole.purge(SystemTime::now().into()).unwrap();
    store.reconcile(&whole).unwrap();
    assert!(store.snapshot().unwrap().horizon().is_some());
    store.insert_at("stray", "", Version::from_micros(1)).unwrap();
    assert_eq!(store.reconcile_with(&whole, &mirror).unwrap().removed, 1);
}

#[test]
fn a_mirror_is_whole_again_once_it_equals_its_source() {
    let [store, source, _] = with_stale_peer();
    source.purge(Version::from_micros(5)).unwrap();
    assert_eq!(counts(&repair(&store, &source)), (0, 1));
    store.reconcile_with(&source, &one_way(Direction::Mirror)).unwrap();
    assert_eq!(store.snapshot().unwrap().horizon(), Some(Version::from_micros(5)));
}

#[test]
fn a_mirror_that_equals_its_source_after_the_repair_is_whole_again() {
    let [store, source, whole] = with_stale_peer();
    assert_eq!(counts(&repair(&store, &source)), (0, 1));
    store.reconcile_with(&source, &one_way(Direction::Mirror)).unwrap();
    assert_eq!(whole.reconcile_with(&store, &one_way(Direction::Mirror)).unwrap().removed, 1);
}

#[test]
fn a_mirror_keeps_a_record_of_which_only_an_older_one_came_back() {
    let [store, stale, whole] = with_stale_peer();
    stale.insert_at(key(500), "older", Version::from_micros(1)).unwrap();
    assert_eq!(counts(&repair(&store, &stale)), (0, 1));
    assert_mirror_is_refused(&whole, &store);
}

#[test]
fn a_new_replica_inherits_the_loss() {
    for direction in [Direction::Both, Direction::Pull, Direction::Mirror] {
        let ([store, stale, whole], replica) = (with_stale_peer(), Store::temporary().unwrap());
        repair(&store, &stale);
        replica.reconcile_with(&store, &one_way(direction)).unwrap();
        assert_mirror_is_refused(&whole, &replica);

        let of_a_range = Store::temporary().unwrap();
        of_a_range.reconcile_with(&store, &one_way(direction).range(key(1)..)).unwrap();
        assert_mirror_is_refused(&whole, &of_a_range);
    }
}

#[test]
fn an_older_replica_of_the_tree_does_not() {
    let ([store, stale, whole], replica) = (with_stale_peer(), Store::temporary().unwrap());
    let one_tree = SyncOptions::new().trees([""]);
    replica.reconcile_with(&whole, &one_tree).unwrap();
    repair(&store, &stale);
    replica.reconcile_with(&store, &one_tree).unwrap();
    replica.purge(SystemTime::now().into()).unwrap();
    assert!(replica.snapshot().unwrap().horizon().is_some());
}

#[test]
fn a_tree_with_a_merge_function_is_guarded_too() {
    let (disk, stale) = (SimDisk::default(), merging(&SimDisk::default()));
    load(&merging(&disk), 0..500);
    load(&stale, (0..500).filter(|&number| number != 250));
    let whole = merging(&SimDisk::holding(disk.media()));
    zero_leaf_of(&disk, 250);
    let store = merging(&disk);
    assert_eq!(counts(&repair(&store, &stale)), (0, 1));
    assert_mirror_is_refused(&whole, &store);
    assert_eq!(whole.restore(&store, &RestoreOptions::new()).unwrap().deleted, 0);

    store.reconcile_with(&stale, &one_way(Direction::Mirror)).unwrap();
    assert_eq!(whole.reconcile_with(&store, &one_way(Direction::Mirror)).unwrap().removed, 1);
}

#[test]
fn a_repair_does_not_smuggle_deletes_past_their_limit() {
    let disk = loaded_disk(1_000);
    let (careless, intact) = (replica_of(&disk), replica_of(&disk));
    careless.clear().unwrap();
    // So that no peer matches the label.
    intact.insert(key(500), "overwritten since").unwrap();
    zero_leaf_of(&disk, 500);
    let store = open(&disk);
    let repairs = store.repair([&careless, &intact], &SyncOptions::new()).unwrap();
    assert_eq!((counts(&repairs), store.len().unwrap()), ((0, 1), 1_000));
}
