//! How a purge spreads, and what becomes of a replica that was away for it.

use rangekv::{Direction, Late, Side, Store, SyncOptions};

use crate::support::*;

const HORIZON: u64 = START + 30 * DAY;

fn horizon(store: &Store) -> Option<u64> {
    store.snapshot().unwrap().horizon().map(|horizon| horizon.as_micros())
}

/// While the third replica was away and wrote `unseen`, the others deleted `deleted` and purged.
fn after_an_absence() -> [Store; 3] {
    after_an_absence_in(3)
}

fn after_an_absence_in(format: u32) -> [Store; 3] {
    let clock = HandClock::at(START);
    let [a, b, c] = [(); 3].map(|()| clock.options().format(format).temporary().unwrap());
    a.insert("deleted", "old").unwrap();
    a.insert("updated", "old").unwrap();
    a.reconcile(&b).unwrap();
    a.reconcile(&c).unwrap();
    clock.set(START + DAY);
    c.insert("unseen", "new").unwrap();
    c.insert("updated", "new").unwrap();
    a.remove("deleted").unwrap();
    a.reconcile(&b).unwrap();
    clock.set(HORIZON + DAY);
    assert_eq!([&a, &b].map(|store| store.purge(at(HORIZON)).unwrap()), [1, 1]);
    [a, b, c]
}

#[test]
fn a_deleted_key_stays_deleted_and_is_named_by_every_sync() {
    let [a, b, c] = after_an_absence();
    for _ in 0..2 {
        assert_eq!(held(&a.reconcile(&c).unwrap()), ["deleted Late Here", "unseen Late Here"]);
        assert_eq!(held(&c.reconcile(&b).unwrap()), ["deleted Late There", "unseen Late There"]);
    }
    assert_eq!([&a, &b].map(|store| text(store, "deleted")), [None, None]);
    assert_eq!(text(&c, "unseen").unwrap(), "new");
    // An old write to a key that is still there cannot be a deleted record coming back.
    assert_eq!(text(&a, "updated").unwrap(), "new");
}

#[test]
fn late_records_are_kept_or_dropped_key_by_key_from_either_side() {
    for holder_initiates in [true, false] {
        let [a, b, c] = after_an_absence();
        let (one, other) = if holder_initiates { (&c, &a) } else { (&a, &c) };
        let keep = SyncOptions::new().prefix("unseen").late(Late::Keep);
        let report = one.reconcile_with(other, &keep).unwrap();
        assert_eq!((report.late_kept, report.held_back), (1, 0));
        let report = one.reconcile_with(other, &SyncOptions::new().late(Late::Drop)).unwrap();
        assert_eq!((report.late_dropped, report.held_back), (1, 0));

        assert_eq!(b.reconcile(&c).unwrap().held_back, 0);
        assert_eq!(text(&b, "unseen").unwrap(), "new");
        assert_eq!(c.get_record("deleted").unwrap(), None);
        assert_converged(&a, &c);
        assert_converged(&a, &b);
    }
}

#[test]
fn a_pull_that_keeps_or_drops_leaves_the_peer_as_it_was() {
    for (late, kept) in [(Late::Keep, true), (Late::Drop, false)] {
        let [a, _, c] = after_an_absence();
        let before = contents(&c);
        let options = SyncOptions::new().direction(Direction::Pull).late(late);
        let report = a.reconcile_with(&c, &options).unwrap();
        assert_eq!(report.held_back, if kept { 0 } else { 2 });
        assert_eq!(a.contains_key("unseen").unwrap(), kept);
        assert_eq!(contents(&c), before);
    }
}

#[test]
fn one_purge_reaches_everyone_and_then_syncs_cost_what_equal_stores_cost() {
    let clock = HandClock::at(START);
    let [a, b, c] = [(); 3].map(|()| clock.store());
    fill(&a, 0..2000);
    let mut txn = a.write().unwrap();
    (0..2000).step_by(3).for_each(|number| txn.remove(key(number)).unwrap());
    txn.commit().unwrap();
    a.reconcile(&b).unwrap();
    b.reconcile(&c).unwrap();

    clock.set(HORIZON);
    assert_eq!(a.purge(at(HORIZON)).unwrap(), 667);
    for (one, other) in [(&a, &b), (&c, &b)] {
        let report = one.reconcile(other).unwrap();
        assert_eq!((report.sent, report.received, report.held_back), (0, 0, 0));
        assert_converged(one, other);
    }
    assert_eq!(horizon(&c), Some(HORIZON));
    assert_eq!(contents(&c).len(), 2000 - 667);
}

#[test]
fn a_delete_from_before_the_horizon_still_takes_effect() {
    let clock = HandClock::at(START);
    let (a, away) = (clock.store(), clock.store());
    a.insert("k", "v").unwrap();
    a.reconcile(&away).unwrap();
    away.remove("k").unwrap();
    clock.set(HORIZON);
    a.purge(at(HORIZON)).unwrap();
    assert_eq!(a.reconcile(&away).unwrap().held_back, 0);
    assert!(contents(&a).is_empty());
    assert_converged(&a, &away);
}

#[test]
fn a_horizon_in_the_future_is_refused_and_reported() {
    let (right, fast) = (HandClock::at(START).store(), HandClock::at(HORIZON).store());
    right.remove("k").unwrap();
    fast.purge(at(HORIZON)).unwrap();
    let report = right.reconcile(&fast).unwrap();
    let refused: Vec<_> = report.future_horizons.iter().map(|it| (it.horizon, it.side)).collect();
    assert_eq!(refused, [(at(HORIZON), Side::Here)]);
    assert_eq!(horizon(&right), None);
    assert_eq!(contents(&right).len(), 1);
}

#[test]
fn a_horizon_passes_only_to_a_side_that_received_the_whole_tree() {
    let clock = HandClock::at(HORIZON);
    let (purged, other) = (clock.store(), clock.store());
    purged.purge(at(HORIZON)).unwrap();
    other.diff(&purged).unwrap();
    let options = SyncOptions::new;
    for partial in
        [options().range("a"..), options().direction(Direction::Push), options().trees(["t"])]
    {
        other.reconcile_with(&purged, &partial).unwrap();
        assert_eq!(horizon(&other), None);
    }
    other.reconcile_with(&purged, &options().direction(Direction::Pull)).unwrap();
    assert_eq!(horizon(&other), Some(HORIZON));
}

#[test]
fn a_dropped_record_does_not_come_back_to_a_replica_that_has_no_horizon_yet() {
    for format in [2, 3] {
        let [a, _, c] = after_an_absence_in(format);
        let stale = HandClock::at(HORIZON).store();
        stale.reconcile(&c).unwrap();
        let drop = SyncOptions::new().prefix("deleted").late(Late::Drop);
        assert_eq!(c.reconcile_with(&a, &drop).unwrap().late_dropped, 1);
        assert_eq!(horizon(&c), None);
        let report = c.reconcile(&stale).unwrap();
        assert_eq!(text(&c, "deleted"), None);
        // In format 3 it has the horizon of that prefix, in place of the tombstone.
        match format {
            2 => assert_eq!(text(&stale, "deleted"), None),
            _ => assert_eq!(held(&report), ["deleted Late Here"]),
        }
    }
}

#[test]
fn a_horizon_in_the_holders_future_neither_keeps_nor_drops() {
    for (late, ahead) in [(Late::Drop, 365 * DAY), (Late::Keep, 365 * DAY), (Late::Keep, SECOND)] {
        let (right, fast) = (HandClock::at(START).store(), HandClock::at(START + ahead).store());
        right.insert("k", "fresh").unwrap();
        fast.purge(at(START + ahead)).unwrap();
        let (before, options) = (contents(&right), SyncOptions::new().late(late));
        assert_eq!(held(&right.reconcile_with(&fast, &options).unwrap()), ["k Late There"]);
        for direction in [Direction::Both, Direction::Pull] {
            let report = fast.reconcile_with(&right, &options.clone().direction(direction));
            assert_eq!(held(&report.unwrap()), ["k Late Here"]);
        }
        assert!(contents(&right) == before && contents(&fast).is_empty());
    }
}
