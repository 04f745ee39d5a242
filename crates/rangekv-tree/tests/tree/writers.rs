//! Writers take turns, and readers never see a mix of two commits.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use rangekv_tree::{Database, Error};

use crate::model::*;
use crate::monoids::{self, Xor};

#[test]
fn a_second_transaction_on_one_thread_fails_instead_of_hanging() {
    let database = numbered_database(0..0);
    let first = database.write().unwrap();
    assert!(database.write().unwrap_err().to_string().contains("this thread"));
    drop(first);
    database.write().unwrap();
}

#[test]
fn a_writer_that_waits_too_long_is_told_so_and_blocks_nobody() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store");
    let database = Database::create(&path, &config(0), Arc::new(Xor(16))).unwrap();
    let other = Database::open(&path, &config(0), &monoids::by_descriptor).unwrap();
    let first = database.write().unwrap();
    for waiter in [database.clone(), other.clone()] {
        let waited =
            thread::spawn(move || waiter.write_within(Duration::from_millis(10)).map(drop));
        assert!(matches!(waited.join().unwrap(), Err(Error::Busy { .. })));
    }
    drop(first);
    put_numbered(&other, [1], 0);
    put_numbered(&database, [2], 0);
    assert_eq!(default_tree(&other).summary().count, 2);
}

#[test]
fn readers_on_other_handles_see_whole_commits_while_pages_are_reused() {
    let directory = tempfile::tempdir().unwrap();
    let (path, mut config) = (directory.path().join("store"), config(0));
    config.deferred = true;
    let database = Database::create(&path, &config, Arc::new(Xor(16))).unwrap();
    put_numbered(&database, 0..300, 0);
    thread::scope(|scope| {
        let writer =
            scope.spawn(|| (1..3000).for_each(|stamp| put_numbered(&database, 0..300, stamp)));
        let reader = Database::open(&path, &config, &monoids::by_descriptor).unwrap();
        let mut latest = 0;
        while !writer.is_finished() {
            let mut cursor = default_tree(&reader).cursor();
            let stamps: Vec<_> =
                std::iter::from_fn(|| cursor.next().unwrap().map(|entry| entry.stamp())).collect();
            assert!(stamps == [stamps[0]; 300] && stamps[0] >= latest);
            drop(cursor);
            latest = reader.get(b"", &numbered_key(299)).unwrap().unwrap().stamp;
            assert!(latest >= stamps[0]);
        }
    });
}

#[test]
fn a_commit_to_a_file_that_was_replaced_is_not_acknowledged() {
    let directory = tempfile::tempdir().unwrap();
    let (path, restored) = (directory.path().join("store"), directory.path().join("restored"));
    let database = Database::create(&path, &config(0), Arc::new(Xor(16))).unwrap();
    database.backup(&restored).unwrap();
    // Wine replaces no file that is open, but lets it be moved away.
    if cfg!(windows) {
        std::fs::rename(&path, directory.path().join("old")).unwrap();
    }
    std::fs::rename(&restored, &path).unwrap();
    let mut txn = database.write().unwrap();
    txn.set_note(b"precious").unwrap();
    assert!(txn.commit().unwrap_err().to_string().contains("deleted or replaced"));
}
