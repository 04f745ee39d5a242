//! Copying sled databases in and out.

use std::collections::BTreeMap;
use std::path::Path;

use rangekv::Error;

use crate::platform::await_sled;
use crate::support::*;

type Trees = BTreeMap<Vec<u8>, BTreeMap<Vec<u8>, Vec<u8>>>;

fn make(path: &Path, build: impl FnOnce(&sled::Db)) -> Trees {
    let db = sled::Config::new().path(path).flush_every_ms(None).open().unwrap();
    build(&db);
    db.flush().unwrap();
    let trees = read(&db);
    drop(db);
    await_sled(path);
    trees
}

fn read(db: &sled::Db) -> Trees {
    let tree = |name: sled::IVec| {
        let pairs = db.open_tree(&name).unwrap().into_iter().map(Result::unwrap);
        let pairs = pairs.map(|(key, value)| (key.to_vec(), value.to_vec()));
        (name.to_vec(), pairs.collect())
    };
    db.tree_names().into_iter().map(tree).collect()
}

#[test]
fn a_database_comes_back_out_as_it_went_in() {
    let directory = tempfile::tempdir().unwrap();
    let (source, dest) = (directory.path().join("in"), directory.path().join("out"));
    let original = make(&source, |db| {
        db.insert("", "").unwrap();
        db.insert([0xff, 0], vec![1; 300_000]).unwrap();
        db.open_tree("empty").unwrap();
        let tree = db.open_tree([0xfe]).unwrap();
        for number in 0..500 {
            tree.insert(key(number), "v").unwrap();
        }
    });
    let store = quick().temporary().unwrap();
    store.open_tree([0xfe]).unwrap().remove("tombstone").unwrap();
    assert_eq!(store.import_sled(&source, Some(at(7))).unwrap(), 502);
    assert_eq!(store.tree_names().unwrap(), [&b""[..], b"empty", &[0xfe]]);
    assert_eq!(version(&store, ""), 7);

    assert_eq!(store.export_sled(&dest).unwrap(), 502);
    assert!(matches!(store.export_sled(&dest), Err(Error::Io { .. })));
    assert_eq!(read(&sled::open(&dest).unwrap()), original);
    assert_eq!(directory.path().read_dir().unwrap().count(), 2);
}

#[test]
fn a_path_that_is_no_sled_database_is_an_error_and_is_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let store = quick().temporary().unwrap();
    assert!(matches!(
        store.import_sled(directory.path().join("typo"), None),
        Err(Error::Io { .. })
    ));
    assert!(matches!(store.import_sled(&directory, None), Err(Error::Sled { .. })));
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn what_does_not_fit_is_named_and_nothing_is_imported() {
    let directory = tempfile::tempdir().unwrap();
    let store = quick().temporary().unwrap();
    let cases = [("long", vec![b'k'; 2000], "\"long\""), ("", vec![], "name is empty")];
    for (index, (tree, key, named)) in cases.into_iter().enumerate() {
        let source = directory.path().join(index.to_string());
        make(&source, |db| {
            db.insert("fine", "").unwrap();
            db.open_tree(tree).unwrap().insert(key, "").unwrap();
        });
        let error = store.import_sled(&source, None).unwrap_err().to_string();
        assert!(error.contains(named), "{error}");
        assert!(store.is_empty().unwrap());
    }
}

#[test]
fn an_unreadable_database_is_not_taken_for_an_empty_one() {
    let directory = tempfile::tempdir().unwrap();
    let (empty, ruined) = (directory.path().join("empty"), directory.path().join("ruined"));
    make(&empty, |_| {});
    make(&ruined, |db| drop(db.insert("k", "v").unwrap()));
    std::fs::write(ruined.join("db"), [0x5a; 10_000]).unwrap();
    let store = quick().temporary().unwrap();
    assert_eq!(store.import_sled(&empty, None).unwrap(), 0);
    assert!(matches!(store.import_sled(&ruined, None), Err(Error::Sled { .. })));
}
