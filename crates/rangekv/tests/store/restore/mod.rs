//! A restore makes a store read as a backup does, on every replica.

mod partial;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use rangekv::{
    Cancel, Error, RepairMode, RestoreKind, RestoreOptions, RestoreReport, Scheme, Store,
};

use crate::sim::{Fault, SimDisk};
use crate::support::*;

type Values = BTreeMap<(Vec<u8>, Vec<u8>), Vec<u8>>;

fn values(store: &Store) -> Values {
    let mut all = Values::new();
    for name in store.tree_names().unwrap() {
        let records = contents(&store.open_tree(&name).unwrap()).into_iter();
        all.extend(records.filter_map(|(key, (_, value))| Some(((name.clone(), key), value?))));
    }
    all
}

fn new_store() -> Store {
    SimDisk::default().options().open("store").unwrap()
}

fn backup_of(store: &Store) -> Store {
    let directory = tempfile::tempdir().unwrap();
    store.copy_with_scheme(directory.path().join("backup"), store.scheme()).unwrap();
    let bytes = std::fs::read(directory.path().join("backup")).unwrap();
    SimDisk::with_file("backup", &bytes).options().read_only(true).open("backup").unwrap()
}

fn counts(report: rangekv::Result<RestoreReport>) -> (u64, u64, u64) {
    let report = report.unwrap();
    (report.written, report.deleted, report.kept)
}

fn restore(store: &Store, from: &Store) -> (u64, u64, u64) {
    counts(store.restore(from, &RestoreOptions::new()))
}

fn scribble(store: &Store, rng: &mut Rng, most: usize) {
    let mut txn = store.write().unwrap();
    for _ in 0..rng.usize(..most) {
        let (tree, key) =
            (txn.open_tree(["", "a", "b"][rng.usize(..3)]).unwrap(), key(rng.usize(..600)));
        if rng.u8(..4) == 0 { tree.remove(key) } else { tree.insert(key, [rng.u8(..3)]) }.unwrap();
    }
    txn.commit().unwrap();
}

#[test]
fn it_does_what_a_map_does_and_outlasts_the_next_sync() {
    for seed in seeds(40, 2_000) {
        let rng = &mut Rng::with_seed(seed);
        let (store, replica) = (new_store(), new_store());
        scribble(&store, rng, 2_000);
        if rng.bool() {
            store.purge_all_trees(std::time::SystemTime::now().into()).unwrap();
        }
        let backup = backup_of(&store);
        let most = [3, 30, 1_000][rng.usize(..3)];
        scribble(&store, rng, most);
        store.reconcile(&replica).unwrap();

        let (missing_only, rewrite, tree) = (rng.bool(), rng.bool(), rng.bool().then_some("a"));
        let range = if rng.bool() {
            key(0)..key(600)
        } else {
            key(rng.usize(..200))..key(rng.usize(200..600))
        };
        let mut options = RestoreOptions::new().missing_only(missing_only).rewrite(rewrite);
        options = options.range(range.clone()).max_delete(600);
        options = tree.into_iter().fold(options, |options, tree| options.trees([tree]));
        let in_scope = |(name, key): &(Vec<u8>, Vec<u8>)| {
            tree.is_none_or(|tree| tree.as_bytes() == name)
                && (range.start.as_bytes()..range.end.as_bytes()).contains(&&key[..])
        };
        let (mut expected, old) = (values(&store), values(&backup));
        let before = expected.len();
        expected.retain(|place, _| missing_only || !in_scope(place) || old.contains_key(place));
        let (mut written, deleted) = (0, (before - expected.len()) as u64);
        for (place, value) in old.into_iter().filter(|(place, _)| in_scope(place)) {
            if expected
                .get(&place)
                .is_none_or(|now| if *now == value { rewrite } else { !missing_only })
            {
                written += 1;
                expected.insert(place, value);
            }
        }

        let fingerprint = store.fingerprint_all_trees(..).unwrap();
        let dry_run = counts(store.restore(&backup, &options.clone().dry_run(true)));
        assert_eq!(store.fingerprint_all_trees(..).unwrap(), fingerprint);
        assert_eq!([dry_run, counts(store.restore(&backup, &options))], [(written, deleted, 0); 2]);
        assert_eq!(store.reconcile(&replica).unwrap().sent, written + deleted);
        assert!(values(&store) == expected && values(&replica) == expected);
        assert_eq!(counts(store.restore(&backup, &options.rewrite(false))), (0, 0, 0));
    }
}

#[test]
fn only_a_rewrite_beats_a_delete_that_is_on_its_way() {
    for rewrite in [false, true] {
        let (store, careless) = (new_store(), new_store());
        fill(&store, 0..10);
        let backup = backup_of(&store);
        store.reconcile(&careless).unwrap();
        careless.clear().unwrap();
        store.restore(&backup, &RestoreOptions::new().rewrite(rewrite)).unwrap();
        store.reconcile(&careless).unwrap();
        assert_eq!(careless.len().unwrap(), if rewrite { 10 } else { 0 });
    }
}

#[test]
fn too_many_deletes_are_refused_before_any_write() {
    for (trees, keys) in [(1, 300), (300, 1)] {
        let store = new_store();
        store.insert("key", "good").unwrap();
        let backup = backup_of(&store);
        store.insert("key", "bad").unwrap();
        (0..trees).for_each(|tree| fill(&store.open_tree(key(tree)).unwrap(), 0..keys));
        for dry_run in [false, true] {
            let refusal =
                store.restore(&backup, &RestoreOptions::new().dry_run(dry_run)).unwrap_err();
            assert!(refusal.to_string().contains("300 of"), "{refusal}");
        }
        assert_eq!(text(&store, "key").unwrap(), "bad");
        assert_eq!(
            counts(store.restore(&backup, &RestoreOptions::new().max_delete(300))),
            (1, 300, 0)
        );
    }
}

#[test]
fn it_can_be_interrupted_and_lets_other_writers_win() {
    let store = new_store();
    let mut txn = store.write().unwrap();
    (0..30).for_each(|number| txn.insert(key(number), vec![1; 500_000]).unwrap());
    txn.commit().unwrap();
    let backup = backup_of(&store);
    store.clear().unwrap();

    let cancel = Cancel::new();
    let stop = cancel.clone();
    let options = RestoreOptions::new().cancel(cancel).on_change(move |_| stop.cancel());
    store.restore(&backup, &options).unwrap_err();
    let done = store.len().unwrap();
    assert!((1..15).contains(&done));

    let (application, overtaken) = (store.clone(), Arc::new(Mutex::new(Vec::new())));
    let seen = Arc::clone(&overtaken);
    let options = RestoreOptions::new().on_change(move |change| match change.kind {
        RestoreKind::Overtaken => seen.lock().unwrap().push(change.key.to_vec()),
        _ => application.insert(key(29), "written meanwhile").unwrap(),
    });
    let report = store.restore(&backup, &options).unwrap();
    assert_eq!((report.written, report.overtaken), (29 - done, 1));
    assert_eq!(*overtaken.lock().unwrap(), [key(29).into_bytes()]);
    assert_eq!(text(&store, &key(29)).unwrap(), "written meanwhile");
}

#[test]
fn equal_ranges_are_not_read() {
    let directory = tempfile::tempdir().unwrap();
    let store = quick().open(directory.path().join("store")).unwrap();
    fill(&store, 0..50_000);
    store.backup(directory.path().join("backup")).unwrap();
    store.remove(key(30_000)).unwrap();
    let backup = Store::open(directory.path().join("backup")).unwrap();
    assert_eq!(restore(&store, &backup), (1, 0, 0));
    assert!(backup.pages_read() < 60, "{}", backup.pages_read());
}

#[test]
fn a_backup_may_have_another_scheme() {
    let (store, backup) = (new_store(), quick().scheme(Scheme::ristretto()).temporary().unwrap());
    fill(&backup, 0..300);
    fill(&store, 1..301);
    assert_eq!(restore(&store, &backup), (1, 1, 0));
}

#[test]
fn a_merged_value_is_replaced_on_every_replica() {
    let directory = tempfile::tempdir().unwrap();
    let options = quick().merge("sets", "union", union);
    let path = directory.path().join("store");
    let (store, replica) = (options.open(&path).unwrap(), options.temporary().unwrap());
    let sets = |store: &Store| store.open_tree("sets").unwrap();
    ["grown", "deleted"].into_iter().for_each(|key| sets(&store).insert(key, "a").unwrap());
    let backup = backup_of(&store);
    ["grown", "new"].into_iter().for_each(|key| sets(&store).insert(key, "z").unwrap());
    sets(&store).remove("deleted").unwrap();
    store.reconcile(&replica).unwrap();

    let without_function = Store::open(&path).unwrap();
    assert_eq!(restore(&without_function, &backup), (2, 1, 0));
    store.reconcile(&replica).unwrap();
    assert!(values(&store) == values(&backup) && values(&replica) == values(&backup));

    without_function.drop_tree("sets").unwrap();
    assert_eq!(restore(&without_function, &backup), (2, 0, 0));
    assert!(matches!(sets(&without_function).insert("k", ""), Err(Error::MergeMissing { .. })));

    let plain = new_store();
    sets(&plain).insert("key", "").unwrap();
    let refusal = plain.restore(&backup, &RestoreOptions::new()).unwrap_err().to_string();
    assert!(refusal.contains("\"sets\"") && refusal.contains("\"union\""), "{refusal}");
}

#[test]
fn an_update_that_is_merged_meanwhile_wins_too() {
    let store = quick().merge("", "union", union).temporary().unwrap();
    store.insert(key(29), "ab").unwrap();
    let from = quick().merge("", "union", |_, one, _| one.to_vec()).temporary().unwrap();
    (0..29).for_each(|number| from.insert(key(number), vec![1; 500_000]).unwrap());
    from.insert(key(29), "a").unwrap();
    let application = store.clone();
    let options =
        RestoreOptions::new().on_change(move |_| application.insert(key(29), "c").unwrap());
    assert_eq!(store.restore(&from, &options).unwrap().overtaken, 1);
    assert_eq!(text(&store, &key(29)).unwrap(), "abc");
}

#[test]
fn it_undoes_the_last_commit_of_a_writer_that_was_killed() {
    for calls in 0.. {
        let disk = SimDisk::default();
        let store = disk.options().open("store").unwrap();
        fill(&store, 0..10);
        let (backup, doomed) = (backup_of(&store), disk.another_process());
        let careless = doomed.options().open("store").unwrap();
        doomed.plan(Fault::Kill, calls, Rng::with_seed(calls));
        _ = careless.clear();
        let was_killed = doomed.heal().is_some();
        restore(&store, &backup);
        store.insert("next", "").unwrap();
        assert_eq!(store.len().unwrap(), 11, "call {calls}");
        if !was_killed {
            break;
        }
    }
}

#[test]
fn it_tells_of_versions_that_peers_will_hold_back() {
    let clock = HandClock::at(START);
    let (store, backup, replica) = (clock.store(), clock.store(), clock.store());
    ["far", "near"].into_iter().for_each(|key| backup.insert(key, "good").unwrap());
    store.insert_at("far", "bad", at(START + 400 * DAY)).unwrap();
    store.insert_at("near", "bad", at(START + HOUR / 2)).unwrap();
    assert_eq!(store.restore(&backup, &RestoreOptions::new()).unwrap().postdated, 1);
    assert_eq!(replica.reconcile(&store).unwrap().held_back, 1);
    store.repair_clock(RepairMode::Checked).unwrap();
    store.reconcile(&replica).unwrap();
    assert!(values(&replica) == values(&backup));
}

#[test]
fn a_dry_run_fails_on_a_damaged_value_as_the_restore_does() {
    let disk = SimDisk::default();
    disk.options().open("backup").unwrap().insert("large", [7; 50_000]).unwrap();
    let place = disk.contents("backup").windows(3_000).position(|run| run == [7; 3_000]);
    disk.overwrite("backup", place.unwrap(), &[8]);
    let (store, backup) = (new_store(), disk.options().open("backup").unwrap());
    for dry_run in [true, false] {
        store.restore(&backup, &RestoreOptions::new().dry_run(dry_run)).unwrap_err();
    }
}
