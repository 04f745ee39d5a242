//! Refreshing a tree from a dump, against a model on plain maps.

use std::collections::BTreeMap;

use fastrand::Rng;
use rangekv::{Error, Prefix, RefreshReport};

use crate::support::*;

const HORIZON: u64 = 3;

fn random_value(rng: &mut Rng) -> Option<Vec<u8>> {
    let length = [0, 1, 900, 900, 3000][rng.usize(..5)];
    (rng.u8(..5) > 0).then(|| vec![rng.u8(..2); length])
}

#[test]
fn a_refresh_does_and_counts_what_the_model_does() {
    for seed in seeds(40, 5000) {
        let mut rng = Rng::with_seed(seed);
        let clock = HandClock::at(START);
        // With so small a cache, the larger dumps spill.
        let store = clock.options().cache_bytes(1 << 20).temporary().unwrap();
        let keys = [4, 30, 30, 1500][rng.usize(..4)];
        let mut txn = store.write().unwrap();
        for _ in 0..keys {
            let (key, version) = (key(rng.usize(..keys)), at(rng.u64(1..8)));
            match random_value(&mut rng) {
                Some(value) => txn.insert_at(key, value, version).unwrap(),
                None => txn.remove_at(key, version).unwrap(),
            };
        }
        txn.commit().unwrap();
        store.purge(at(HORIZON)).unwrap();
        let before = contents(&store);

        let (skip, fixed) = (rng.u8(..4) > 0, rng.bool().then(|| rng.u64(1..8)));
        let scope = key(rng.usize(..=keys / 2)).into_bytes()..key(rng.usize(..=keys)).into_bytes();
        let mut refresh =
            store.refresh().unwrap().skip_unchanged(skip).delete_missing(&scope).max_delete(9999);
        if let Some(version) = fixed {
            refresh = refresh.at(at(version));
        }
        let wins = |new: &Plain, old: Option<&Plain>| {
            old.is_none_or(|old| precedence(new) > precedence(old) && !(skip && old.1 == new.1))
        };
        let (mut dump, mut counts) = (BTreeMap::new(), RefreshReport::default());
        for _ in 0..rng.usize(..keys * 2) {
            let key = key(rng.usize(..keys)).into_bytes();
            let stored = before.get(&key).filter(|_| rng.bool());
            let value = stored.map_or_else(|| random_value(&mut rng), |record| record.1.clone());
            let own = (rng.u8(..4) == 0).then(|| rng.u64(1..8));
            refresh.row(&key, value.as_deref(), own.map(at)).unwrap();
            let new = (own.or(fixed).unwrap_or(START), value);
            let late = new.0 < HORIZON && new.1.is_some();
            counts.late += u64::from(late && wins(&new, before.get(&key)));
            let earlier = dump.insert(key.clone(), new);
            if let Some((version, value)) = earlier {
                let traceless = version < HORIZON && value.is_none() && !before.contains_key(&key);
                *if traceless { &mut counts.unchanged } else { &mut counts.repeated } += 1;
            }
        }
        let report = refresh.commit().unwrap();

        let missing = before.iter().filter(|(key, (_, value))| {
            value.is_some() && scope.contains(key) && !dump.contains_key(*key)
        });
        let delete = (fixed.unwrap_or(START), None);
        let mut expected = before.clone();
        for (key, new) in dump.iter().chain(missing.map(|(key, _)| (key, &delete))) {
            let old = before.get(key);
            let old_value = old.and_then(|old| old.1.as_ref());
            let same = old_value == new.1.as_ref();
            let wins = wins(new, old);
            if wins {
                expected.insert(key.clone(), new.clone());
            }
            counts.lost += u64::from(!wins && !same);
            match (old_value, &new.1) {
                _ if !same && !wins => {}
                _ if same => counts.unchanged += u64::from(dump.contains_key(key)),
                (None, _) => counts.added += 1,
                (_, None) => counts.deleted += 1,
                _ => counts.changed += 1,
            }
        }
        expected.retain(|_, (version, value)| value.is_some() || *version >= HORIZON);
        assert!(contents(&store) == expected);
        assert_eq!(report, counts);
    }
}

#[test]
fn a_refresh_refuses_to_delete_too_much_and_changes_nothing() {
    for (live, missing, deletes, limit, allowed) in [
        (100, 100, 0, None, true),
        (101, 101, 0, None, false),
        (300, 150, 0, None, true),
        (300, 151, 0, None, false),
        (300, 100, 51, None, false),
        (300, 300, 0, Some(300), true),
        (300, 1, 0, Some(0), false),
    ] {
        let store = quick().temporary().unwrap();
        fill(&store, 0..live);
        // Neither tombstones nor keys outside the scope raise the limit.
        let mut txn = store.write().unwrap();
        for number in 1000..2000 {
            txn.remove(key(number)).unwrap();
            txn.insert(format!("other/{number}"), "").unwrap();
        }
        txn.commit().unwrap();
        let before = store.fingerprint(..).unwrap();

        let refresh = store.refresh().unwrap().delete_missing(Prefix("key/"));
        let mut refresh = limit.into_iter().fold(refresh, |refresh, keys| refresh.max_delete(keys));
        for number in missing..live {
            let value = (number >= missing + deletes).then_some(&b"new"[..]);
            refresh.row(key(number).as_bytes(), value, None).unwrap();
        }
        match refresh.commit() {
            Ok(report) => assert!(allowed && report.deleted == missing as u64),
            Err(error) => assert!(!allowed && matches!(error, Error::TooManyDeletes { .. })),
        }
        assert_eq!(store.fingerprint(..).unwrap() != before, allowed);
    }
}

#[cfg(target_os = "linux")] // The counters come from /proc.
#[test]
fn a_refresh_that_changes_nothing_writes_nothing() {
    let store = quick().cache_bytes(1 << 20).temporary().unwrap();
    fill(&store, 0..20_000);
    let before = thread_io("wchar");
    let mut refresh = store.refresh().unwrap().delete_missing(..);
    for number in (0..20_000).map(|number| number * 7919 % 20_000) {
        refresh.insert(key(number), format!("{number:100}")).unwrap();
    }
    assert_eq!(refresh.commit().unwrap().unchanged, 20_000);
    assert_eq!(thread_io("wchar"), before);
}

#[test]
fn a_tree_with_a_merge_function_is_refused() {
    let store = quick().merge("", "union", union).temporary().unwrap();
    assert!(matches!(store.refresh(), Err(Error::MergeRefresh { .. })));
}

#[test]
fn deletes_in_a_local_tree_are_counted_though_they_leave_no_tombstones() {
    let local = quick().temporary().unwrap().open_local_tree("t").unwrap();
    fill(&local, 0..2);
    let mut refresh = local.refresh().unwrap().delete_missing(..);
    refresh.row(key(0).as_bytes(), None, None).unwrap();
    refresh.insert("new", "").unwrap();
    let RefreshReport { added, unchanged, deleted, repeated, .. } = refresh.commit().unwrap();
    assert_eq!((added, unchanged, deleted, repeated, contents(&local).len()), (1, 0, 2, 0, 1));
}

#[test]
fn a_row_larger_than_a_batch_keeps_its_place_and_a_failed_row_stops_the_commit() {
    let store = quick().cache_bytes(1 << 20).temporary().unwrap();
    let mut refresh = store.refresh().unwrap();
    for (key, length) in [("", 0), ("", 1), ("a", 1), ("a", 200_000), ("b", 200_000), ("b", 1)] {
        refresh.insert(key, vec![0; length]).unwrap();
    }
    assert!(refresh.insert([0; 1025], "").is_err());
    assert_eq!(refresh.commit().unwrap().repeated, 3);
    assert_eq!(["", "a", "b"].map(|key| text(&store, key).unwrap().len()), [1, 200_000, 1]);

    store.insert_at("", "cannot be replaced", at(u64::MAX)).unwrap();
    let mut refresh = store.refresh().unwrap().delete_missing("a"..);
    ["", "a", "b"].iter().for_each(|key| refresh.insert(key, "").unwrap());
    assert!(refresh.insert("c", vec![0; 200_000]).is_err());
    assert!(matches!(refresh.commit(), Err(Error::LastVersion { .. })));
}
