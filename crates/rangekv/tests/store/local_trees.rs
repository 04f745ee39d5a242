//! Local trees commit with the others, and never leave their store.

use std::time::Duration;

use rangekv::{Event, Scheme, Store};

use crate::support::{at, contents, fill, key, quick, text};

#[test]
fn a_local_tree_is_apart_from_the_tree_of_its_name_and_from_every_sync() {
    let (store, peer) = (quick().temporary().unwrap(), quick().temporary().unwrap());
    for name in ["", "t"] {
        let (local, shared) =
            (store.open_local_tree(name).unwrap(), store.open_tree(name).unwrap());
        local.insert("k", "local").unwrap();
        local.insert("only", "local").unwrap();
        assert_eq!(text(&shared, "k"), None);
        peer.open_tree(name).unwrap().insert("k", "shared").unwrap();
        assert_eq!(store.reconcile(&peer).unwrap().sent, 0);
        assert_eq!(text(&local, "k").unwrap(), "local");
        assert_eq!(text(&shared, "k").unwrap(), "shared");
    }
    store.open_local_tree("u").unwrap().insert("k", "").unwrap();
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"t"]);
    assert_eq!(store.local_tree_names().unwrap(), [&b""[..], b"t", b"u"]);
    assert!(peer.local_tree_names().unwrap().is_empty());
    assert!(store.drop_local_tree("t").unwrap());
    assert_eq!(store.local_tree_names().unwrap(), [&b""[..], b"u"]);
    assert_eq!(store.open_tree("t").unwrap().len().unwrap(), 1);
    assert!(store.open_local_tree([0; 256]).is_err());
}

#[test]
fn local_and_other_trees_commit_together_or_not_at_all() {
    let store = quick().temporary().unwrap();
    for commits in [false, true] {
        let mut txn = store.write().unwrap();
        txn.open_local_tree("outbox").unwrap().insert("k", "").unwrap();
        txn.insert("k", "").unwrap();
        if commits {
            txn.commit().unwrap()
        } else {
            drop(txn)
        }
        let snapshot = store.snapshot().unwrap();
        let lengths = [snapshot.len(), snapshot.open_local_tree("outbox").unwrap().len()];
        assert_eq!(lengths, [u64::from(commits); 2]);
    }
}

#[test]
fn no_way_to_delete_from_a_local_tree_leaves_a_tombstone_or_a_horizon() {
    let store = quick().temporary().unwrap();
    let local = store.open_local_tree("").unwrap();
    fill(&local, 0..6);
    let mut watcher = local.watch_prefix(key(0)).unwrap();
    local.remove(key(0)).unwrap();
    let event = watcher.next_timeout(Duration::from_secs(60)).unwrap();
    assert!(matches!(event, Some(Event::Remove { .. })), "{event:?}");
    local.remove("absent").unwrap();
    local.remove_at(key(1), at(u64::MAX)).unwrap();
    local.pop_min().unwrap();
    assert_eq!(local.evict(key(5)..).unwrap(), 1);
    local.clear().unwrap();
    assert_eq!(local.purge(at(5)).unwrap(), 0);
    assert!(contents(&local).is_empty());
    assert_eq!([&local, &store].map(|tree| tree.snapshot().unwrap().horizon()), [None; 2]);
}

#[test]
fn every_kind_of_copy_keeps_a_local_tree_local() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name| directory.path().join(name);
    let store = quick().open(path("compacted")).unwrap();
    let local = store.open_local_tree("t").unwrap();
    fill(&local, 0..5_000);
    local.insert("large", [7; 10_000]).unwrap();
    local.remove_range(..key(4_500)).unwrap();
    let (expected, size) = (contents(&local), store.file_bytes().unwrap());
    store.backup(path("backup")).unwrap();
    store.copy_with_scheme(path("copy"), &Scheme::ristretto()).unwrap();
    assert_eq!(Store::salvage(store.path(), path("salvaged")).unwrap(), []);
    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < size / 2);
    for name in ["compacted", "backup", "copy", "salvaged"] {
        let copy = Store::open(path(name)).unwrap();
        assert_eq!(copy.verify().unwrap(), []);
        assert_eq!(copy.tree_names().unwrap(), [b""]);
        assert!(contents(&copy.open_local_tree("t").unwrap()) == expected, "{name}");
    }
}
