//! The fingerprint and the purge of a whole store.

use fastrand::Rng;
use rangekv::{Error, Store, SyncOptions};

use crate::support::*;

/// So few kinds of store are possible that two are often equal, or differ in one thing.
fn small_store(rng: &mut Rng) -> Store {
    let (mut options, merges) = (HandClock::at(START).options(), rng.u8(..4) == 0);
    if merges {
        options = options.merge("ab", ["one", "other"][rng.usize(..2)], union);
    }
    let store = options.temporary().unwrap();
    for _ in 0..rng.u8(..4) {
        let tree = store.open_tree(["", "a", "ab"][rng.usize(..3)]).unwrap();
        let key = ["b", "c"][rng.usize(..2)];
        match rng.u8(..4) {
            0 => drop(tree.insert_at(key, "", at(5)).unwrap()),
            1 => drop(tree.remove_at(key, at(5)).unwrap()),
            _ if merges && tree.name() == b"ab" => {}
            _ => drop(tree.purge(at(rng.u64(4..8))).unwrap()),
        }
    }
    store
}

#[test]
fn fingerprints_are_equal_exactly_when_a_diff_finds_nothing() {
    let mut rng = Rng::with_seed(1);
    let stores: Vec<_> = (0..24).map(|_| small_store(&mut rng)).collect();
    let mut outcomes = [0, 0];
    for (index, one) in stores.iter().enumerate() {
        for other in &stores[..index] {
            let from = ["", "c"][rng.usize(..2)];
            let diff = one.diff_with(other, &SyncOptions::new().range(from..)).unwrap();
            let [ours, theirs] = [one, other].map(|store| store.fingerprint_all_trees(from..));
            let equal = ours.unwrap() == theirs.unwrap();
            assert_eq!(equal, diff.differences.is_empty(), "{diff:?}");
            outcomes[usize::from(equal)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
}

#[test]
fn a_purge_covers_every_tree_but_those_that_merge() {
    let store = HandClock::at(START).options().merge("sets", "union", union).temporary().unwrap();
    for name in ["", "a", "sets"] {
        let tree = store.open_tree(name).unwrap();
        tree.remove_at("old", at(1)).unwrap();
        tree.remove_at("new", at(9)).unwrap();
    }
    assert!(matches!(store.purge_all_trees(at(START + 1)), Err(Error::FutureHorizon { .. })));
    let report = store.purge_all_trees(at(5)).unwrap();
    assert_eq!((report.dropped, report.skipped_trees), (2, vec![b"sets".to_vec()]));
    let snapshot = store.snapshot().unwrap();
    assert_eq!(snapshot.summary_all_trees(..).unwrap().tombstones, 4);
    let horizons = ["", "a", "sets"].map(|name| snapshot.open_tree(name).unwrap().horizon());
    assert_eq!(horizons, [Some(at(5)), Some(at(5)), None]);
}
