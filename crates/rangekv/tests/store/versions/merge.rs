//! Trees with a merge function, on one store and between replicas.

use rangekv::{Error, Options, Store, SyncError};

use crate::support::*;

fn with_sets() -> Options {
    quick().merge("sets", "union", union)
}

#[test]
fn inserts_merge_until_a_delete_starts_a_new_generation() {
    let sets = with_sets().temporary().unwrap().open_tree("sets").unwrap();
    let state = || (version(&sets, "k"), text(&sets, "k"));
    sets.insert("k", "b").unwrap();
    sets.insert("k", "a").unwrap();
    assert_eq!(state(), (0, Some("ab".into())));
    sets.remove("k").unwrap();
    sets.remove("k").unwrap();
    assert_eq!(state(), (0, None));

    let mut txn = sets.write().unwrap();
    txn.insert("k", "d").unwrap();
    txn.insert("k", "c").unwrap();
    txn.commit().unwrap();
    assert_eq!(state(), (1, Some("cd".into())));
    assert!(!sets.insert_at("k", "x", at(0)).unwrap());
    assert!(sets.insert_at("k", "e", at(1)).unwrap());
    assert_eq!(state(), (1, Some("cde".into())));
    assert!(matches!(sets.purge(at(5)), Err(Error::MergePurge { .. })));
}

#[test]
fn a_handle_without_the_function_reads_and_deletes_but_does_not_insert() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    // Opened before the tree has a merge function, so it must notice later.
    let plain = Store::open(&path).unwrap().open_tree("sets").unwrap();
    let sets = with_sets().open(&path).unwrap().open_tree("sets").unwrap();
    sets.insert("k", "a").unwrap();

    assert_eq!(plain.snapshot().unwrap().merge_name().unwrap(), "union");
    assert_eq!(text(&plain, "k").unwrap(), "a");
    for refused in [plain.insert("new", "b"), plain.insert_at("k", "b", at(9)).map(drop)] {
        let error = refused.unwrap_err();
        assert!(matches!(error, Error::MergeMissing { .. }));
        assert!(error.to_string().contains("\"union\""));
    }
    plain.remove("k").unwrap();
    assert!(sets.is_empty().unwrap());
}

#[test]
fn the_function_is_set_only_on_an_empty_tree_and_never_changed() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    with_sets().open(&path).unwrap().remove("k").unwrap();
    let open = |tree, name: &str| quick().merge(tree, name, union).open(&path);

    assert!(matches!(open("sets", "other"), Err(Error::MergeConflict { found: Some(_), .. })));
    assert!(matches!(open("", "union"), Err(Error::MergeConflict { found: None, .. })));
    assert!(matches!(open("new", ""), Err(Error::MergeName { .. })));
    assert!(matches!(open("new", &"n".repeat(256)), Err(Error::MergeName { .. })));
    let store = open("sets", "union").unwrap();
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"sets"]);
}

#[test]
fn concurrent_updates_combine_and_lose_only_to_a_delete_that_they_had_not_seen() {
    let stores = [(); 2].map(|()| with_sets().temporary().unwrap());
    let [a, b] = stores.each_ref().map(|store| store.open_tree("sets").unwrap());
    for key in ["merged", "deleted", "renewed"] {
        a.insert(key, "a").unwrap();
        b.insert(key, "b").unwrap();
    }
    a.remove("deleted").unwrap();
    a.remove("renewed").unwrap();
    a.insert("renewed", "n").unwrap();

    stores[0].reconcile(&stores[1]).unwrap();
    let values = ["merged", "deleted", "renewed"].map(|key| text(&b, key));
    assert_eq!(values, [Some("ab".into()), None, Some("n".into())]);
    assert_converged(&stores[0], &stores[1]);
}

#[test]
fn a_peer_without_the_same_function_syncs_only_the_other_trees() {
    for (options, initiates) in
        [(quick(), true), (quick(), false), (quick().merge("sets", "other", union), true)]
    {
        let (with, without) = (with_sets().temporary().unwrap(), options.temporary().unwrap());
        let sets = [&with, &without].map(|store| store.open_tree("sets").unwrap());
        sets[0].insert("k", "a").unwrap();
        sets[1].insert("k", "b").unwrap();
        with.insert("plain", "v").unwrap();

        let synced = if initiates { without.reconcile(&with) } else { with.reconcile(&without) };
        assert!(matches!(synced, Err(Error::Sync(SyncError::Merge { .. }))), "{synced:?}");
        assert_eq!(sets.map(|tree| text(&tree, "k").unwrap()), ["a", "b"]);
        assert_eq!(text(&without, "plain").unwrap(), "v");
    }
}
