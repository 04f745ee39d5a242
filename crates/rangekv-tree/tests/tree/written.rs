//! Finding what was written since a commit, without a snapshot of it.

use rangekv_tree::{CommitNo, Database, Entry};

use crate::model::{
    Model, default_tree, entry, numbered_database, numbered_key, put_numbered, random_key,
    random_record, seeds,
};

fn ranges(database: &Database, since: CommitNo) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
    let written = default_tree(database).written_since(since).map(Result::unwrap);
    written.map(|(from, to)| (from.to_vec(), to.map(|to| to.to_vec()))).collect()
}

#[test]
fn every_new_or_changed_entry_lies_in_a_range() {
    for mut rng in seeds(8) {
        let (database, mut model, mut history) = (numbered_database(0..0), Model::new(), vec![]);
        for _ in 0..20 {
            history.push((database.latest_commit().unwrap(), model.clone()));
            let mut txn = database.write().unwrap();
            let tree = txn.open(b"").unwrap();
            let run = model.keys().skip(rng.usize(..=model.len())).take(rng.usize(..60));
            for key in run.cloned().collect::<Vec<_>>() {
                txn.delete(tree, &key).unwrap();
                model.remove(&key);
            }
            for _ in 0..[2, 300][rng.usize(..2)] {
                let (key, record) = (random_key(&mut rng, 3000), random_record(&mut rng));
                txn.put(tree, entry((&key, &record))).unwrap();
                model.insert(key, record);
            }
            txn.commit().unwrap();

            let (since, old) = &history[history.len() - 1 - rng.usize(..history.len().min(3))];
            let ranges = ranges(&database, *since);
            assert!(ranges.windows(2).all(|two| two[0].1.as_ref().unwrap() < &two[1].0));
            for (key, _) in model.iter().filter(|&(key, record)| old.get(key) != Some(record)) {
                let covers = |(from, to): &(_, Option<_>)| {
                    from <= key && to.as_ref().is_none_or(|to| key < to)
                };
                assert!(ranges.iter().any(covers));
            }
        }
    }
}

#[test]
fn the_ranges_of_a_small_change_are_small() {
    let database = numbered_database(0..50_000);
    let since = database.latest_commit().unwrap();
    assert_eq!(ranges(&database, since), []);
    assert_eq!(ranges(&database, CommitNo::new(0)), [(vec![], None)]);
    put_numbered(&database, [7, 30_000], 1);
    let (tree, ranges) = (default_tree(&database), ranges(&database, since));
    assert_eq!(ranges.len(), 2);
    for (from, to) in ranges {
        assert!(tree.range_summary(&from, to.as_deref()).unwrap().count < 100);
    }
}

#[test]
fn only_the_trees_that_changed_are_named() {
    let database = numbered_database(0..1);
    let write = |names: &mut dyn Iterator<Item = u64>| {
        let mut txn = database.write().unwrap();
        let stamp = txn.base().commit().get();
        for name in names {
            let tree = txn.open(&numbered_key(name)).unwrap();
            txn.put(tree, Entry { key: b"", stamp, value: None }).unwrap();
        }
        txn.commit().unwrap();
    };
    write(&mut (0..500));
    let since = database.latest_commit().unwrap();
    write(&mut [3, 499].into_iter());
    let names = database.snapshot().unwrap().trees_written_since(since).unwrap();
    assert_eq!(names, [3, 499].map(numbered_key));
}
