//! A mirror makes its scope equal to the source's, and refuses to remove too much.

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rangekv::{Cancel, Direction, Error, Store, SyncError, SyncOptions};

use crate::support::*;

fn mirror() -> SyncOptions {
    SyncOptions::new().direction(Direction::Mirror)
}

fn horizon(store: &Store, tree: &str) -> Option<rangekv::Version> {
    store.open_tree(tree).unwrap().snapshot().unwrap().horizon()
}

#[test]
fn the_scope_ends_equal_and_the_rest_untouched() {
    for_each_seed(40, |seed, rng| {
        let [copy, source] = drifted(rng).each_ref().map(store_of);
        for (store, tree) in [(&copy, ""), (&source, ""), (&copy, "a"), (&source, "bb")] {
            store.open_tree(tree).unwrap().purge(at(rng.u64(..100))).unwrap();
        }
        let (before, wanted) = (contents(&copy), contents(&source));
        let from = [vec![], vec![100]][rng.usize(..2)].clone();
        let trees = [vec!["", "a", "bb"], vec!["a"]][rng.usize(..2)].clone();
        let in_scope =
            |place: &Place| place.1 >= from && trees.iter().any(|tree| tree.as_bytes() == place.0);
        // A limit that could be passed makes it count first.
        let live = || before.iter().filter(|(place, record)| in_scope(place) && record.1.is_some());
        let going = live().filter(|(place, _)| wanted.get(place).is_none_or(|it| it.1.is_none()));
        let half = before.values().filter(|it| it.1.is_some()).count() / 2;
        let limit = [u64::MAX, half.max(going.count()) as u64];
        let options =
            any_search(seed, rng).direction(Direction::Mirror).max_delete(limit[rng.usize(..2)]);
        let options = options.range(from.clone()..).trees(&trees);
        let report = copy.reconcile_with(&source, &options).unwrap();

        let kept = before.iter().filter(|it| !in_scope(it.0));
        let expected = kept.chain(wanted.iter().filter(|it| in_scope(it.0)));
        assert!(contents(&copy).iter().eq(expected.collect::<std::collections::BTreeMap<_, _>>()));
        assert!(contents(&source) == wanted);
        let replaced = live().filter(|(place, record)| wanted.get(place) != Some(record)).count();
        let removed = live().filter(|(place, _)| !wanted.contains_key(place)).count();
        assert_eq!((report.replaced, report.removed), (replaced as u64, removed as u64));
        assert_eq!((report.held_back, report.sent), (0, 0));
        for tree in trees.iter().filter(|_| from.is_empty()) {
            assert_eq!(horizon(&copy, tree), horizon(&source, tree));
        }
        let again = copy.reconcile_with(&source, &options).unwrap();
        assert_eq!((again.received, again.removed, again.round_trips), (0, 0, 1));
    });
}

/// A copy with `keys` live keys, and a source that has deleted `tombstones` and lacks `strays`.
fn thinned(keys: usize, tombstones: usize, strays: usize) -> [Store; 2] {
    let all = random_records(&mut Rng::with_seed(0), keys, 1);
    let mut source: Contents = all.clone().into_iter().skip(strays).collect();
    source.values_mut().take(tombstones).for_each(|record| *record = (record.0 + 1, None));
    source.insert(place([]), (1, Some(b"new".to_vec())));
    [store_of(&all), store_of(&source)]
}

#[test]
fn more_than_half_is_refused_with_nothing_changed() {
    for (keys, tombstones, strays, limit, refused) in [
        (100, 0, 100, None, false),
        (101, 0, 101, None, true),
        (1000, 250, 250, None, false),
        (1000, 250, 251, None, true),
        (1000, 501, 0, None, true),
        (1000, 0, 1000, Some(1000), false),
        (10, 1, 1, Some(1), true),
        (10, 0, 0, Some(0), false),
    ] {
        let [copy, source] = thinned(keys, tombstones, strays);
        let options = limit.map_or(mirror(), |limit| mirror().max_delete(limit));
        let before = contents(&copy);
        assert_eq!(copy.diff_with(&source, &options).is_err(), refused);
        match copy.reconcile_with(&source, &options) {
            Ok(_) => assert!(!refused && contents(&copy) == contents(&source)),
            Err(Error::TooManyDeletes { keys: going, .. }) => {
                assert!(refused && contents(&copy) == before);
                assert_eq!(going, (tombstones + strays) as u64);
            }
            Err(error) => panic!("{error}"),
        }
    }
}

#[test]
fn the_limit_holds_against_a_source_that_is_wiped_after_the_count() {
    let [copy, source] = thinned(1000, 0, 1);
    let (wiped, keys) = (source.clone(), contents(&source));
    // The count has its snapshot by the first report of progress.
    let once = std::sync::Once::new();
    let options = mirror().on_progress(move |progress| {
        if progress.bytes_received > 0 {
            once.call_once(|| keys.keys().for_each(|(_, key)| wiped.remove(key).unwrap()));
        }
    });
    assert!(matches!(copy.reconcile_with(&source, &options), Err(Error::TooManyDeletes { .. })));
    assert!(copy.len().unwrap() >= 1000);
}

#[test]
fn an_interrupted_mirror_is_finished_by_the_next() {
    let rng = &mut Rng::with_seed(1);
    let [ours, theirs] = [(); 2].map(|()| random_records(rng, 2000, 200));
    let (copy, source) = (store_of(&ours), store_of(&theirs));
    for limit in [1_000, 100_000, 200_000] {
        let cancel = Cancel::new();
        let options = mirror().max_delete(u64::MAX).cancel(cancel.clone()).on_progress(move |it| {
            if it.bytes_received > limit {
                cancel.cancel();
            }
        });
        let _ = copy.reconcile_with(&source, &options);
        assert!(contents(&copy).keys().all(|it| ours.contains_key(it) || theirs.contains_key(it)));
    }
    copy.reconcile_with(&source, &mirror().max_delete(u64::MAX)).unwrap();
    assert!(contents(&copy) == theirs);
}

#[test]
fn a_record_from_the_future_is_held_back_and_its_key_is_no_stray() {
    let [copy, source] = [(); 2].map(|()| store_of(&Contents::new()));
    let next_year = SystemTime::now() + Duration::from_secs(365 * 86_400);
    for (key, bytes) in [("small", 1), ("offered", 1000)] {
        copy.insert(key, "mine").unwrap();
        source.insert_at(key, vec![0; bytes], next_year.into()).unwrap();
    }
    let before = contents(&copy);
    assert_eq!(copy.reconcile_with(&source, &mirror()).unwrap().held_back, 2);
    assert!(contents(&copy) == before);
}

#[test]
fn a_tree_whose_merge_function_is_missing_stays_and_the_others_follow() {
    let merging = quick_options().merge("best", "max", |_, a, b| a.max(b).to_vec());
    let (copy, source) = (merging.temporary().unwrap(), store_of(&Contents::new()));
    let best = copy.open_tree("best").unwrap();
    (0..200u8).for_each(|key| best.insert([key], "9").unwrap());
    copy.insert("stray", "").unwrap();
    let error = copy.reconcile_with(&source, &mirror()).unwrap_err();
    assert!(matches!(error, Error::Sync(SyncError::Merge { .. })), "{error}");
    assert_eq!((best.len().unwrap(), copy.len().unwrap()), (200, 0));

    // Where both have the function, the source's value stands without a merge.
    let source = merging.temporary().unwrap();
    source.open_tree("best").unwrap().insert([0], "1").unwrap();
    copy.reconcile_with(&source, &mirror().max_delete(200)).unwrap();
    assert!(contents(&copy) == contents(&source));
}
