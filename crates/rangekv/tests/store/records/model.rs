//! Random transactions on several trees, held to `BTreeMap`s across rollbacks and reopening.

use std::collections::VecDeque;
use std::ops::{Bound, RangeBounds};

use fastrand::Rng;
use rangekv::{Bytes, Iter, Store, View, Writer};

use crate::support::*;

const TREES: [&str; 3] = ["", "a", "b"];

type Pair = (Vec<u8>, Vec<u8>);

#[test]
fn a_store_behaves_like_a_map_of_winners() {
    for seed in seeds(4, 300) {
        let mut rng = Rng::with_seed(seed);
        let directory = tempfile::tempdir().unwrap();
        let clock = HandClock::at(START);
        let open = || clock.options().open(directory.path().join("s")).unwrap();
        let mut store = open();
        let mut model = Model::default();
        for _ in 0..40 {
            clock.set(START + rng.u64(..100));
            let before = (store.snapshot().unwrap(), model.clone());
            transact(&store, &mut model, clock.now(), &mut rng);
            for (index, name) in TREES.iter().enumerate() {
                let then = before.0.open_tree(name).unwrap();
                check(&then, &before.1.trees[index], &mut rng);
                let now = store.open_tree(name).unwrap();
                assert_eq!(contents(&now), model.trees[index]);
                check(&now.snapshot().unwrap(), &model.trees[index], &mut rng);
            }
            if rng.u8(..8) == 0 {
                drop((store, before));
                store = open();
            }
        }
        assert!(store.verify().unwrap().is_empty());
        check_fingerprints(&store, &model.trees[0], &mut rng);
    }
}

#[derive(Clone, Default)]
struct Model {
    trees: [Contents; 3],
    clock: u64,
}

fn transact(store: &Store, model: &mut Model, now: u64, rng: &mut Rng) {
    let mut txn = store.write().unwrap();
    let mut next = model.clone();
    let issued = now.max(model.clock + 1);
    let writes = if rng.bool() { 5 } else { 300 };
    for _ in 0..rng.usize(..writes) {
        let index = rng.usize(..TREES.len());
        let writer = match index {
            0 => &mut *txn,
            _ => txn.open_tree(TREES[index]).unwrap(),
        };
        let (key, value) = (random_key(rng), random_value(rng));
        let committed = model.trees[index].get(&key);
        let record = if rng.u8(..4) == 0 {
            let record = (START + rng.u64(..200), value);
            let wins = committed.is_none_or(|old| precedence(&record) > precedence(old));
            assert_eq!(write_at(writer, &key, &record), wins);
            committed.filter(|_| !wins).cloned().unwrap_or(record)
        } else {
            match &value {
                Some(value) => writer.insert(&key, value).unwrap(),
                None => writer.remove(&key).unwrap(),
            }
            next.clock = issued;
            (committed.map_or(0, |old| old.0 + 1).max(issued), value)
        };
        next.trees[index].insert(key, record);
        match rng.u8(..100) {
            0 => check(&writer.view().unwrap(), &next.trees[index], rng),
            1..10 => {
                let key = random_key(rng);
                let expected = next.trees[index].get(&key).and_then(|r| r.1.as_deref());
                assert_eq!(writer.get(&key).unwrap().as_deref(), expected);
            }
            _ => {}
        }
    }
    if rng.u8(..5) > 0 {
        txn.commit().unwrap();
        *model = next;
    }
}

fn write_at(writer: &mut Writer, key: &[u8], (version, value): &Plain) -> bool {
    match value {
        Some(value) => writer.insert_at(key, value, at(*version)).unwrap(),
        None => writer.remove_at(key, at(*version)).unwrap(),
    }
}

fn check(view: &View<'_>, model: &Contents, rng: &mut Rng) {
    let live: Vec<Pair> =
        model.iter().filter_map(|(key, record)| Some((key.clone(), record.1.clone()?))).collect();
    assert_eq!(view.len(), live.len() as u64);
    assert_eq!(view.first().unwrap().map(owned).as_ref(), live.first());
    assert_eq!(view.last().unwrap().map(owned).as_ref(), live.last());
    for _ in 0..3 {
        let key = random_key(rng);
        let value = model.get(&key).and_then(|record| record.1.as_deref());
        assert_eq!(view.get(&key).unwrap().as_deref(), value);
        assert_eq!(view.contains_key(&key).unwrap(), value.is_some());
        let below = live.partition_point(|pair| pair.0 < key);
        assert_eq!(view.rank(&key).unwrap(), below as u64);
        let rank = rng.usize(..live.len() + 2);
        let selected = view.select(rank as u64).unwrap().map(owned);
        assert_eq!(selected.as_ref(), live.get(rank));

        let prefixed = live.iter().filter(|pair| pair.0.starts_with(&key));
        check_scan(view.scan_prefix(&key), prefixed.collect(), rng);
        let range = (random_bound(rng), random_bound(rng));
        let inside: VecDeque<_> = live.iter().filter(|pair| range.contains(&pair.0)).collect();
        let all = model.keys().filter(|key| range.contains(*key)).count();
        let summary = view.summary(&range).unwrap();
        assert_eq!(view.count(&range).unwrap(), inside.len() as u64);
        assert_eq!(summary.records, inside.len() as u64);
        assert_eq!(summary.tombstones, (all - inside.len()) as u64);
        assert_eq!(view.records(&range).rev().count(), all);
        check_scan(view.range(&range), inside, rng);
    }
}

/// Takes from either end at random until the ends meet.
fn check_scan(mut scan: Iter<'_>, mut expected: VecDeque<&Pair>, rng: &mut Rng) {
    for _ in 0..expected.len() + 2 {
        let (found, expected) = match rng.bool() {
            true => (scan.next(), expected.pop_front()),
            false => (scan.next_back(), expected.pop_back()),
        };
        assert_eq!(found.map(|pair| owned(pair.unwrap())).as_ref(), expected);
    }
}

/// A range's fingerprint is that of a store that holds only that range, written in another order.
fn check_fingerprints(store: &Store, model: &Contents, rng: &mut Rng) {
    for _ in 0..4 {
        let range = (random_bound(rng), random_bound(rng));
        let part = quick().temporary().unwrap();
        let mut txn = part.write().unwrap();
        for (key, record) in model.iter().rev().filter(|(key, _)| range.contains(*key)) {
            write_at(&mut txn, key, record);
        }
        txn.commit().unwrap();
        let expected = part.fingerprint(..).unwrap();
        assert_eq!(store.fingerprint(&range).unwrap(), expected);
    }
}

fn owned((key, value): (Bytes, Bytes)) -> Pair {
    (key.to_vec(), value.to_vec())
}

/// Few distinct bytes, so that keys repeat and are prefixes of each other.
fn random_key(rng: &mut Rng) -> Vec<u8> {
    let length = rng.usize(..6);
    let mut key: Vec<u8> = (0..length).map(|_| [0, 1, b'k', 0xfe, 0xff][rng.usize(..5)]).collect();
    if rng.u8(..50) == 0 {
        key.resize(rangekv::MAX_KEY_BYTES, 0xff);
    }
    key
}

fn random_value(rng: &mut Rng) -> Option<Vec<u8>> {
    let length = match rng.u8(..40) {
        0..12 => return None,
        12 => rng.usize(..20_000),
        13..20 => rng.usize(..2),
        _ => rng.usize(..300),
    };
    Some(vec![rng.u8(..); length])
}

fn random_bound(rng: &mut Rng) -> Bound<Vec<u8>> {
    match rng.u8(..5) {
        0 => Bound::Unbounded,
        1 | 2 => Bound::Included(random_key(rng)),
        _ => Bound::Excluded(random_key(rng)),
    }
}
