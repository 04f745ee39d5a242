//! New and salvaged replicas fill up from a purged peer with nothing held back, although all of
//! its records are older than its horizon.

use std::path::Path;

use rangekv::{Store, SyncOptions};

use crate::link::sync_over_link;
use crate::support::*;

const RECORDS: usize = 4000;

/// The purged peer, and a new and a salvaged replica of it.
fn replicas(directory: &Path) -> (Store, [Store; 2]) {
    let clock = HandClock::at(START);
    let peer = clock.store();
    fill(&peer, 0..RECORDS);
    clock.set(START + DAY);
    peer.purge(at(START + DAY)).unwrap();

    let (damaged, salvaged) = (directory.join("damaged"), directory.join("salvaged"));
    peer.backup(&damaged).unwrap();
    let mut bytes = std::fs::read(&damaged).unwrap();
    // Only leaves have the values' runs of spaces.
    let leaves =
        bytes.chunks_mut(4096).filter(|page| page.windows(50).any(|run| run == [b' '; 50]));
    leaves.step_by(2).for_each(|leaf| leaf.fill(0));
    std::fs::write(&damaged, bytes).unwrap();
    assert!(!Store::salvage(&damaged, &salvaged).unwrap().is_empty());
    let salvaged = clock.options().open(salvaged).unwrap();
    assert!((1..RECORDS as u64).contains(&salvaged.len().unwrap()));
    (peer, [clock.store(), salvaged])
}

fn finish(replica: &Store, peer: &Store) {
    assert_eq!(replica.snapshot().unwrap().horizon(), None);
    assert_eq!(replica.reconcile(peer).unwrap().held_back, 0);
    assert_eq!(replica.snapshot().unwrap().horizon(), Some(at(START + DAY)));
    assert_converged(replica, peer);
}

#[test]
fn in_one_sync() {
    let directory = tempfile::tempdir().unwrap();
    let (peer, replicas) = replicas(directory.path());
    replicas.iter().for_each(|replica| finish(replica, &peer));
}

#[test]
fn after_an_interrupted_sync() {
    let directory = tempfile::tempdir().unwrap();
    let (peer, replicas) = replicas(directory.path());
    for replica in &replicas {
        let had = replica.len().unwrap();
        let options = SyncOptions::new().compress(false);
        // Each missing record has a value of 100 bytes.
        let cut = (RECORDS - had as usize) * 80;
        let report = sync_over_link([replica, &peer], &options, cut, [&mut || {}, &mut || {}]);
        assert!(report.is_none());
        assert!((had + 1..RECORDS as u64).contains(&replica.len().unwrap()));
        finish(replica, &peer);
    }
}

#[test]
fn range_by_range() {
    let directory = tempfile::tempdir().unwrap();
    let (peer, replicas) = replicas(directory.path());
    for replica in &replicas {
        for from in (0..RECORDS).step_by(1000) {
            let options = SyncOptions::new().range(key(from)..key(from + 1000));
            assert_eq!(replica.reconcile_with(&peer, &options).unwrap().held_back, 0);
        }
        assert_eq!(replica.len().unwrap(), RECORDS as u64);
        // The keys around those ranges are still to come.
        finish(replica, &peer);
    }
}

#[test]
fn a_salvage_that_loses_nothing_keeps_the_horizon() {
    let directory = tempfile::tempdir().unwrap();
    let (source, dest) = (directory.path().join("source"), directory.path().join("dest"));
    Store::open(&source).unwrap().purge(at(5)).unwrap();
    Store::salvage(&source, &dest).unwrap();
    assert_eq!(Store::open(&dest).unwrap().snapshot().unwrap().horizon(), Some(at(5)));
}
