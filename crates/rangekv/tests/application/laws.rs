//! The merge of documents is commutative, associative and idempotent to the byte, and shows what the
//! model does.

use fastrand::Rng;
use rangekv::{Direction, Fingerprint, Store, SyncOptions, Version};
use serde_json::json;

use super::model::{Action, Heard, any_action, any_object};
use super::support::{Time, order, seeds};

const KEYS: usize = 24;

fn pull(store: &Store, from: &Store) {
    let report =
        store.reconcile_with(from, &SyncOptions::new().direction(Direction::Pull)).unwrap();
    assert_eq!(report.held_back, 0, "{:?}", report.held);
}

/// A new store with the merge of `parts`, from left to right.
fn merged(time: &Time, parts: &[&Store]) -> Store {
    let store = time.store();
    parts.iter().for_each(|part| pull(&store, part));
    store
}

fn print(store: &Store) -> Fingerprint {
    store.fingerprint_all_trees(..).unwrap()
}

#[track_caller]
fn check_laws(time: &Time, [a, b, c]: &[Store; 3]) -> Store {
    let all = merged(time, &[a, b, c]);
    assert_eq!(print(&merged(time, &[a, b])), print(&merged(time, &[b, a])), "it does not commute");
    for [one, two, three] in [[a, b, c], [b, a, c], [c, a, b]] {
        assert_eq!(
            print(&merged(time, &[one, &merged(time, &[two, three])])),
            print(&all),
            "it does not associate"
        );
    }
    assert_eq!(print(&merged(time, &[&all, a, b, c, &all])), print(&all), "it is not idempotent");
    all
}

#[test]
fn any_three_histories_merge_as_the_model_does() {
    for seed in seeds(60) {
        println!("RANGEKV_SEED={seed}");
        let (mut rng, time) = (Rng::with_seed(seed), Time::new());
        let stores = [(); 3].map(|()| time.store());
        let mut heard = [(); 3].map(|()| vec![Heard::default(); KEYS]);
        for step in 0..rng.usize(3..20) {
            let (at, other) = (rng.usize(..3), rng.usize(..3));
            time.tick();
            if at != other && rng.u8(..3) == 0 {
                pull(&stores[at], &stores[other]);
                heard[at] = heard[at]
                    .iter()
                    .zip(&heard[other])
                    .map(|(one, other)| one.and(other))
                    .collect();
                continue;
            }
            let mut txn = stores[at].write().unwrap();
            let mut orders = txn.open_documents("orders").unwrap();
            for (key, heard) in heard[at].iter_mut().enumerate() {
                let (key, action) = (key.to_string(), any_action(&mut rng));
                match &action {
                    Action::Assign(document) => orders.insert(&key, document).unwrap(),
                    Action::Patch(patch) => orders.patch(&key, patch).unwrap(),
                    Action::Delete => orders.remove(&key).unwrap(),
                }
                heard.edit(step, &action);
                assert_eq!(orders.get(&key).unwrap(), heard.shown(), "{action:?}");
            }
            txn.commit().unwrap();
        }
        let all = check_laws(&time, &stores);
        for key in 0..KEYS {
            let expected = heard.iter().fold(Heard::default(), |all, it| all.and(&it[key]));
            assert_eq!(order(&all, &key.to_string()), expected.shown(), "{expected:?}");
        }
    }
}

/// The model has no ties, and replicas that are given versions have many.
#[test]
fn the_laws_hold_where_clocks_are_equal() {
    for seed in seeds(60) {
        println!("RANGEKV_SEED={seed}");
        let (mut rng, time) = (Rng::with_seed(seed), Time::new());
        let stores = [(); 3].map(|()| time.store());
        for version in (0..4).map(Version::from_micros) {
            for store in &stores {
                let mut txn = store.write().unwrap();
                txn.open_documents("orders").unwrap();
                let tree = txn.open_tree("orders").unwrap();
                for key in (0..KEYS).map(|key| key.to_string()) {
                    match rng.u8(..8) {
                        0 => tree.remove_at(key, version).unwrap(),
                        1..6 => tree
                            .insert_at(key, any_object(&mut rng, 0).to_string(), version)
                            .unwrap(),
                        _ => false,
                    };
                }
                txn.commit().unwrap();
            }
            if rng.bool() {
                pull(&stores[0], &stores[1]);
            }
        }
        check_laws(&time, &stores);
    }
}

/// Those of RFC 7396's appendix whose target and patch are both objects.
#[test]
fn a_patch_follows_the_rfc() {
    let orders = Store::temporary().unwrap().open_documents("orders").unwrap();
    for [target, patch, result] in [
        [json!({"a": "b"}), json!({"a": "c"}), json!({"a": "c"})],
        [json!({"a": "b"}), json!({"b": "c"}), json!({"a": "b", "b": "c"})],
        [json!({"a": "b", "b": "c"}), json!({"a": null}), json!({"b": "c"})],
        [json!({"a": ["b"]}), json!({"a": "c"}), json!({"a": "c"})],
        [json!({"a": {"b": "c"}}), json!({"a": {"b": "d", "c": null}}), json!({"a": {"b": "d"}})],
        [json!({"a": [{"b": "c"}]}), json!({"a": [1]}), json!({"a": [1]})],
        [json!({"e": null}), json!({"a": 1}), json!({"e": null, "a": 1})],
        [json!({}), json!({"a": {"bb": {"ccc": null}}}), json!({"a": {"bb": {}}})],
    ] {
        orders.insert("key", &target).unwrap();
        orders.patch("key", &patch).unwrap();
        assert_eq!(orders.get("key").unwrap(), Some(result));
    }
}
