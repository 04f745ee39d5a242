//! Records and trees that a peer does not take.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rangekv::{Error, HoldReason, Late, Options, Side, Store, SyncError, SyncOptions};

use crate::pair::*;
use crate::support::*;

fn held_key(pair: &mut Pair) -> (Vec<u8>, HoldReason) {
    match pair.confirm() {
        Err(Error::Sync(SyncError::HeldBack { record, .. })) => {
            (record.key.to_vec(), record.reason)
        }
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_record_from_the_future_is_reported_once_and_taken_when_its_time_comes() {
    let (here, (there, ahead)) = (empty(), with_clock());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    here.insert_at("early", "", in_hours(3)).unwrap();
    assert_eq!(held_key(&mut pair), (b"early".to_vec(), HoldReason::Future));
    for (session, side) in [(&mut pair.ours, Side::There), (&mut pair.theirs, Side::Here)] {
        let report = session.take_report();
        assert_eq!((report.held_back, report.held[0].side), (1, side));
    }

    here.insert("next to it", "").unwrap();
    let said = pair.run_for(Duration::from_secs(30 * 60));
    assert_eq!((said.count(PUSH), said.count(HELLO)), (1, 0));
    pair.ours.restart();
    pair.theirs.restart();
    assert_eq!(held_key(&mut pair).0, b"early");
    assert_eq!(pair.ours.take_report().held_back, 0);
    assert!(there.contains_key("next to it").unwrap() && !there.contains_key("early").unwrap());

    ahead.store(3 * 60 * 60, Relaxed);
    pair.run_for(Duration::from_secs(5));
    assert!(are_equal(&here, &there) && pair.confirm().unwrap());
}

#[test]
fn a_record_that_is_evicted_is_not_held_back_any_more() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    let tree = here.open_tree("t").unwrap();
    here.insert_at("one", "", in_hours(9)).and(tree.remove_at("two", in_hours(9))).unwrap();
    assert_eq!(held_key(&mut pair).0, b"one");
    here.evict(..).unwrap();
    assert_eq!(held_key(&mut pair).0, b"two");
    here.drop_tree("t").and(here.insert("key", "value")).unwrap();
    assert!(pair.confirm().unwrap() && are_equal(&here, &there));
}

#[test]
fn a_purge_spreads_and_late_records_are_settled_as_in_a_sync() {
    for late in [Late::Hold, Late::Keep, Late::Drop] {
        let (here, there) = (empty(), empty());
        // Two empty stores show nothing of each other, and only a full one's purge drops a record.
        here.insert("shared", "value").unwrap();
        let mut pair = Pair::live(&here, &there, &SyncOptions::new().late(late));
        here.remove_at("gone", hours_ago(9)).unwrap();
        pair.run();
        assert_eq!(there.purge(hours_ago(1)).unwrap(), 1);
        pair.run();
        assert!(here.get_record("gone").unwrap().is_none());

        here.insert_at("old", "value", hours_ago(5)).unwrap();
        if late == Late::Hold {
            assert_eq!(held_key(&mut pair), (b"old".to_vec(), HoldReason::Late));
            here.insert("old", "value").unwrap();
        }
        assert!(pair.confirm().unwrap() && are_equal(&here, &there));
        assert_eq!(there.contains_key("old").unwrap(), late != Late::Drop);
    }
}

#[test]
fn more_held_back_records_than_a_report_lists_are_counted_once() {
    let (here, there) = (empty(), empty());
    let mut txn = here.write().unwrap();
    for number in 0..10_050_u32 {
        txn.insert_at(number.to_be_bytes(), "", in_hours(9)).unwrap();
    }
    txn.commit().unwrap();
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    pair.ours.restart();
    pair.theirs.restart();
    held_key(&mut pair);
    let report = pair.ours.take_report();
    assert_eq!((report.held_back, report.held.len()), (10_050, 10_000));
}

#[test]
fn a_tree_whose_merge_function_one_side_lacks_is_left_out() {
    let directory = tempfile::tempdir().unwrap();
    let (here, path) = (empty(), directory.path().join("there"));
    let there = Store::open(&path).unwrap();
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    // Another process gives the tree its function, while a push for it is on its way.
    here.open_tree("best").unwrap().remove("score").unwrap();
    let push = pair.ours.poll_frame(pair.now).unwrap().unwrap();
    let other =
        Options::new().merge("best", "max", |_, a, b| a.max(b).to_vec()).open(&path).unwrap();
    pair.theirs.handle_frame(&push).unwrap();
    other.open_tree("best").unwrap().insert("other", "7").unwrap();
    here.insert("key", "value").unwrap();

    assert!(matches!(pair.confirm(), Err(Error::Sync(SyncError::Merge { .. }))));
    assert!(pair.ours.is_live() && there.contains_key("key").unwrap());
    assert!(there.open_tree("best").unwrap().get_record("score").unwrap().is_none());
    assert!(here.open_tree("best").unwrap().get_record("other").unwrap().is_none());
}
