//! Pages are reused as soon as no reader needs them, and no sooner.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rangekv_tree::{Config, Database, Error};

use crate::model::*;
use crate::monoids::{self, Xor};

#[test]
fn a_snapshot_that_outlives_many_commits_costs_one_copy_of_its_data() {
    let directory = tempfile::tempdir().unwrap();
    let (path, mut config) = (directory.path().join("store"), config(0));
    config.deferred = true;
    let writer = Database::create(&path, &config, Arc::new(Xor(16))).unwrap();
    put_numbered(&writer, 0..10_000, 0);
    let size = writer.file_bytes().unwrap();
    let reader = Database::open(&path, &config, &monoids::by_descriptor).unwrap();
    let old = default_tree(&reader);
    (1..5000).for_each(|stamp| put_numbered(&writer, [stamp * 7919 % 10_000], stamp));
    assert!(writer.file_bytes().unwrap() < size * 5 / 2);

    let mut cursor = old.cursor();
    let stamps = std::iter::from_fn(|| cursor.next().unwrap().map(|entry| entry.stamp()));
    assert!(stamps.eq([0; 10_000]));
}

#[test]
fn compaction_leaves_only_the_pages_in_use_and_the_reserve_and_can_be_repeated() {
    let database = numbered_database(0..50_000);
    (1..50).for_each(|stamp| put_numbered(&database, (stamp..50_000).step_by(97), stamp));
    let summary = default_tree(&database).summary().clone();
    for _ in 0..2 {
        database.compact().unwrap();
        let tree = default_tree(&database);
        let (branches, leaves) = pages_of(&tree);
        // The header, the slots and the catalog.
        let used = branches + leaves + 5;
        assert_eq!(database.file_bytes().unwrap() / 4096, used + 24 + used / 20 + used / 256);
        assert_eq!((tree.summary(), database.verify().unwrap()), (&summary, vec![]));
    }
}

#[test]
fn compaction_says_that_a_snapshot_is_in_its_way_before_it_grows_the_file() {
    let mut config = Config::default();
    config.lock_timeout = Duration::from_millis(20);
    let database = Database::temporary(&config, Arc::new(Xor(16))).unwrap();
    put_numbered(&database, 0..5000, 0);
    let (_snapshot, size) = (database.snapshot().unwrap(), database.file_bytes().unwrap());
    let error = database.compact().unwrap_err();
    assert!(
        matches!(error, Error::Busy { .. }) && error.to_string().contains("snapshot"),
        "{error}"
    );
    assert_eq!(database.file_bytes().unwrap(), size);
}

#[test]
fn compaction_shrinks_the_file_beside_a_busy_writer_and_reader() {
    let directory = tempfile::tempdir().unwrap();
    let (path, mut config) = (directory.path().join("store"), Config::default());
    config.deferred = true;
    let database = Database::create(&path, &config, Arc::new(Xor(16))).unwrap();
    put_numbered(&database, 0..20_000, 0);
    let (size, done) = (database.file_bytes().unwrap(), AtomicBool::new(false));
    let sizes = thread::scope(|scope| {
        let other = || Database::open(&path, &config, &monoids::by_descriptor).unwrap();
        let (writer, reader, running) = (other(), other(), || !done.load(Relaxed));
        scope.spawn(move || {
            for stamp in (1..).take_while(|_| running()) {
                put_numbered(&writer, [stamp * 7919 % 20_000], stamp);
                thread::sleep(Duration::from_millis(1));
            }
        });
        scope.spawn(move || {
            while running() {
                let _snapshot = reader.snapshot().unwrap();
                thread::sleep(Duration::from_millis(30));
            }
        });
        let sizes = [(); 4].map(|()| database.compact().and_then(|()| database.file_bytes()));
        done.store(true, Relaxed);
        sizes.map(Result::unwrap)
    });
    assert!(sizes.iter().all(|&compacted| compacted < size * 3 / 2), "{size}, then {sizes:?}");
}
