//! Transactions far larger than their memory.

use std::sync::Arc;

use rangekv_tree::{Database, Entry};

use crate::model::*;
use crate::monoids::Xor;

fn small_database() -> Database {
    Database::temporary(&config(0), Arc::new(Xor(16))).unwrap()
}

fn shuffled(count: u64) -> Vec<u64> {
    let mut numbers: Vec<u64> = (0..count).collect();
    fastrand::Rng::with_seed(count).shuffle(&mut numbers);
    numbers
}

#[test]
fn a_load_in_random_order_reads_its_data_back_about_once_and_leaves_little_free() {
    let database = small_database();
    put_numbered(&database, shuffled(100_000), 0);
    let (read, size) = (database.pages_read(), database.file_bytes().unwrap() / 4096);
    let tree = default_tree(&database);
    assert_eq!(tree.summary(), default_tree(&numbered_database(0..100_000)).summary());
    let leaves = pages_of(&tree).1;
    assert!(
        read < leaves * 5 / 4 && size < leaves * 5 / 4,
        "{read} read, {size} in the file, {leaves} leaves"
    );
    assert_eq!(database.verify().unwrap(), []);
}

#[test]
fn more_runs_than_can_be_merged_at_once_still_load() {
    let database = small_database();
    put_numbered(&database, shuffled(300_000), 0);
    assert_eq!(
        default_tree(&database).summary(),
        default_tree(&numbered_database(0..300_000)).summary()
    );
}

#[test]
fn overwrites_are_counted_in_the_buffer_across_runs_and_against_the_tree() {
    for order in [shuffled(20_000), (0..20_000).collect()] {
        let database = small_database();
        put_numbered(&database, 0..5000, 0);
        let mut txn = database.write().unwrap();
        let tree = txn.open(b"").unwrap();
        let again = order.iter().step_by(10).flat_map(|number| [number, number]);
        for (&number, stamp) in order.iter().chain(again).zip(1..) {
            txn.put(tree, Entry { key: &numbered_key(number), stamp, value: Some(&[1; 100]) })
                .unwrap();
        }
        assert_eq!(txn.overwrites().unwrap(), 4000);
        assert_eq!(txn.get(tree, &numbered_key(order[0])).unwrap().unwrap().stamp, 20_002);
    }
}

#[test]
fn a_rollback_gives_back_what_it_spilled() {
    let database = small_database();
    let before = database.file_bytes().unwrap();
    let mut txn = database.write().unwrap();
    let tree = txn.open(b"").unwrap();
    for number in shuffled(20_000) {
        txn.put(tree, Entry { key: &numbered_key(number), stamp: 0, value: Some(&[1; 100]) })
            .unwrap();
    }
    assert!(database.file_bytes().unwrap() > 2_000_000);
    drop(txn);
    assert_eq!(database.file_bytes().unwrap(), before);
}

#[test]
fn reverts_are_counted_as_overwrites_and_commit_nothing() {
    let database = small_database();
    put_numbered(&database, 0..20_000, 0);
    let before = database.latest_commit().unwrap();
    let mut txn = database.write().unwrap();
    let tree = txn.open(b"").unwrap();
    txn.put(tree, Entry { key: &numbered_key(7), stamp: 1, value: None }).unwrap();
    for number in shuffled(20_000).into_iter().chain([9]) {
        txn.revert(tree, &numbered_key(number)).unwrap();
    }
    assert_eq!(txn.overwrites().unwrap(), 2);
    txn.commit().unwrap();
    assert_eq!(database.latest_commit().unwrap(), before);
}

#[test]
fn keys_that_start_alike_or_differ_only_in_trailing_zeros_keep_their_order_across_runs() {
    for mut rng in seeds(4) {
        let (database, mut model) = (small_database(), Model::new());
        let mut txn = database.write().unwrap();
        let tree = txn.open(b"").unwrap();
        for stamp in 0..4000 {
            let mut key = vec![0; rng.usize(..20)];
            if !key.is_empty() && rng.bool() {
                let at = rng.usize(..key.len());
                key[at] = rng.u8(..8) * 36;
            }
            let record = (stamp, Some(vec![1; 500]));
            txn.put(tree, entry((&key, &record))).unwrap();
            model.insert(key, record);
        }
        assert_eq!(txn.overwrites().unwrap(), 4000 - model.len() as u64);
        txn.commit().unwrap();
        assert_holds(&default_tree(&database), &Xor(16), &model);
    }
}
