//! A sync that would delete more than its limit deletes nothing, and any other does all its work.

use std::collections::BTreeMap;

use fastrand::Rng;
use rangekv::{Direction, Error, Late, Store, SyncOptions};

use crate::support::*;

/// So many trees of so many keys, at version 10.
fn forest(trees: usize, keys: u16) -> Contents {
    let record = |tree, key: u16| {
        ((format!("t{tree}").into_bytes(), key.to_be_bytes().to_vec()), (10, Some(vec![1])))
    };
    (0..trees).flat_map(|tree| (0..keys).map(move |key| record(tree, key))).collect()
}

fn deleted(contents: &Contents) -> Contents {
    contents.keys().map(|place| (place.clone(), (20, None))).collect()
}

fn live(contents: &Contents) -> impl Iterator<Item = &Place> {
    contents.iter().filter(|(_, record)| record.1.is_some()).map(|(place, _)| place)
}

fn horizons(store: &Store) -> [Option<rangekv::Version>; 4] {
    ["", "a", "bb", "t0"].map(|tree| store.open_tree(tree).unwrap().snapshot().unwrap().horizon())
}

#[test]
fn one_key_too_many_is_refused_and_the_limit_itself_changes_no_result() {
    for_each_seed(60, |seed, rng| {
        let mut sides = drifted(rng);
        // Large values come last, in turns of their own.
        for (index, side) in sides.iter_mut().enumerate().filter(|_| seed % 4 == 0) {
            side.insert(place([9; 3].map(|it| it + index as u8)), (99, Some(vec![0; 2 << 20])));
        }
        let purges = [rng.u64(..100), rng.u64(..100)];
        let pair = || {
            let stores = sides.each_ref().map(store_of);
            stores[0].open_tree("a").unwrap().purge(at(purges[0])).unwrap();
            stores[1].purge(at(purges[1])).unwrap();
            stores
        };
        use Direction::{Both, Mirror, Pull, Push};
        let direction = [Both, Both, Pull, Push, Mirror][rng.usize(..5)];
        let late = [Late::Hold, Late::Drop][rng.usize(..2)];
        let options = any_search(seed, rng).direction(direction).late(late);
        // The older protocols cannot tell a dry run which horizons are firm.
        let options = if late == Late::Drop { options.offer_protocol(3) } else { options };

        let [here, there] = pair();
        let before = contents(&here);
        let free = here.reconcile_with(&there, &options.clone().max_delete(u64::MAX)).unwrap();
        let expected = [&here, &there].map(|store| (contents(store), horizons(store)));
        let mut lost = BTreeMap::<_, u64>::new();
        for place in live(&before) {
            if expected[0].0.get(place).is_none_or(|record| record.1.is_none()) {
                *lost.entry(place.0.clone()).or_default() += 1;
            }
        }
        let is_total = rng.bool();
        let counts = lost.values().copied();
        let needed = if is_total { counts.sum() } else { counts.max().unwrap_or(0) };
        let limited = |keys| match is_total {
            true => options.clone().max_delete_total(keys),
            false => options.clone().max_delete(keys),
        };

        let [here, there] = pair();
        if needed > 0 {
            let claims = [&here, &there].map(horizons);
            let dry_run = here.diff_with(&there, &limited(needed - 1)).unwrap_err();
            let error = here.reconcile_with(&there, &limited(needed - 1)).unwrap_err();
            assert_eq!(dry_run.to_string(), error.to_string());
            let Error::TooManyDeletes { keys, trees, .. } = error else { panic!("{error}") };
            assert_eq!((keys, BTreeMap::from_iter(trees)), (needed, lost));
            let after = contents(&here);
            assert!(live(&before).all(|place| after[place].1.is_some()));
            assert_eq!([&here, &there].map(horizons), claims);
        }
        here.diff_with(&there, &limited(needed)).unwrap();
        let report = here.reconcile_with(&there, &limited(needed)).unwrap();
        assert!([&here, &there].map(|store| (contents(store), horizons(store))) == expected);
        assert_eq!(report.removed, free.removed);

        // The same as a sync that has no limit at all.
        if direction != Mirror {
            let [here, there] = pair();
            let plain = here.reconcile_with(&there, &options).unwrap();
            assert!([&here, &there].map(|store| (contents(store), horizons(store))) == expected);
            let counts = |it: &rangekv::Report| (it.received, it.replaced, it.late_dropped);
            assert_eq!(counts(&plain), counts(&free));
        }
    });
}

#[test]
fn a_mirrors_default_limit_holds_for_all_trees_together() {
    let all = forest(2000, 10);
    let (copy, empty) = (store_of(&all), store_of(&Contents::new()));
    let mirror = SyncOptions::new().direction(Direction::Mirror);
    let error = copy.reconcile_with(&empty, &mirror).unwrap_err().to_string();
    assert!(error.contains("20000 of the 20000 keys in scope in all trees"), "{error}");
    assert!(error.contains("10 in tree \"t0\"") && error.contains("in 1995 more"), "{error}");
    assert!(contents(&copy) == all);
    // Either number replaces both defaults.
    assert_eq!(
        copy.reconcile_with(&empty, &mirror.clone().max_delete(10)).unwrap().removed,
        20_000
    );
    let copy = store_of(&forest(1, 500));
    assert_eq!(copy.reconcile_with(&empty, &mirror.max_delete_total(500)).unwrap().removed, 500);
}

#[test]
fn the_peer_never_takes_a_refused_sync_for_done() {
    for (protocol_2, limit) in [(false, 2999), (true, 2999), (false, 3000), (true, 3000)] {
        let all = forest(3, 1000);
        let (here, there) = (store_of(&all), store_of(&deleted(&all)));
        // By adopting this horizon the peer would forget the tombstones that were refused.
        here.open_tree("t0").unwrap().purge(at(30)).unwrap();
        here.insert("ours", "").unwrap();
        let options = SyncOptions::new().offer_protocol_2(protocol_2).max_delete_total(limit);
        let mut sides = sessions(&here, &there, &options);
        let outcome = carry(&mut sides, |_, _| true);
        let is_allowed = limit == 3000;
        assert_eq!((outcome.is_ok(), sides[1].is_done()), (is_allowed, is_allowed));
        assert_eq!(sides[1].report().sent, if is_allowed { 3000 } else { 0 });
        assert_eq!(horizons(&there)[3].is_some(), is_allowed);
        assert!(there.contains_key("ours").unwrap());
    }
}

#[test]
fn a_sync_that_is_cut_anywhere_has_deleted_nothing_that_it_would_refuse() {
    let all = random_records(&mut Rng::with_seed(0), 20_000, 1);
    let gone = all.iter().map(|(place, record)| (place.clone(), (record.0 + 1, None))).collect();
    let (here, there) = (store_of(&all), store_of(&gone));
    for frames in 1.. {
        let mut sides = sessions(&here, &there, &SyncOptions::new().max_delete(19_999));
        let mut sent = 0..frames;
        let outcome = carry(&mut sides, |_, _| sent.next().is_some());
        drop(sides);
        assert_eq!(here.len().unwrap(), 20_000);
        if outcome.is_err() {
            break;
        }
    }
}

#[test]
fn late_records_that_a_hand_over_would_drop_count() {
    let (gateway, hub) = (store_of(&forest(1, 5)), store_of(&Contents::new()));
    write(&hub, &deleted(&forest(1, 5)));
    assert_eq!(hub.open_tree("t0").unwrap().purge(at(50)).unwrap(), 5);
    let options = SyncOptions::new().direction(Direction::Push).evict(true).late(Late::Drop);
    let refused = gateway.reconcile_with(&hub, &options.clone().max_delete(4));
    assert!(matches!(refused, Err(Error::TooManyDeletes { keys: 5, .. })));
    assert!(contents(&gateway) == forest(1, 5));
    // Evictions are no deletes.
    (0..9u8).for_each(|key| gateway.insert([key], "").unwrap());
    let report = gateway.reconcile_with(&hub, &options.max_delete(5)).unwrap();
    assert_eq!((report.late_dropped, report.evicted), (5, 9));
}
