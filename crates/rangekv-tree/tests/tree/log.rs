//! Many small commits by several handles, so that every kind of read meets the log in every state.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use rangekv_tree::{CommitNo, Config, Database, Entry, Snapshot, Tree};

use crate::cursor_moves::check_moves;
use crate::model::*;
use crate::monoids::Sum;
use crate::random_workloads::{Models, NAMES, check_changes, check_reads, write_some};

/// For each tree and key, the commit that last changed it.
type Arrivals = [BTreeMap<Vec<u8>, CommitNo>; 3];

/// Whether the log has the last write to `key`. A leaf's range would hold other keys too.
fn is_logged(tree: &Tree, key: &[u8], since: CommitNo) -> bool {
    let alone = (key.into(), Some([key, &[0]].concat().into()));
    tree.written_since(since).any(|range| range.unwrap() == alone)
}

#[test]
fn reads_take_in_the_log() {
    let mut logged_commits = 0;
    for mut rng in seeds(8) {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("store");
        let mut config = config(rng.choice([0, 1 << 20, 64 << 20]).unwrap());
        config.deferred = true;
        let open = || Database::open(&path, &config, &|_| Some(Arc::new(Sum))).unwrap();
        let space = rng.choice([40, 600, 3000]).unwrap();
        let mut handles = vec![Database::create(&path, &config, Arc::new(Sum)).unwrap(), open()];
        let (mut models, mut arrivals) = (Models::default(), Arrivals::default());
        let mut old = Vec::<(Snapshot, Models)>::new();
        for round in 0..900 {
            let database = &handles[usize::from(rng.u8(..4) == 0)];
            let (mut txn, mut changed) = (database.write().unwrap(), models.clone());
            let base = txn.base().commit();
            if rng.u16(..300) == 0 {
                let index = rng.usize(..NAMES.len());
                let tree = txn.open(NAMES[index]).unwrap();
                txn.drop_tree(tree).unwrap();
                (models[index], changed[index]) = Default::default();
            }
            let counts = if round == 0 || rng.u8(..80) == 0 { &[1500][..] } else { &[1, 1, 3, 12] };
            for _ in 0..rng.usize(1..3) {
                write_some(&mut rng, (space, counts), &mut txn, (&models, &mut changed), &Sum);
            }
            txn.commit_with(rng.u8(..40) == 0).unwrap();
            let (snapshot, mut is_in_log) =
                (rng.choice(&handles).unwrap().snapshot().unwrap(), false);
            for (index, name) in NAMES.iter().enumerate() {
                let is_new = |(key, record): &(_, _)| models[index].get(*key) != Some(*record);
                for (key, _) in changed[index].iter().filter(is_new) {
                    arrivals[index].insert(key.clone(), CommitNo::new(base.get() + 1));
                    is_in_log = is_in_log || is_logged(&snapshot.tree(name).unwrap(), key, base);
                }
            }
            (models, logged_commits) = (changed, logged_commits + u32::from(is_in_log));
            if rng.u8(..12) == 0 {
                check_all(&mut rng, space, (&snapshot, &models), &arrivals, &old);
                check_first_gets(&mut rng, space, &open(), &models);
                assert_eq!(database.verify().unwrap(), []);
            }
            match rng.u16(..400) {
                0..12 => old.push((snapshot, models.clone())),
                12..22 if !old.is_empty() => drop(old.swap_remove(rng.usize(..old.len()))),
                22 => handles[1] = open(),
                23 => {
                    drop((snapshot, std::mem::take(&mut old)));
                    database.compact().unwrap();
                }
                24..28 => {
                    let copy = directory.path().join(format!("copy {round}"));
                    database.backup(&copy).unwrap();
                    let copy = Database::open(&copy, &config, &|_| Some(Arc::new(Sum))).unwrap();
                    assert_eq!(copy.verify().unwrap(), []);
                    check_all(
                        &mut rng,
                        space,
                        (&copy.snapshot().unwrap(), &models),
                        &arrivals,
                        &[],
                    );
                }
                _ => {}
            }
        }
        drop((old, handles));
        check_all(&mut rng, space, (&open().snapshot().unwrap(), &models), &arrivals, &[]);
    }
    assert!(logged_commits > 200, "{logged_commits}");
}

/// A new handle searches the log in the file for these.
fn check_first_gets(rng: &mut Rng, space: u32, database: &Database, models: &Models) {
    for _ in 0..10 {
        let (index, key) = (rng.usize(..NAMES.len()), random_key(rng, space));
        let found = database.get(NAMES[index], &key).unwrap();
        let found = found.map(|stored| (stored.stamp, stored.value.map(|value| value.to_vec())));
        assert_eq!(found.as_ref(), models[index].get(&key));
    }
}

fn check_all(
    rng: &mut Rng,
    space: u32,
    (snapshot, models): (&Snapshot, &Models),
    arrivals: &Arrivals,
    old: &[(Snapshot, Models)],
) {
    for (index, name) in NAMES.iter().enumerate() {
        let (tree, model) = (snapshot.tree(name).unwrap(), &models[index]);
        check_reads(rng, space, &tree, model, &Sum);
        check_moves(rng, tree.cursor(), &Vec::from_iter(model.iter().map(entry)), &Sum);
        let since = CommitNo::new(snapshot.commit().get().saturating_sub(rng.u64(..200)));
        let is_new = |key: &&Vec<u8>| arrivals[index][*key] > since;
        check_written(&tree, since, &Vec::from_iter(model.keys().filter(is_new)));
        let is_listed = snapshot.trees_written_since(since).unwrap().iter().any(|it| it == name);
        assert!(is_listed || !model.keys().any(|key| is_new(&key)));
        if let Some((older, then)) = rng.choice(old) {
            let older = older.tree(name).unwrap();
            assert_holds(&older, &Sum, &then[index]);
            check_changes(rng, space, [&older, &tree], [&then[index], model]);
            check_changes(rng, space, [&tree, &older], [model, &then[index]]);
        }
    }
}

/// A reverted key may count as written too, so `new` has only those that must be found.
fn check_written(tree: &Tree, since: CommitNo, new: &[&Vec<u8>]) {
    let ranges: Vec<_> = tree.written_since(since).map(Result::unwrap).collect();
    assert!(ranges.windows(2).all(|pair| pair[0].1.as_ref().is_some_and(|to| *to < pair[1].0)));
    let (mut walk, mut arrived) = (tree.arrived_since(since), Vec::new());
    while let Some(entry) = walk.next().unwrap() {
        assert!(entry.arrival() > since);
        arrived.push(entry.key());
    }
    for key in new {
        let (_, to) = &ranges[ranges.partition_point(|(from, _)| **from <= ***key) - 1];
        assert!(to.as_ref().is_none_or(|to| ***key < **to));
        assert!(arrived.iter().any(|found| found == key));
    }
}

/// A store of so many numbered keys, whose handle has made a log.
fn logging_database(count: u64) -> Database {
    let database = Database::temporary(&Config::default(), Arc::new(Sum)).unwrap();
    put_numbered(&database, (0..count).map(|number| 2 * number), 0);
    (0..8).for_each(|stamp| put_numbered(&database, [0], stamp));
    database
}

#[test]
fn a_checkpoint_keeps_each_entry_s_arrival() {
    let database = logging_database(5_000);
    let mut arrivals = BTreeMap::new();
    for number in (0..9_000).map(|step| step * 7_919 % 10_000) {
        let commit = database.latest_commit().unwrap().get() + 1;
        put_numbered(&database, [number], 9);
        arrivals.insert(numbered_key(number), commit);
    }
    let tree = default_tree(&database);
    let in_log = |key: &[u8; 8]| is_logged(&tree, key, CommitNo::new(arrivals[key] - 1));
    assert!(in_log(&numbered_key(8_999 * 7_919 % 10_000)) && !in_log(&numbered_key(7_919)));
    let mut cursor = tree.cursor();
    for (key, commit) in &arrivals {
        cursor.seek(key).unwrap();
        assert_eq!(cursor.next().unwrap().unwrap().arrival().get(), *commit);
    }
}

#[test]
fn a_cursor_gets_past_a_long_run_of_logged_removals_from_either_side() {
    let database = logging_database(20_000);
    for number in 1..600 {
        let mut txn = database.write().unwrap();
        let tree = txn.open(b"").unwrap();
        txn.put(tree, Entry { key: &numbered_key(2 * number - 1), stamp: 0, value: None }).unwrap();
        txn.delete(tree, &numbered_key(2 * number)).unwrap();
        txn.delete(tree, &numbered_key(2 * number.max(2) - 3)).unwrap();
        txn.commit().unwrap();
    }
    let mut cursor = default_tree(&database).cursor();
    let forward = [(); 3].map(|()| cursor.next().unwrap().unwrap().key());
    let mut backward = [(); 3].map(|()| cursor.prev().unwrap().unwrap().key());
    backward.reverse();
    assert!(forward == [0, 1197, 1200].map(numbered_key) && forward == backward);
}
