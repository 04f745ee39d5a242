//! Evicted records and dropped trees are forgotten here, and never taken for deleted.

use std::time::Duration;

use rangekv::{Direction, Error, Event, Late, Options, Prefix, Scheme, Store, SyncOptions, Tree};

use crate::support::{DAY, HandClock, START, at, contents, fill, key, quick, union};

/// Ways to carry a store on in another file, or in none.
const COPIES: [fn(&Store, &std::path::Path) -> std::path::PathBuf; 5] = [
    |store, _| store.path().into(),
    |store, _| store.compact().map(|()| store.path().into()).unwrap(),
    |store, dest| store.backup(dest).map(|()| dest.into()).unwrap(),
    |store, dest| Store::salvage(store.path(), dest).map(|_| dest.into()).unwrap(),
    |store, dest| store.copy_with_scheme(dest, &Scheme::xor()).map(|()| dest.into()).unwrap(),
];

/// A gateway forgets what a hub has, is copied, purges, and is synced with `--late drop`.
fn assert_the_hub_keeps_all(forget: fn(&Store, &Tree)) {
    for copy in COPIES {
        let (clock, directory) = (HandClock::at(START), tempfile::tempdir().unwrap());
        let gateway = clock.options().open(directory.path().join("a.rkv")).unwrap();
        let (hub, tree) = (clock.store(), gateway.open_tree("t").unwrap());
        fill(&tree, 0..100);
        gateway.reconcile(&hub).unwrap();
        clock.set(START + DAY);
        tree.purge(at(START + DAY / 2)).unwrap();
        forget(&gateway, &tree);

        let gateway = clock.options().open(copy(&gateway, &directory.path().join("b"))).unwrap();
        let tree = gateway.open_tree("t").unwrap();
        tree.insert("new", "").unwrap();
        tree.remove_at("old", at(START + DAY - 1)).unwrap();
        assert_eq!(tree.purge(at(START + DAY)).unwrap(), 1);
        assert_eq!(tree.snapshot().unwrap().horizon(), None);
        let report = hub.reconcile_with(&gateway, &SyncOptions::new().late(Late::Drop)).unwrap();
        assert_eq!(report.held_back, 0);
        assert_eq!(hub.open_tree("t").unwrap().len().unwrap(), 101);
        assert!(contents(&tree) == contents(&hub.open_tree("t").unwrap()));
        assert_eq!(gateway.verify().unwrap(), []);
    }
}

#[test]
fn no_purge_makes_a_peer_drop_an_evicted_record() {
    assert_the_hub_keeps_all(|_, tree| assert_eq!(tree.evict(key(10)..key(60)).unwrap(), 50));
}

#[test]
fn no_purge_makes_a_peer_drop_the_records_of_a_dropped_tree() {
    assert_the_hub_keeps_all(|store, _| assert!(store.drop_tree("t").unwrap()));
    assert_the_hub_keeps_all(|store, tree| {
        tree.evict(..).unwrap();
        assert!(store.drop_tree("t").unwrap());
    });
    assert_the_hub_keeps_all(|store, _| {
        let mut txn = store.write().unwrap();
        assert!(txn.drop_tree("t").unwrap());
        txn.open_tree("t").unwrap().insert("new", "").unwrap();
        assert!(txn.drop_tree("t").unwrap());
        txn.open_tree("t").unwrap().insert("new", "").unwrap();
        txn.commit().unwrap();
    });
}

#[test]
fn a_pull_brings_evicted_records_back_from_a_peer_that_has_purged() {
    let clock = HandClock::at(START);
    let (gateway, hub) = (clock.store(), clock.store());
    fill(&gateway, 0..10);
    gateway.reconcile(&hub).unwrap();
    gateway.evict(..).unwrap();
    clock.set(START + DAY);
    hub.purge(at(START + DAY)).unwrap();
    gateway.reconcile_with(&hub, &SyncOptions::new().direction(Direction::Push)).unwrap();
    assert_eq!((gateway.snapshot().unwrap().horizon(), gateway.len().unwrap()), (None, 0));
    let report = gateway.reconcile(&hub).unwrap();
    assert_eq!((report.received, report.held_back), (10, 0));
}

#[test]
fn only_a_source_that_has_all_the_forgotten_records_fills_the_tree() {
    let ways: [fn(&Store, &Store); 3] = [
        |gateway, _| assert_eq!(gateway.open_tree("t").unwrap().evict(..).unwrap(), 100),
        |gateway, _| assert!(gateway.drop_tree("t").unwrap()),
        |gateway, hub| {
            let hand_over = SyncOptions::new().direction(Direction::Push).evict(true);
            assert_eq!(gateway.reconcile_with(hub, &hand_over).unwrap().evicted, 100);
        },
    ];
    let pull = SyncOptions::new().direction(Direction::Pull).trees(["t"]);
    for (forget, hub_deletes) in ways.into_iter().flat_map(|way| [(way, false), (way, true)]) {
        let clock = HandClock::at(START);
        let [gateway, hub, stranger, stale] = [(); 4].map(|()| clock.store());
        let (tree, archive) = (gateway.open_tree("t").unwrap(), hub.open_tree("t").unwrap());
        fill(&stranger.open_tree("t").unwrap(), 200..400);
        fill(&tree, 0..50);
        fill(&tree, 51..100);
        gateway.reconcile(&stale).unwrap();
        fill(&tree, 50..51);
        gateway.reconcile(&hub).unwrap();
        forget(&gateway, &hub);
        clock.set(START + DAY);
        let has_horizon_after_pulling = |source: &Store| {
            gateway.reconcile_with(source, &pull).unwrap();
            tree.purge(at(START + DAY)).unwrap();
            tree.snapshot().unwrap().horizon().is_some()
        };
        assert!(!has_horizon_after_pulling(&stranger) && !has_horizon_after_pulling(&stale));
        if hub_deletes {
            archive.remove(key(50)).unwrap();
            clock.set(START + 2 * DAY);
            archive.purge(at(START + 2 * DAY)).unwrap();
        }
        assert!(has_horizon_after_pulling(&hub));
    }
}

#[test]
fn eviction_takes_tombstones_and_the_transactions_own_writes() {
    let store = quick().temporary().unwrap();
    fill(&store, 0..20_000);
    store.remove(key(5)).unwrap();
    let mut txn = store.write().unwrap();
    txn.insert("key/own", "").unwrap();
    txn.insert("kept", "").unwrap();
    assert_eq!(txn.evict(Prefix("key/")).unwrap(), 20_000);
    txn.commit().unwrap();
    assert_eq!(contents(&store).into_keys().collect::<Vec<_>>(), [b"kept"]);
    assert_eq!(store.verify().unwrap(), []);
}

#[test]
fn forgetting_nothing_and_dropping_another_tree_keep_the_horizon() {
    let store = HandClock::at(START).store();
    fill(&store.open_tree("other").unwrap(), 0..3);
    store.drop_tree("other").unwrap();
    let tree = store.open_tree("t").unwrap();
    fill(&tree, 0..3);
    tree.purge(at(START)).unwrap();
    assert_eq!(tree.evict(Prefix("none")).unwrap(), 0);
    assert_eq!(tree.snapshot().unwrap().horizon(), Some(at(START)));
    assert!(!store.drop_tree("other").unwrap());
    assert!(matches!(store.drop_tree(""), Err(Error::DropDefaultTree)));
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"t"]);
}

#[test]
fn a_tree_with_a_merge_function_refuses_eviction_and_still_merges_after_a_drop() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("a.rkv");
    let store = quick().merge("sets", "union", union).open(&path).unwrap();
    let sets = store.open_tree("sets").unwrap();
    sets.insert("k", "z").unwrap();
    assert!(matches!(sets.evict(..), Err(Error::MergeEvict { .. })));
    for dropper in
        [|store: &Store| store.clone(), |store: &Store| Store::open(store.path()).unwrap()]
    {
        assert!(dropper(&store).drop_tree("sets").unwrap());
        sets.insert("k", "b").unwrap();
        sets.insert("k", "a").unwrap();
        assert_eq!(*sets.get("k").unwrap().unwrap(), *b"ab");
    }
}

#[test]
fn watchers_tell_evictions_from_deletes_and_dropped_trees() {
    let store = quick().temporary().unwrap();
    let tree = store.open_tree("t").unwrap();
    fill(&tree, 0..4);
    let mut watcher = tree.watch_prefix("").unwrap();
    let mut next = || watcher.next_timeout(Duration::from_secs(60)).unwrap().unwrap();
    tree.remove_range(..key(1)).unwrap();
    assert!(matches!(next(), Event::Remove { key: gone, .. } if *gone == *key(0).as_bytes()));
    tree.evict(..key(2)).unwrap();
    assert!(matches!(next(), Event::Evict { key: gone, .. } if *gone == *key(1).as_bytes()));
    store.drop_tree("t").unwrap();
    assert_eq!(next(), Event::DropTree);
    tree.insert("again", "").unwrap();
    assert!(matches!(next(), Event::Insert { .. }));
}

#[test]
fn dropped_trees_give_their_space_back() {
    let store = Options::new().temporary().unwrap();
    let mut sizes = Vec::new();
    for round in 0..25 {
        let names = || (0..1_000).map(|number| format!("job/{round}/{number}"));
        let mut txn = store.write().unwrap();
        names().for_each(|name| txn.open_tree(name).unwrap().insert("k", "v").unwrap());
        txn.commit().unwrap();
        let mut txn = store.write().unwrap();
        names().for_each(|name| assert!(txn.drop_tree(name).unwrap()));
        txn.commit().unwrap();
        sizes.push(store.file_bytes().unwrap());
    }
    assert!(sizes[24] < 3 * sizes[0], "{sizes:?}");
    assert_eq!(store.tree_names().unwrap(), [b""]);
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < 512 << 10, "{:?}", store.file_bytes());
    assert_eq!(store.verify().unwrap(), []);
}
