//! Making and opening stores, their trees, and their limits.

use rangekv::{Error, Options, StorageError, Store};

use crate::support::*;

macro_rules! assert_refused {
    ($result:expr, $variant:ident) => {{
        let error = $result.map(drop).unwrap_err();
        assert!(matches!(error, Error::Storage(StorageError::$variant { .. })), "{error:?}");
    }};
}

#[test]
fn a_store_is_made_only_when_that_is_wanted() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    assert_refused!(Options::new().create(false).open(&path), Missing);
    assert_refused!(Options::new().read_only(true).open(&path), Missing);
    assert!(!path.exists());

    let store = Options::new().create_new(true).open(&path).unwrap();
    store.insert("k", "v").unwrap();
    assert_refused!(Options::new().create_new(true).open(&path), Exists);

    let reader = Options::new().read_only(true).open(&path).unwrap();
    assert_eq!(text(&reader, "k").unwrap(), "v");
    assert_refused!(reader.insert("k", "w"), ReadOnly);
}

#[test]
fn threads_that_race_to_make_a_store_all_get_the_same_one() {
    let directory = tempfile::tempdir().unwrap();
    let path = &directory.path().join("s");
    std::thread::scope(|scope| {
        for number in 0..6 {
            scope.spawn(move || Store::open(path).unwrap().insert(key(number), "").unwrap());
        }
    });
    assert_eq!(Store::open(path).unwrap().len().unwrap(), 6);
}

#[test]
fn an_empty_file_is_made_a_store_in_place_and_only_when_that_is_wanted() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let (path, bytes) = (file.path(), || file.as_file().metadata().unwrap().len());
    assert_refused!(Options::new().create(false).open(path), NotAStore);
    assert_refused!(Options::new().read_only(true).open(path), NotAStore);
    assert_refused!(Options::new().create_new(true).open(path), Exists);
    assert_eq!(bytes(), 0);

    let scheme = rangekv::Scheme::ristretto();
    Options::new().scheme(scheme.clone()).open(path).unwrap().insert("k", "v").unwrap();
    let store = Store::open(path).unwrap();
    assert!(*store.scheme() == scheme && store.verify().unwrap().is_empty());
    assert_eq!((store.len().unwrap(), store.file_bytes().unwrap()), (1, bytes()));
}

#[test]
fn threads_that_race_for_an_empty_file_all_get_the_same_store() {
    for _ in 0..20 {
        let file = tempfile::NamedTempFile::new().unwrap();
        let path = file.path();
        std::thread::scope(|scope| {
            for number in 0..6 {
                scope.spawn(move || quick().open(path).unwrap().insert(key(number), "").unwrap());
            }
        });
        assert_eq!(Store::open(path).unwrap().len().unwrap(), 6);
    }
}

#[test]
fn deferred_commits_are_there_after_the_last_handle_is_dropped() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("s");
    let tree = quick().open(&path).unwrap().open_tree("t").unwrap();
    tree.insert("k", "v").unwrap();
    drop(tree);
    let tree = Store::open(&path).unwrap().open_tree("t").unwrap();
    assert_eq!(text(&tree, "k").unwrap(), "v");
}

#[test]
fn a_tree_exists_from_its_first_write() {
    let store = quick().temporary().unwrap();
    let (b, a) = (store.open_tree("b").unwrap(), store.open_tree("a").unwrap());
    assert_eq!(store.tree_names().unwrap(), [b""]);
    b.insert("k", "b").unwrap();
    a.remove("k").unwrap();
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"a", b"b"]);
    store.open_tree("").unwrap().insert("k", "default").unwrap();
    assert_eq!(store.tree_names().unwrap().len(), 3);
    assert_eq!(text(&store, "k").unwrap(), "default");
}

#[test]
fn a_write_past_a_limit_is_refused_and_changes_nothing() {
    let store = quick().temporary().unwrap();
    let long_key = vec![0; rangekv::MAX_KEY_BYTES + 1];
    let long_value = vec![0; rangekv::MAX_VALUE_BYTES + 1];
    assert_refused!(store.open_tree([0; rangekv::MAX_TREE_NAME_BYTES + 1]), TooLarge);
    assert_refused!(store.remove(&long_key), TooLarge);
    assert_eq!(store.get(&long_key).unwrap(), None);

    let mut txn = store.write().unwrap();
    assert_refused!(txn.insert(&long_key, ""), TooLarge);
    assert_refused!(txn.insert_at("k", &long_value, at(1)), TooLarge);
    txn.insert("", "").unwrap();
    txn.commit().unwrap();
    assert_eq!(contents(&store).into_keys().collect::<Vec<_>>(), [b""]);
}

#[test]
fn backup_salvage_and_compaction_keep_records_and_versions() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    let store = quick().open(path("s")).unwrap();
    fill(&store, 0..2000);
    fill(&store, 0..2000);
    store.remove(key(7)).unwrap();
    store.flush().unwrap();
    let (expected, bytes) = (contents(&store), store.file_bytes().unwrap());

    store.compact().unwrap();
    assert!(store.file_bytes().unwrap() < bytes);
    store.backup(path("backup")).unwrap();
    assert!(Store::salvage(path("s"), path("salvaged")).unwrap().is_empty());
    for name in ["s", "backup", "salvaged"] {
        assert_eq!(contents(&Store::open(path(name)).unwrap()), expected);
    }
}

#[test]
fn handles_can_be_shared_between_threads() {
    fn shared<T: Clone + Send + Sync>() {}
    shared::<Store>();
    shared::<rangekv::Tree>();
    shared::<rangekv::Snapshot>();
    shared::<Options>();

    let store = quick().temporary().unwrap();
    fill(&store, 0..10);
    let scan = store.iter();
    drop(store);
    assert_eq!(std::thread::spawn(|| scan.count()).join().unwrap(), 10);
}
