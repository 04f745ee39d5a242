//! Stores that defer their commits, which must be flushed before a peer is told that they are safe.

use std::path::Path;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use rangekv::{Durability, Options, ServerOptions, Store, SyncOptions, Version};

use crate::pair::*;
use crate::support::*;

/// Time for another thread to begin a wait. A test is only weaker if it has not.
const MOMENT: Duration = Duration::from_millis(200);

fn deferring(path: &Path, lock_timeout: Duration) -> Store {
    Options::new().durability(Durability::Deferred).lock_timeout(lock_timeout).open(path).unwrap()
}

/// A flush needs the writer's turn only if there is something to flush.
fn is_on_disk(store: &Store) -> bool {
    let _txn = store.write().unwrap();
    store.flush().is_ok()
}

#[test]
fn what_made_a_write_needless_is_on_disk_when_that_is_confirmed() {
    for max_followers in [1, 0] {
        let directory = tempfile::tempdir().unwrap();
        let (here, there) = (empty(), deferring(&directory.path().join("there"), LONG));
        for store in [&here, &there] {
            store.insert_at("key", "value", Version::from_micros(3)).unwrap();
        }
        assert!(!is_on_disk(&there));
        let (_server, remote) = hub(&there, &ServerOptions::new().max_followers(max_followers));
        here.follow(&remote, &SyncOptions::new()).unwrap().wait_synced(LONG).unwrap();
        assert!(is_on_disk(&there), "with room for {max_followers} followers");
    }
}

#[test]
fn a_follower_that_waits_to_flush_can_be_dropped() {
    let directory = tempfile::tempdir().unwrap();
    let (here, there) = (deferring(&directory.path().join("here"), HOUR), empty());
    here.insert("key", "value").unwrap();
    let _txn = here.write().unwrap();
    let follower = here.follow(&there, &SyncOptions::new()).unwrap();
    eventually(|| there.contains_key("key").unwrap());
    thread::sleep(MOMENT);
    let dropping = thread::spawn(move || drop(follower));
    eventually(|| dropping.is_finished());
}

#[test]
fn a_push_that_is_committed_does_not_wait_for_the_next_writer() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("here");
    let (here, there) = (deferring(&path, Duration::from_secs(1)), empty());
    here.insert("key", "old").unwrap();
    let (other, (tell, told)) = (Store::open(&path).unwrap(), mpsc::channel());
    let writer = thread::spawn(move || {
        told.recv().unwrap();
        let _txn = other.write().unwrap();
        told.recv().unwrap();
    });
    let in_the_commit = tell.clone();
    let options = SyncOptions::new().on_replace(move |_| {
        in_the_commit.send(()).unwrap();
        thread::sleep(MOMENT);
        Ok(())
    });
    let mut pair = Pair::live(&here, &there, &options);
    there.insert("key", "new").unwrap();
    assert_eq!(pair.run().kinds(), [PUSH, ACK]);
    tell.send(()).unwrap();
    writer.join().unwrap();
    assert!(is_on_disk(&here));
}
