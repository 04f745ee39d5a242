//! Syncs between replicas whose wall clocks disagree.

use std::time::Duration;

use crate::support::*;

#[test]
fn a_small_skew_syncs_and_the_slower_side_can_still_overwrite() {
    for skew in [SECOND, 600 * SECOND, HOUR] {
        let (slow, fast) = (HandClock::at(START).store(), HandClock::at(START + skew).store());
        fast.insert("k", "z").unwrap();
        assert_eq!(slow.reconcile(&fast).unwrap().received, 1);
        slow.insert("k", "a").unwrap();
        assert_eq!(slow.reconcile(&fast).unwrap().sent, 1);
        assert_eq!(text(&fast, "k").unwrap(), "a");
        assert_converged(&slow, &fast);
    }
}

#[test]
fn a_record_from_a_year_ahead_is_held_back_until_its_time_and_moves_no_clock() {
    let (clock, fast_clock) = (HandClock::at(START), HandClock::at(START));
    let (right, fast) = (clock.store(), fast_clock.store());
    right.insert_at("deleted", "here", at(1)).unwrap();
    fast.insert("timely", "").unwrap();
    fast_clock.set(START + 365 * DAY);
    fast.insert("ahead", "").unwrap();
    fast.remove("deleted").unwrap();

    let report = right.reconcile(&fast).unwrap();
    assert_eq!(held(&report), ["ahead Future Here", "deleted Future Here"]);
    let report = fast.reconcile(&right).unwrap();
    assert_eq!(held(&report), ["ahead Future There", "deleted Future There"]);
    assert_eq!(contents(&right).into_keys().collect::<Vec<_>>(), [&b"deleted"[..], b"timely"]);
    right.insert("next", "").unwrap();
    assert_eq!(version(&right, "next"), START + 1);

    clock.set(START + 365 * DAY);
    assert_eq!(right.reconcile(&fast).unwrap().received, 2);
    assert_converged(&right, &fast);
}

#[test]
fn the_limit_on_skew_can_be_set() {
    let options = HandClock::at(START).options().max_clock_skew(Duration::from_secs(5));
    let (strict, peer) = (options.temporary().unwrap(), quick().temporary().unwrap());
    peer.insert_at("at", "", at(START + 5 * SECOND)).unwrap();
    peer.insert_at("past", "", at(START + 5 * SECOND + 1)).unwrap();
    assert_eq!(held(&strict.reconcile(&peer).unwrap()), ["past Future Here"]);
}

#[test]
fn equal_versions_have_one_winner_everywhere() {
    // The long values differ only at their ends, beyond what an offer shows of them.
    for stem in [String::new(), "v".repeat(5000)] {
        let clock = HandClock::at(START);
        let stores = ["b", "c", "a"].map(|end| {
            let store = clock.store();
            store.insert("k", format!("{stem}{end}")).unwrap();
            store
        });
        stores[0].reconcile(&stores[1]).unwrap();
        stores[2].reconcile(&stores[0]).unwrap();
        assert_eq!(text(&stores[2], "k").unwrap(), format!("{stem}c"));
        assert_converged(&stores[0], &stores[1]);
        assert_converged(&stores[1], &stores[2]);
    }
}
