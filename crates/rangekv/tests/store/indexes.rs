//! What keeping an index right costs, and what it does when it cannot.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rangekv::{Durability, Error, Index, IndexIter, Store, Tree};
use tempfile::TempDir;

use crate::support::{fill, key, quick};

fn found(scan: IndexIter) -> Vec<String> {
    scan.keys().map(|key| String::from_utf8(key.unwrap().to_vec()).unwrap()).collect()
}

/// An index by the value without its padding, and the number of its function's calls.
fn counted(tree: &Tree, function_name: &str) -> (Index, impl Fn() -> u64 + use<>) {
    let calls = Arc::new(AtomicU64::new(0));
    let counter = calls.clone();
    let index = tree.open_index("by value", function_name, move |_, value| {
        counter.fetch_add(1, Relaxed);
        [value.trim_ascii().to_vec()]
    });
    (index.unwrap(), move || calls.swap(0, Relaxed))
}

/// A store of numbered records with that index, and with no cache, so that page reads count.
fn indexed(records: usize) -> (TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.rkv");
    let store = quick().open(&path).unwrap();
    fill(&store, 0..records);
    assert_eq!(counted(&store, "v1").1(), records as u64);
    (directory, quick().cache_bytes(256 << 10).open(path).unwrap())
}

#[test]
fn the_index_is_right_after_two_replicas_change_one_record() {
    let stores = [(); 2].map(|()| quick().temporary().unwrap());
    let indexes = stores.each_ref().map(|store| counted(store, "v1").0);
    stores[0].insert("note", "home").unwrap();
    stores[0].reconcile(&stores[1]).unwrap();
    stores[0].insert("note", "work").unwrap();
    stores[1].insert("note", "play").unwrap();
    stores[0].reconcile(&stores[1]).unwrap();
    let winner = stores[0].get("note").unwrap().unwrap();
    for index in indexes {
        assert_eq!([found(index.iter()), found(index.get(&winner))], [["note"]; 2]);
    }
}

#[test]
fn catching_up_costs_by_the_size_of_the_change() {
    let (_directory, store) = indexed(30_000);
    let (index, calls) = counted(&store, "v1");
    let other = quick().open(store.path()).unwrap();
    let cost_of_reading = |index_key: &str, expected: &[String]| {
        let before = store.pages_read();
        assert_eq!(found(index.get(index_key)), expected);
        (calls(), store.pages_read() - before)
    };
    other.insert(key(20_000), "7").unwrap();
    let (calls, pages) = cost_of_reading("7", &[key(7), key(20_000)]);
    assert!(calls == 1 && pages < 40, "{calls} calls, {pages} pages");

    // Some of these ranges are whole leaves, which leave no new leaf behind.
    for start in (1_000..1_100).step_by(7) {
        let start = start * 20;
        other.evict(key(start)..key(start + 26 + start % 3)).unwrap();
        let (calls, pages) = cost_of_reading(&(start + 1).to_string(), &[]);
        assert!(calls == 0 && pages < 100, "{calls} calls, {pages} pages");
    }
    other.compact().unwrap();
    assert_eq!(cost_of_reading("8", &[key(8)]).0, 0);
    assert!(cost_of_reading("9", &[key(9)]).1 < 10);
}

#[test]
fn every_run_of_keys_that_vanishes_is_noticed() {
    let (_directory, store) = indexed(200);
    let other = quick().open(store.path()).unwrap();
    let reader = quick().read_only(true).open(store.path()).unwrap();
    let index = counted(&reader, "v1").0;
    // Each end passes through a whole leaf, so one of these removes it and writes no other.
    for length in 20..36 {
        for range in [key(0)..key(length), key(200 - length)..key(200)] {
            other.evict(..).unwrap();
            fill(&other, 0..200);
            counted(&store, "v1").0.iter().next();
            other.evict(range).unwrap();
            assert_eq!(index.iter().map(Result::unwrap).count(), 200 - length);
        }
    }
}

#[test]
fn commits_through_the_handle_leave_little_to_catch_up_and_a_durable_one_nothing() {
    let (_directory, store) = indexed(100);
    let (_index, _) = counted(&store, "v1");
    let (reader, calls) = counted(&quick().read_only(true).open(store.path()).unwrap(), "v1");
    (100..400).for_each(|number| store.insert(key(number), "new").unwrap());
    assert!(reader.get("new").count() == 300 && calls() < 128);
    let mut txn = store.write().unwrap();
    txn.insert("last", "5").unwrap();
    txn.commit_with(Durability::Durable).unwrap();
    assert_eq!((found(reader.get("5")), calls()), (vec![key(5), "last".into()], 0));
}

#[test]
fn a_reader_that_cannot_write_catches_up_in_memory_or_fails() {
    let (_directory, store) = indexed(100);
    let (index, _) = counted(&store, "v1");
    let reader = quick().cache_bytes(256 << 10).read_only(true).open(store.path()).unwrap();
    let (read_only, calls) = counted(&reader, "v1");
    let other = quick().open(store.path()).unwrap();
    other.insert(key(3), "4").unwrap();
    let (snapshot, busy_writer) = (store.snapshot().unwrap(), other.write().unwrap());
    for index in [&read_only, &read_only, &index.at(&snapshot).unwrap(), &index] {
        assert_eq!((found(index.get("3")), found(index.get("4"))), (vec![], vec![key(3), key(4)]));
    }
    assert_eq!(calls(), 1);
    drop(busy_writer);

    fill(&other, 100..5_000);
    let behind = |error| matches!(error, Some(Error::IndexBehind { .. }));
    assert!(behind(read_only.get("4").next().unwrap().err()));
    assert!(behind(index.at(&store.snapshot().unwrap()).err()));
    for index in [&index, &read_only] {
        assert_eq!(found(index.get("4999")), [key(4_999)]);
    }
}

#[test]
fn a_backup_of_an_index_that_is_behind_catches_up() {
    let (directory, store) = indexed(100);
    store.insert(key(3), "4").unwrap();
    store.backup(directory.path().join("b.rkv")).unwrap();
    let (index, calls) = counted(&Store::open(directory.path().join("b.rkv")).unwrap(), "v1");
    assert_eq!((found(index.get("4")), calls()), (vec![key(3), key(4)], 1));
}

#[test]
fn a_new_function_builds_the_index_anew_and_the_old_one_stays_right() {
    let (_directory, store) = indexed(100);
    let (old, _) = counted(&store, "v1");
    let new = store.open_index("by value", "v2", |_, _| ["all"]).unwrap();
    for round in 1..3 {
        store.insert(format!("new {round}"), "7").unwrap();
        assert_eq!((new.get("all").count(), new.iter().count()), (100 + round, 100 + round));
        assert_eq!((old.get("7").count(), old.get("all").count()), (1 + round, 0));
    }
}

#[test]
fn an_index_goes_with_its_tree_or_by_itself() {
    let store = quick().temporary().unwrap();
    let trees = [store.open_tree("t"), store.open_local_tree("t"), store.open_tree("tt")];
    let trees = trees.map(Result::unwrap);
    let indexes = trees.each_ref().map(|tree| counted(tree, "v1").0);
    trees.iter().zip(1..).for_each(|(tree, count)| fill(tree, 0..count * 1_000));
    store.drop_tree("t").unwrap();
    assert_eq!(indexes.each_ref().map(|index| index.iter().count()), [0, 2_000, 3_000]);
    assert!(trees[1].drop_index("by value").unwrap() && !trees[1].drop_index("by value").unwrap());
    trees[1].clear().unwrap();
    assert_eq!(trees.each_ref().map(|tree| tree.index_names().unwrap().len()), [0, 0, 1]);
    store.drop_tree("tt").unwrap();
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < 256 << 10);

    let too_long = "n".repeat(256);
    for (name, function_name) in [(&too_long[..], ""), ("", &too_long[..])] {
        let opened = store.open_index(name, function_name, |_, _| [""]);
        assert!(matches!(opened, Err(Error::IndexName { bytes: 256, .. })));
    }
}
