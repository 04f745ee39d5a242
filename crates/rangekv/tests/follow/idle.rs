//! A link on which nothing is committed: what it costs, and what it notices.

use std::time::Duration;

use rangekv::{Direction, Error, LinkError, Options, SyncError, SyncOptions};

use crate::pair::*;
use crate::support::*;

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn peers_that_differ_for_good_only_ping_until_one_changes() {
    let (here, there) = (empty(), empty());
    fill(&here, 0..100);
    fill(&there, 100..200);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().direction(Direction::Pull));
    pair.run_for(2 * MINUTE);
    assert_eq!(pair.run_for(HOUR).kinds(), [PING; 240]);

    here.insert("only here", "").unwrap();
    assert_eq!(pair.run_for(HOUR).count(HELLO), 1);
    here.open_local_tree("out of scope").unwrap().insert("key", "").unwrap();
    assert_eq!(pair.run_for(HOUR).kinds(), [PING; 240]);
}

#[test]
fn equal_peers_compare_fingerprints_without_a_sync() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    fill(&here, 0..10);
    let said = pair.run_for(HOUR);
    assert_eq!((said.count(CHECK), said.count(HELLO)), (1, 0));
}

#[test]
fn a_check_finds_what_no_push_could_tell_of() {
    let (here, there) = (empty(), empty());
    fill(&there, 0..100);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    here.evict(..).unwrap();
    assert_eq!(pair.run().kinds(), [0_u8; 0]);
    pair.run_for(MINUTE);
    assert_eq!((here.len().unwrap(), there.len().unwrap()), (100, 100));
}

#[test]
fn it_holds_no_snapshot_and_compaction_costs_no_traffic() {
    let directory = tempfile::tempdir().unwrap();
    let options = Options::new().lock_timeout(Duration::ZERO);
    let [here, there] = ["a", "b"].map(|name| options.open(directory.path().join(name)).unwrap());
    fill(&here, 0..3000);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    pair.run();
    here.compact().and(there.compact()).unwrap();
    fill(&there, 7..8);
    let said = pair.run();
    assert!(are_equal(&here, &there));
    // The one commit's pages have all been rewritten, so only a sync can tell what it changed.
    assert!(said.bytes() < 5000 && said.0.iter().all(|it| !it.0 || it.1[0] != PUSH));
}

#[test]
fn a_peer_that_is_silent_or_never_acknowledges_is_given_up() {
    let (here, there) = (empty(), empty());
    for pings in [false, true] {
        let mut pair = Pair::live(&here, &there, &SyncOptions::new());
        here.insert("key", "value").unwrap();
        let started = pair.now;
        let error = loop {
            match pair.ours.poll_frame(pair.now) {
                Ok(Some(_)) if pings => pair.ours.handle_frame(&[PING]).unwrap(),
                Ok(Some(_)) => {}
                Ok(None) => pair.now = pair.ours.poll_at().unwrap(),
                Err(Error::Sync(SyncError::Link(error))) => break error,
                Err(other) => panic!("{other}"),
            }
        };
        match (error, (pair.now - started).as_secs()) {
            (LinkError::Silent { .. }, 59) => assert!(!pings),
            (LinkError::NoProgress { .. }, 120) => assert!(pings),
            other => panic!("{other:?}"),
        }
    }
}
