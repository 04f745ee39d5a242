//! Deferred commits share one root slot, and their handle may close at a bad time.

use std::io;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rangekv::{Options, Store};

use crate::support::{PATIENCE, assert_fails, deferred, place};
use crate::tapped_disk::{Call, DEFERRED_SLOT, TappedDisk};

/// A store whose key was "flushed", and is "deferred".
fn writer(disk: &TappedDisk, path: &std::path::Path) -> Store {
    let store = disk.under(deferred()).open(path).unwrap();
    store.insert("key", "flushed").unwrap();
    store.flush().unwrap();
    store.insert("key", "deferred").unwrap();
    store
}

#[test]
fn a_reader_that_meets_the_slot_half_written_never_steps_back() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let impatient = Options::new().lock_timeout(Duration::ZERO).open(&path).unwrap();
    let patient = Options::new().read_only(true).open(&path).unwrap();
    let store = writer(&disk, &path);
    let (send, receive) = mpsc::channel();
    disk.in_deferred_slot(move || {
        let reader = thread::spawn(move || patient.get("key"));
        send.send((impatient.get("key"), reader)).unwrap();
        thread::sleep(Duration::from_millis(100));
        Ok(())
    });
    store.insert("key", "next").unwrap();
    let (at_once, in_the_end) = receive.recv().unwrap();
    assert_fails(at_once, "a writer has stopped in mid-commit");
    assert_eq!(in_the_end.join().unwrap().unwrap().unwrap(), "next");
}

#[test]
fn a_failed_write_to_the_slot_loses_no_earlier_commit() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let other = Store::open(&path).unwrap();
    let store = writer(&disk, &path);
    disk.in_deferred_slot(|| Err(io::Error::other("a fault")));
    assert_fails(store.insert("key", "next"), "a fault");
    assert_fails(other.get("key"), "root slot of its deferred commits");
    assert_fails(other.insert("other", ""), "root slot of its deferred commits");
    store.flush().unwrap();
    assert_eq!(other.get("key").unwrap().unwrap(), "deferred");
}

#[test]
fn a_handle_closed_during_anothers_turn_syncs_and_leaves_the_flush_to_that_writer() {
    for commits in [true, false] {
        let (_directory, path) = place();
        let (closing_disk, busy_disk) = (TappedDisk::default(), TappedDisk::default());
        let busy = busy_disk.under(deferred()).open(&path).unwrap();
        let closing = writer(&closing_disk, &path);
        busy.insert("a short turn", "").unwrap();
        let mut txn = busy.write().unwrap();
        txn.insert("a long turn", "").unwrap();
        let _ = (closing_disk.take_calls(), busy_disk.take_calls());

        let (send, closed) = mpsc::channel();
        thread::spawn(move || {
            drop(closing);
            send.send(())
        });
        closed.recv_timeout(PATIENCE).expect("the drop waits for the turn");
        assert!(closing_disk.take_calls().contains(&Call::Sync));

        if commits {
            txn.commit().unwrap()
        } else {
            drop(txn)
        }
        let calls = busy_disk.take_calls();
        assert!(calls.contains(&Call::Sync) && !calls.contains(&Call::Write(DEFERRED_SLOT)));
        busy.insert("deferred again", "").unwrap();
        assert!(!busy_disk.take_calls().contains(&Call::Sync));
    }
}

#[test]
fn a_handle_closed_behind_many_short_turns_has_its_commits_flushed() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let others = [(); 6].map(|()| disk.under(deferred()).open(&path).unwrap());
    let closing = writer(&disk, &path);
    disk.take_calls();
    thread::scope(|scope| {
        for other in &others {
            scope.spawn(|| {
                let mut txn = other.write().unwrap();
                txn.insert("a short turn", "").unwrap();
                thread::sleep(Duration::from_millis(130));
                txn.commit().unwrap();
            });
        }
        thread::sleep(Duration::from_millis(50));
        drop(closing);
    });
    let is_durable_slot = |call: &Call| matches!(call, Call::Write(4096 | 8704));
    assert!(disk.take_calls().iter().any(is_durable_slot));
}

#[test]
fn a_flush_that_gets_no_turn_still_syncs() {
    let ((_directory, path), disk) = (place(), TappedDisk::default());
    let store = disk.under(deferred().lock_timeout(Duration::ZERO)).open(&path).unwrap();
    let busy = deferred().open(&path).unwrap();
    store.insert("key", "deferred").unwrap();
    let _txn = busy.write().unwrap();
    disk.take_calls();
    assert!(
        thread::spawn(move || (store.flush(), disk.take_calls()))
            .join()
            .is_ok_and(|(flushed, calls)| flushed.is_err() && calls.contains(&Call::Sync))
    );
}
