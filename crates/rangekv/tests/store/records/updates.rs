//! Ranges, ends, neighbours and updates of a key, against a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};

use rangekv::Bytes;

use crate::support::{assert_converged, fill, key, quick, seeds, union};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn pair(found: rangekv::Result<Option<(Bytes, Bytes)>>) -> Option<(Vec<u8>, Vec<u8>)> {
    found.unwrap().map(|(key, value)| (key.to_vec(), value.to_vec()))
}

fn grow(old: Option<&[u8]>) -> Option<Vec<u8>> {
    Some([old.unwrap_or_default(), b"+"].concat()).filter(|new| new.len() < 3)
}

/// One random call. Trees and transactions have the same methods, and no trait in common.
macro_rules! step {
    ($tree:expr, $model:expr, $rng:expr) => {{
        let (tree, model, rng): (_, &mut Model, &mut fastrand::Rng) = ($tree, $model, $rng);
        let [one, other] = [(); 2].map(|()| vec![rng.u8(..3); rng.usize(..8)]);
        let owned = |(key, value): (&Vec<u8>, &Vec<u8>)| (key.clone(), value.clone());
        match rng.u8(..12) {
            0 => assert_eq!(pair(tree.pop_min()), model.pop_first()),
            1 => assert_eq!(pair(tree.pop_max()), model.pop_last()),
            2 => {
                let (range, before) = (one..other, model.len());
                model.retain(|key, _| !range.contains(key));
                let count = if rng.bool() { tree.remove_range(range) } else { tree.evict(range) };
                assert_eq!(count.unwrap(), (before - model.len()) as u64);
            }
            3 => {
                let below = model.range(..one.clone()).next_back().map(owned);
                assert_eq!(pair(tree.get_lt(&one)), below);
                let above = model.range((Excluded(one.clone()), Unbounded)).next().map(owned);
                assert_eq!(pair(tree.get_gt(&one)), above);
            }
            kind => {
                let old = model.remove(&one);
                let new = grow(old.as_deref());
                let (found, expected) = match kind % 2 {
                    0 => (tree.update_and_fetch(&one, grow), &new),
                    _ => (tree.fetch_and_update(&one, grow), &old),
                };
                assert_eq!(found.unwrap().as_deref(), expected.as_deref());
                model.extend(new.map(|new| (one, new)));
            }
        }
    }};
}

#[test]
fn handles_and_transactions_agree_with_a_map() {
    for seed in seeds(10, 1_000) {
        let (store, mut model) = (quick().temporary().unwrap(), Model::new());
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..10 {
            (0..10).for_each(|_| step!(&store, &mut model, &mut rng));
            let mut txn = store.write().unwrap();
            (0..20).for_each(|_| step!(&mut txn, &mut model, &mut rng));
            txn.commit().unwrap();
            assert!(store.iter().map(|entry| pair(entry.map(Some)).unwrap()).eq(model.clone()));
        }
    }
}

#[test]
fn a_cleared_tree_is_cleared_on_its_peers() {
    let (store, peer) = (quick().cache_bytes(1 << 20).temporary().unwrap(), quick().temporary());
    let peer = peer.unwrap();
    fill(&store, 0..12_000);
    store.open_tree("other").unwrap().insert("k", "").unwrap();
    store.reconcile(&peer).unwrap();
    assert_eq!(store.remove_range(key(100)..).unwrap(), 11_900);
    store.clear().unwrap();
    assert_eq!(store.reconcile(&peer).unwrap().sent, 12_000);
    assert_eq!((peer.len().unwrap(), peer.open_tree("other").unwrap().len().unwrap()), (0, 1));
    assert_converged(&store, &peer);
}

#[test]
fn an_update_returns_what_the_merge_function_stored() {
    let store = quick().merge("", "union", union).temporary().unwrap();
    store.insert("k", "a").unwrap();
    assert_eq!(*store.update_and_fetch("k", |_| Some("b")).unwrap().unwrap(), *b"ab");
}
