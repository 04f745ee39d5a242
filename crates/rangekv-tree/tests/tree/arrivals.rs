//! Arrival numbers against a map of when each key was last put.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use rangekv_tree::{CommitNo, Database, Entry, MAX_KEY_BYTES, Monoid, Transaction};

use crate::model::{
    config, default_tree, entry, numbered_database, numbered_key, pages_of, put_numbered,
    random_key, random_record, seeds,
};
use crate::monoids::{self, Xor};

type Arrivals = BTreeMap<Vec<u8>, u64>;

fn temporary(format: u32, monoid: Arc<dyn Monoid>) -> Database {
    let mut config = config(64 << 10);
    config.format = format;
    Database::temporary(&config, monoid).unwrap()
}

fn read(database: &Database) -> Arrivals {
    let (mut cursor, mut found) = (default_tree(database).cursor(), Arrivals::new());
    while let Some(entry) = cursor.next().unwrap() {
        found.insert(entry.key().to_vec(), entry.arrival().get());
    }
    found
}

fn arrived(database: &Database, since: u64, from: &[u8]) -> Vec<Vec<u8>> {
    let (mut walk, mut keys) = (default_tree(database).arrived_since(CommitNo::new(since)), vec![]);
    walk.skip_to(from);
    while let Some(entry) = walk.next().unwrap() {
        keys.push(entry.key().to_vec());
    }
    keys
}

fn upgrade(database: &Database) {
    let mut txn = database.write().unwrap();
    txn.require_format_3().unwrap();
    txn.commit().unwrap();
}

/// Puts and deletes, which spill and are merged early now and then.
fn write(txn: &mut Transaction, model: &mut Arrivals, rng: &mut Rng) {
    let (tree, number) = (txn.open(b"").unwrap(), txn.base().commit().get() + 1);
    let run = model.keys().skip(rng.usize(..=model.len())).take(rng.choice([0, 0, 3, 90]).unwrap());
    for key in run.cloned().collect::<Vec<_>>() {
        txn.delete(tree, &key).unwrap();
        model.remove(&key);
    }
    for _ in 0..rng.choice([1, 1, 1, 2, 5, 40, 40, 1200]).unwrap() {
        let (key, record) = (random_key(rng, 3000), random_record(rng));
        txn.put(tree, entry((&key, &record))).unwrap();
        model.insert(key, number);
        if rng.u16(..500) == 0 {
            txn.view(tree).unwrap();
        }
    }
}

#[test]
fn each_entry_keeps_the_commit_that_last_put_it() {
    for (mut rng, format) in seeds(6).zip([3, 1, 2].into_iter().cycle()) {
        let folder = tempfile::tempdir().unwrap();
        let mut database = temporary(format, rng.choice(monoids::all()).unwrap());
        let (mut model, upgrade_at) = (Arrivals::new(), rng.u32(5..25));
        for step in 0..70 {
            if step == upgrade_at && format < 3 {
                // From here on, the numbers that the old pages give are the truth.
                model = read(&database);
                upgrade(&database);
            }
            match rng.u8(..16) {
                0 => database.compact().unwrap(),
                1 => {
                    let path = folder.path().join(step.to_string());
                    database.backup(&path).unwrap();
                    database =
                        Database::open(&path, &config(64 << 10), &monoids::by_descriptor).unwrap();
                }
                2 => write(&mut database.write().unwrap(), &mut model.clone(), &mut rng),
                _ => {
                    let mut txn = database.write().unwrap();
                    write(&mut txn, &mut model, &mut rng);
                    txn.commit_with(false).unwrap();
                }
            }
            let (found, latest) = (read(&database), database.latest_commit().unwrap().get());
            assert!(found.keys().eq(model.keys()));
            if format == 3 || step >= upgrade_at {
                assert!(found == model, "a wrong number at step {step}");
            }
            assert!(
                found
                    .values()
                    .zip(model.values())
                    .all(|(it, truth)| (*truth..=latest).contains(it))
            );

            let since = latest.saturating_sub(rng.choice([0, 1, 2, 9, 40]).unwrap());
            let from = if rng.bool() { random_key(&mut rng, 3000) } else { Vec::new() };
            let later = found.range(from.clone()..).filter(|(_, number)| **number > since);
            assert!(arrived(&database, since, &from).iter().eq(later.map(|(key, _)| key)));
        }
        assert_eq!(database.verify().unwrap(), []);
    }
}

/// Around the largest value that stays in its leaf, two entries leave no room for numbers.
#[test]
fn old_leaves_that_are_full_to_the_byte_can_be_rewritten() {
    for (width, key_bytes) in [(16, 8), (16, MAX_KEY_BYTES), (256, MAX_KEY_BYTES)] {
        for value_bytes in (1992..=1995).map(|all| all - width - key_bytes) {
            let database = temporary(2, Arc::new(Xor(width)));
            let put = |numbers: &[u8]| {
                let mut txn = database.write().unwrap();
                let (tree, number) = (txn.open(b"").unwrap(), txn.base().commit().get() + 1);
                let keys: Vec<_> = numbers.iter().map(|&first| vec![first; key_bytes]).collect();
                for key in &keys {
                    let value = Some(&vec![7; value_bytes][..]);
                    txn.put(tree, Entry { key, stamp: number, value }).unwrap();
                }
                txn.commit().unwrap();
                keys.into_iter().map(move |key| (key, number))
            };
            put(&Vec::from_iter(0..24)).count();
            database.compact().unwrap();
            let mut model = read(&database);
            upgrade(&database);
            // Distances of many bits.
            (0..5000).for_each(|_| commit_a_note(&database));
            for number in [3, 20, 0, 23, 4, 11] {
                model.extend(put(&[number]));
                assert!(read(&database) == model);
            }
            database.compact().unwrap();
            assert!(read(&database) == model);
            assert_eq!(database.verify().unwrap(), []);
        }
    }
}

fn commit_a_note(database: &Database) {
    let mut txn = database.write().unwrap();
    txn.set_note(&txn.base().commit().get().to_le_bytes()).unwrap();
    txn.commit().unwrap();
}

#[test]
fn overwriting_full_leaves_does_not_split_each_in_two() {
    let (database, mut rng) = (numbered_database(0..6_000), Rng::with_seed(0));
    let loaded = pages_of(&default_tree(&database)).1;
    database.compact().unwrap();
    (0..3_000).for_each(|stamp| put_numbered(&database, [rng.u64(..6_000)], stamp));
    let leaves = pages_of(&default_tree(&database)).1;
    assert!(leaves < loaded * 9 / 8, "{leaves} leaves, and {loaded} after a load");
}

#[test]
fn the_walk_reads_only_the_way_to_what_has_arrived() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("store");
    let database = Database::create(&path, &config(1 << 20), Arc::new(Xor(16))).unwrap();
    put_numbered(&database, 0..50_000, 0);
    let since = database.latest_commit().unwrap().get();
    put_numbered(&database, [7, 30_000], 1);
    for (from, keys, pages) in [(0, &[7, 30_000][..], 6), (20_000, &[30_000], 4)] {
        let cold = Database::open(&path, &config(1 << 20), &monoids::by_descriptor).unwrap();
        let found = arrived(&cold, since, &numbered_key(from));
        assert!(found.iter().eq(&Vec::from_iter(keys.iter().map(|&key| numbered_key(key)))));
        assert_eq!(cold.pages_read(), pages);
    }
}
