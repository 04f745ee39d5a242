//! The versions that one store gives its writes, whatever its wall clock does.

use rangekv::Error;

use crate::support::*;

#[test]
fn versions_follow_the_wall_clock_and_rise_when_it_stands_still() {
    let clock = HandClock::at(START);
    let store = clock.store();
    store.insert("a", "").unwrap();
    store.open_tree("t").unwrap().remove("b").unwrap();
    store.insert("c", "").unwrap();
    clock.set(START + HOUR);
    store.insert("d", "").unwrap();
    let versions = ["a", "c", "d"].map(|key| version(&store, key));
    assert_eq!(versions, [START, START + 2, START + HOUR]);
}

#[test]
fn a_wall_clock_that_steps_back_across_a_restart_or_between_handles_does_no_harm() {
    let directory = tempfile::tempdir().unwrap();
    let open = |now| HandClock::at(now).options().open(directory.path().join("s")).unwrap();
    open(START).insert("a", "").unwrap();

    let (slow, fast) = (open(START - DAY), open(START + DAY));
    slow.insert("b", "").unwrap();
    fast.insert("c", "").unwrap();
    slow.insert("d", "").unwrap();
    let versions = ["a", "b", "c", "d"].map(|key| version(&slow, key));
    assert_eq!(versions, [START, START + 1, START + DAY, START + DAY + 1]);
}

#[test]
fn a_version_from_the_caller_is_overwritten_without_moving_the_clock() {
    let store = HandClock::at(START).store();
    store.insert_at("k", "dated ahead", at(START + DAY)).unwrap();
    store.insert("k", "again").unwrap();
    store.insert("k", "and again").unwrap();
    store.insert("other", "").unwrap();
    assert_eq!(version(&store, "k"), START + DAY + 2);
    assert_eq!(version(&store, "other"), START + 2);
}

#[test]
fn at_equal_versions_a_tombstone_wins_and_then_the_greater_value() {
    let store = quick().temporary().unwrap();
    assert!(store.insert_at("k", "b", at(5)).unwrap());
    assert!(!store.insert_at("k", "a", at(5)).unwrap());
    assert!(!store.insert_at("k", "b", at(5)).unwrap());
    assert!(store.insert_at("k", "ba", at(5)).unwrap());
    assert!(!store.remove_at("k", at(4)).unwrap());
    assert!(store.remove_at("k", at(5)).unwrap());
    assert!(!store.insert_at("k", "z", at(5)).unwrap());
    assert!(store.insert_at("k", "", at(6)).unwrap());
}

#[test]
fn a_record_with_the_last_version_is_not_replaced_by_a_loser() {
    let clock = HandClock::at(START);
    let store = clock.store();
    store.insert_at("given", "z", at(u64::MAX)).unwrap();
    assert!(matches!(store.insert("given", "a"), Err(Error::LastVersion { .. })));
}

#[test]
#[cfg_attr(windows, ignore = "the system's time does not reach that far")]
fn a_clock_at_the_last_version_writes_no_loser() {
    let clock = HandClock::at(START);
    let store = clock.store();
    clock.set(u64::MAX);
    store.insert("issued", "z").unwrap();
    assert!(matches!(store.insert("issued", "a"), Err(Error::LastVersion { .. })));
}

#[test]
fn a_write_beats_the_record_it_replaces_after_a_salvage_that_lost_the_clock() {
    let directory = tempfile::tempdir().unwrap();
    let (source, dest) = (directory.path().join("source"), directory.path().join("dest"));
    HandClock::at(START + DAY).options().open(&source).unwrap().insert("k", "old").unwrap();
    let mut bytes = std::fs::read(&source).unwrap();
    // The root slots, which hold the clock.
    bytes[4096..4 * 4096].fill(0xff);
    std::fs::write(&source, bytes).unwrap();

    rangekv::Store::salvage(&source, &dest).unwrap();
    let store = HandClock::at(START).options().open(&dest).unwrap();
    assert_eq!(text(&store, "k").unwrap(), "old");
    store.insert("k", "new").unwrap();
    assert_eq!(version(&store, "k"), START + DAY + 1);
}
