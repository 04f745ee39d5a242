//! Mending a store that was written or purged under a fast wall clock.

use rangekv::{Error, Late, RepairMode, SyncOptions};

use crate::support::*;

const YEAR: u64 = 365 * DAY;

#[test]
fn one_write_under_a_fast_clock_is_mended_in_place() {
    let (clock, peer) = (HandClock::at(START), HandClock::at(START + DAY).store());
    let store = clock.store();
    store.insert("before", "0").unwrap();
    clock.set(START + YEAR);
    store.insert("during", "1").unwrap();
    assert!(!store.clocks().unwrap().too_far_ahead);
    clock.set(START + DAY);
    store.open_tree("t").unwrap().remove("after").unwrap();
    assert!(store.clocks().unwrap().too_far_ahead);
    assert_eq!(store.reconcile(&peer).unwrap().held_back, 2);

    let report = store.repair_clock(RepairMode::Checked).unwrap();
    assert_eq!((report.records, report.restamped), (3, 2));
    assert_eq!((report.clocks.store, report.clocks.wall), (at(START + YEAR + 1), at(START + DAY)));
    store.insert("later", "2").unwrap();
    let versions = ["before", "during", "later"].map(|key| version(&store, key));
    assert_eq!(versions, [START, START + DAY, START + DAY + 1]);
    let report = store.reconcile(&peer).unwrap();
    assert_eq!((report.sent, report.held_back), (3, 0));
    assert_converged(&store, &peer);
}

#[test]
fn late_records_can_be_kept_again_after_a_purge_under_a_fast_clock() {
    let (clock, peer_clock) = (HandClock::at(START + YEAR), HandClock::at(START));
    let (store, peer) = (clock.store(), peer_clock.store());
    peer.insert("wanted", "1").unwrap();
    store.purge(at(START + YEAR - DAY)).unwrap();
    store.remove("deleted").unwrap();
    clock.set(START + DAY);
    peer_clock.set(START + DAY);
    let keep = || peer.reconcile_with(&store, &SyncOptions::new().late(Late::Keep)).unwrap();
    assert_eq!(keep().late_kept, 0);

    assert_eq!(store.repair_clock(RepairMode::Checked).unwrap().horizons_lowered, 1);
    assert_eq!(store.snapshot().unwrap().horizon(), Some(at(START + DAY)));
    assert_eq!(version(&store, "deleted"), START + DAY);
    assert_eq!(keep().late_kept, 1);
    assert_eq!(text(&store, "wanted").unwrap(), "1");
    assert_converged(&store, &peer);
}

#[test]
fn a_record_within_the_skew_keeps_its_version_and_is_still_beaten_by_a_write() {
    let clock = HandClock::at(START + HOUR);
    let store = clock.store();
    store.insert("near", "old").unwrap();
    store.insert("far", "old").unwrap();
    clock.set(START);
    assert_eq!(store.repair_clock(RepairMode::Checked).unwrap().restamped, 1);
    assert_eq!(["near", "far"].map(|key| version(&store, key)), [START + HOUR, START]);
    store.insert("near", "new").unwrap();
    store.insert("other", "new").unwrap();
    assert_eq!(["near", "other"].map(|key| version(&store, key)), [START + HOUR + 1, START + 2]);
}

#[test]
fn restamping_over_half_of_more_than_100_records_needs_force() {
    for (past, future, refused) in
        [(0, 100, false), (0, 101, true), (51, 51, false), (50, 51, true)]
    {
        let clock = HandClock::at(START);
        let store = clock.store();
        fill(&store, 0..past);
        clock.set(START + YEAR);
        fill(&store.open_tree("t").unwrap(), 0..future);
        clock.set(START);
        let state = || (store.fingerprint_all_trees(..).unwrap(), store.clocks().unwrap());
        let before = state();
        assert_eq!(store.repair_clock(RepairMode::DryRun).unwrap().needs_force(), refused);
        let outcome = store.repair_clock(RepairMode::Checked);
        assert_eq!(matches!(outcome, Err(Error::TooManyRestamps { .. })), refused);
        assert_eq!(state() == before, refused);
        store.repair_clock(RepairMode::Forced).unwrap();
        assert_eq!(version(&store.open_tree("t").unwrap(), &key(0)), START);
    }
}

#[test]
fn generations_are_not_taken_for_times() {
    let store = HandClock::at(START).options().merge("sets", "union", union).temporary().unwrap();
    let sets = store.open_tree("sets").unwrap();
    sets.insert_at("k", "a", at(START + YEAR)).unwrap();
    let report = store.repair_clock(RepairMode::Checked).unwrap();
    assert_eq!((report.restamped, report.skipped_trees), (0, vec![b"sets".to_vec()]));
    assert_eq!(version(&sets, "k"), START + YEAR);
}

#[test]
fn a_local_tree_is_repaired_too() {
    let clock = HandClock::at(START + YEAR);
    let store = clock.store();
    let local = store.open_local_tree("t").unwrap();
    local.insert("k", "v").unwrap();
    clock.set(START);
    assert_eq!(store.repair_clock(RepairMode::Checked).unwrap().restamped, 1);
    assert_eq!((version(&local, "k"), store.tree_names().unwrap().len()), (START, 1));
}
