//! The feed is exact, or says that it cannot be.

use std::time::Duration;

use rangekv::{
    Cancel, ChangeOptions, Direction, Error, Options, Prefix, Store, SyncOptions, Version,
};

use super::support::stores;

fn cursor(store: &Store) -> String {
    store.changes(None).unwrap().cursor().to_owned()
}

/// Each as its tree and key, with a minus for a delete. `None` if the cursor is stale.
fn since_with(store: &Store, cursor: &str, options: &ChangeOptions) -> Option<Vec<String>> {
    let changes = match store.changes_with(Some(cursor), options) {
        Err(Error::StaleCursor { .. }) => return None,
        changes => changes.unwrap().map(Result::unwrap),
    };
    let sign = |is_live| if is_live { "" } else { "-" };
    Some(
        changes
            .map(|it| {
                format!(
                    "{}{}:{}",
                    sign(it.value.is_some()),
                    it.tree.escape_ascii(),
                    it.key.escape_ascii()
                )
            })
            .collect(),
    )
}

fn since(store: &Store, cursor: &str) -> Option<Vec<String>> {
    since_with(store, cursor, &ChangeOptions::new())
}

#[test]
fn it_outlasts_restarts_and_compaction_and_reads_only_what_has_changed() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Store::open(folder.path().join("store")).unwrap();
    let mut txn = open().write().unwrap();
    (0..100_000).for_each(|number| txn.insert(format!("{number:06}"), [0; 50]).unwrap());
    txn.commit().unwrap();
    let (start, offline) = (cursor(&open()), Store::temporary().unwrap());
    offline.open_tree("other").unwrap().insert_at("old", "value", Version::from_micros(1)).unwrap();
    offline.reconcile_with(&open(), &SyncOptions::new().direction(Direction::Push)).unwrap();
    open().insert("050000", "new").unwrap();
    open().remove("070000").unwrap();
    open().open_local_tree("local").unwrap().insert("key", "value").unwrap();
    let (store, expected) = (open(), [":050000", "-:070000", "other:old"]);
    assert_eq!(since(&store, &start).unwrap(), expected);
    assert!(store.pages_read() < 30, "{}", store.pages_read());
    let later = cursor(&store);
    store.compact().unwrap();
    drop(store);
    assert_eq!(since(&open(), &start).unwrap(), expected);
    assert_eq!(since(&open(), &later), Some(vec![]));
}

#[test]
fn a_purge_matters_only_to_a_cursor_that_has_not_seen_the_delete() {
    let ([store, follower], time) = stores();
    store.insert("key", "value").unwrap();
    follower.reconcile(&store).unwrap();
    let before = [&store, &follower].map(cursor);
    store.remove("key").unwrap();
    follower.reconcile(&store).unwrap();
    let after = [&store, &follower].map(cursor);
    store.purge(time.tick()).unwrap();
    follower.reconcile(&store).unwrap();
    for (index, store) in [&store, &follower].into_iter().enumerate() {
        assert_eq!(
            [since(store, &before[index]), since(store, &after[index])],
            [None, Some(vec![])]
        );
    }
}

#[test]
fn whatever_removes_a_record_without_a_tombstone_makes_a_cursor_stale() {
    let removals: [fn(&Store, &Store, Version); 5] = [
        |store, _, _| _ = store.open_tree("t").unwrap().evict(Prefix("a/")).unwrap(),
        |store, _, _| _ = store.drop_tree("t").unwrap(),
        |store, peer, _| {
            _ = store
                .reconcile_with(peer, &SyncOptions::new().direction(Direction::Mirror))
                .unwrap()
        },
        |store, peer, _| {
            _ = store
                .reconcile_with(peer, &SyncOptions::new().direction(Direction::Push).evict(true))
                .unwrap()
        },
        |store, _, horizon| {
            _ = store
                .open_tree("t")
                .unwrap()
                .remove_at("a/1", Version::from_micros(horizon.as_micros() - 1))
                .unwrap()
        },
    ];
    for (index, remove) in removals.into_iter().enumerate() {
        let ([store, peer], time) = stores();
        store.open_tree("t").unwrap().insert("a/1", "value").unwrap();
        let horizon = time.tick();
        store.purge_all_trees(horizon).unwrap();
        let start = cursor(&store);
        remove(&store, &peer, horizon);
        let within = |options: ChangeOptions| since_with(&store, &start, &options);
        assert_eq!(
            [since(&store, &start), within(ChangeOptions::new().trees(["t"]).range(Prefix("a")))],
            [None, None]
        );
        assert_eq!(within(ChangeOptions::new().trees([""])), Some(vec![]));
        assert_eq!(within(ChangeOptions::new().range(Prefix("b/"))).is_some(), index != 1);
        assert_eq!(since(&store, &cursor(&store)), Some(vec![]));
    }
}

#[test]
fn many_gaps_are_joined_and_none_is_forgotten() {
    let ([store], _) = stores();
    (0..20_u8).for_each(|key| store.insert([key], "value").unwrap());
    let mut cursors = Vec::new();
    for key in 0..20 {
        cursors.push(cursor(&store));
        store.evict([key]..=[key]).unwrap();
    }
    for (key, cursor) in (0..).zip(&cursors) {
        assert_eq!(since_with(&store, cursor, &ChangeOptions::new().range([key]..=[key])), None);
    }
}

#[test]
fn a_cursor_of_another_history_or_scope_is_stale() {
    let folder = tempfile::tempdir().unwrap();
    let [path, backup] = ["store", "backup"].map(|name| folder.path().join(name));
    let store = Store::open(&path).unwrap();
    store.insert("a", "value").unwrap();
    store.backup(&backup).unwrap();
    store.insert("lost", "value").unwrap();
    let (start, part) = (cursor(&store), ChangeOptions::new().range(Prefix("a")));
    let of_part = store.changes_with(None, &part).unwrap().cursor().to_owned();
    assert_eq!(
        [since_with(&store, &of_part, &part), since(&store, &of_part)],
        [Some(vec![]), None]
    );
    for text in ["", "zz", &start[1..], "é"] {
        assert!(matches!(store.changes(Some(text)), Err(Error::ChangeOptions { .. })));
    }
    drop(store);
    std::fs::rename(&backup, &path).unwrap();
    let store = Store::open(&path).unwrap();
    for _ in 0..5 {
        assert_eq!(since(&store, &start), None);
        store.insert("b", "value").unwrap();
    }
    assert!(matches!(
        Options::new().format(2).temporary().unwrap().changes(None),
        Err(Error::NeedsUpgrade { .. })
    ));
}

#[test]
fn a_wait_ends_with_a_change_in_its_scope() {
    let folder = tempfile::tempdir().unwrap();
    let [store, other] = [(); 2].map(|()| Store::open(folder.path().join("store")).unwrap());
    let (start, cancel) = (cursor(&store), Cancel::new());
    let options =
        ChangeOptions::new().range(Prefix("a")).wait(Duration::MAX).cancel(cancel.clone());
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| since_with(&store, &start, &options));
        for key in ["b", "c", "a"] {
            std::thread::sleep(Duration::from_millis(30));
            other.insert(key, "value").unwrap();
        }
        assert_eq!(waiting.join().unwrap().unwrap(), [":a"]);
    });
    assert_eq!(
        since_with(&store, &cursor(&store), &options.clone().wait(Duration::from_millis(20))),
        Some(vec![])
    );
    cancel.cancel();
    assert_eq!(since_with(&store, &cursor(&store), &options), Some(vec![]));
}
