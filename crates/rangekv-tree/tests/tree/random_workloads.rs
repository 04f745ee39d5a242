//! Random transactions on several trees, with rollbacks, old snapshots, reopening and compaction.

use std::ops::Bound;

use fastrand::Rng;
use rangekv_tree::{Database, Monoid, Snapshot, Transaction, Tree, TreeId};

use crate::model::*;
use crate::monoids;

pub const NAMES: [&[u8]; 3] = [b"", b"b", &[b'n'; 255]];

pub type Models = [Model; 3];

#[test]
fn trees_follow_the_model() {
    for mut rng in seeds(12) {
        let monoid = rng.choice(monoids::all()).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("store");
        let mut config = config(rng.choice([0, 64 << 10, 64 << 20]).unwrap());
        config.deferred = rng.bool();
        let space = rng.choice([40, 1500, 8000]).unwrap();
        let mut handles = vec![Database::create(&path, &config, monoid.clone()).unwrap()];
        let (mut models, mut old) = (Models::default(), Vec::<(Snapshot, Models)>::new());
        for _ in 0..40 {
            let database = rng.choice(&handles).unwrap().clone();
            let (mut txn, mut changed) = (database.write().unwrap(), models.clone());
            for _ in 0..rng.usize(1..4) {
                write_some(
                    &mut rng,
                    (space, &[1, 3, 30, 1500]),
                    &mut txn,
                    (&models, &mut changed),
                    &*monoid,
                );
            }
            if rng.u8(..8) > 0 {
                txn.commit().unwrap();
                models = changed;
            } else {
                drop(txn);
            }
            let snapshot = database.snapshot().unwrap();
            for (index, name) in NAMES.iter().enumerate() {
                let tree = snapshot.tree(name).unwrap();
                check_reads(&mut rng, space, &tree, &models[index], &*monoid);
                if let Some((older, then)) = rng.choice(&old) {
                    let older = older.tree(name).unwrap();
                    assert_holds(&older, &*monoid, &then[index]);
                    check_changes(&mut rng, space, [&older, &tree], [&then[index], &models[index]]);
                }
            }
            assert_eq!(database.verify().unwrap(), []);
            match rng.u8(..12) {
                0..3 => old.push((snapshot, models.clone())),
                3 if !old.is_empty() => drop(old.swap_remove(rng.usize(..old.len()))),
                4 => handles.push(Database::open(&path, &config, &monoids::by_descriptor).unwrap()),
                5 => {
                    drop((
                        snapshot,
                        database,
                        std::mem::take(&mut old),
                        std::mem::take(&mut handles),
                    ));
                    handles.push(Database::open(&path, &config, &monoids::by_descriptor).unwrap());
                }
                6 => {
                    drop((snapshot, std::mem::take(&mut old)));
                    database.compact().unwrap();
                }
                _ => {}
            }
        }
    }
}

/// One burst of writes to one tree: a few, very many, or the removal of a whole stretch.
pub fn write_some(
    rng: &mut Rng,
    (space, counts): (u32, &[usize]),
    txn: &mut Transaction,
    (committed, models): (&Models, &mut Models),
    monoid: &dyn Monoid,
) {
    let index = rng.choice([0, 0, 0, 1, 2]).unwrap();
    let (tree, model) = (txn.open(NAMES[index]).unwrap(), &mut models[index]);
    // The fewer the writes, the rarer are those that go to pages at once.
    let one_in = if counts.contains(&1500) { 6 } else { 150 };
    if rng.u8(..one_in) == 0 {
        let (from, spare_one_in) = (random_key(rng, space), rng.usize(2..200));
        let stretch = model.range(from..).take(rng.usize(..3000)).map(|(key, _)| key.clone());
        for key in stretch.filter(|_| rng.usize(..spare_one_in) > 0).collect::<Vec<_>>() {
            txn.delete(tree, &key).unwrap();
            model.remove(&key);
        }
    }
    let (reads, deletes_in_8) = (rng.bool(), rng.u8(..7));
    for _ in 0..*rng.choice(counts).unwrap() {
        let key = random_key(rng, space);
        if reads && rng.u8(..4) == 0 {
            let found = txn.get(tree, &key).unwrap();
            let found =
                found.map(|stored| (stored.stamp, stored.value.map(|value| value.to_vec())));
            assert_eq!(found.as_ref(), model.get(&key));
            let stamp = found.map(|(stamp, value)| (stamp, value.is_some()));
            assert_eq!(txn.stamp(tree, &key).unwrap(), stamp);
        } else if reads && rng.u8(..20) == 0 {
            check_scan(rng, space, txn, tree, model);
        } else if rng.u8(..10) == 0 {
            txn.revert(tree, &key).unwrap();
            model.remove(&key);
            model.extend(committed[index].get(&key).map(|record| (key, record.clone())));
        } else if rng.u8(..8) < deletes_in_8 {
            txn.delete(tree, &key).unwrap();
            model.remove(&key);
        } else {
            let record = random_record(rng);
            txn.put(tree, entry((&key, &record))).unwrap();
            model.insert(key, record);
        }
    }
    if rng.u8(..one_in) == 0 {
        assert_holds(&txn.view(tree).unwrap(), monoid, model);
    }
}

/// Takes a few entries from the two ends of a range, or all.
fn check_scan(rng: &mut Rng, space: u32, txn: &mut Transaction, tree: TreeId, model: &Model) {
    let (from, to) = if rng.bool() { random_range(rng, space) } else { (Vec::new(), None) };
    let in_range = model.range::<[u8], _>(bounds(&from, to.as_deref()));
    let mut expected = in_range.filter_map(|(key, (_, value))| Some((key, value.as_ref()?)));
    let mut scan = txn.scan(tree, &from, to.as_deref()).unwrap();
    for _ in 0..rng.choice([1, 5, 5, 60]).unwrap() {
        let forward = rng.bool();
        let found = scan.step(forward, true).unwrap();
        let expected = if forward { expected.next() } else { expected.next_back() };
        let expected = expected.map(|(key, value)| (key[..].into(), value[..].into()));
        assert_eq!(found, expected);
    }
}

fn random_range(rng: &mut Rng, space: u32) -> (Vec<u8>, Option<Vec<u8>>) {
    let (a, b) = (random_key(rng, space), random_key(rng, space));
    let (from, to) = if a <= b { (a, b) } else { (b, a) };
    (from, (rng.u8(..5) > 0).then_some(to))
}

fn bounds<'a>(from: &'a [u8], to: Option<&'a [u8]>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), to.map_or(Bound::Unbounded, Bound::Excluded))
}

pub fn check_reads(rng: &mut Rng, space: u32, tree: &Tree, model: &Model, monoid: &dyn Monoid) {
    // Ranges come first, so that some meet a cold cache.
    for _ in 0..4 {
        let (from, to) = random_range(rng, space);
        let expected = model.range::<[u8], _>(bounds(&from, to.as_deref())).map(entry);
        assert_summary(&tree.range_summary(&from, to.as_deref()).unwrap(), monoid, expected);
    }
    for _ in 0..30 {
        let key = random_key(rng, space);
        let found = tree.get(&key).unwrap();
        let found = found.map(|stored| (stored.stamp, stored.value.map(|value| value.to_vec())));
        assert_eq!(found.as_ref(), model.get(&key));
        assert_eq!(tree.stamp(&key).unwrap(), found.map(|(stamp, value)| (stamp, value.is_some())));
    }
    assert_holds(tree, monoid, model);
}

pub fn check_changes(rng: &mut Rng, space: u32, [older, newer]: [&Tree; 2], models: [&Model; 2]) {
    let (from, to) = if rng.bool() { random_range(rng, space) } else { (Vec::new(), None) };
    let keys = models.iter().flat_map(|model| model.range::<[u8], _>(bounds(&from, to.as_deref())));
    let mut expected: Vec<_> =
        keys.map(|(key, _)| key).filter(|key| models[0].get(*key) != models[1].get(*key)).collect();
    expected.sort();
    expected.dedup();
    let changes = newer.changes_since(older, &from, to.as_deref());
    assert_eq!(changes.map(Result::unwrap).collect::<Vec<_>>(), expected);
}
