//! A backup is a whole and equal store, or nothing; and it never replaces a file.

use std::fs;

use rangekv::{Error, StorageError, Store};

use crate::pages::{page_with, span};
use crate::platform::symlink;
use crate::support::{all_records, assert_sound, is_corrupt, key, load, value};

#[test]
fn a_backup_holds_the_last_commit_and_nothing_of_an_open_transaction() {
    let directory = tempfile::tempdir().unwrap();
    let [path, dest] = ["store.rkv", "backup.rkv"].map(|name| directory.path().join(name));
    let store = Store::open(&path).unwrap();
    load(&store, 0..500);
    store.remove(key(3)).unwrap();
    store.open_tree("large").unwrap().insert("value", vec![1; 100_000]).unwrap();
    let committed = all_records(&store).unwrap();

    let mut txn = store.write().unwrap();
    txn.insert("late", vec![2; 100_000]).unwrap();
    store.backup(&dest).unwrap();
    txn.commit().unwrap();

    let backup = Store::open(&dest).unwrap();
    assert_sound(&backup);
    assert!(all_records(&backup).unwrap() == committed);
}

#[test]
fn backup_and_salvage_overwrite_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let [path, taken, link] =
        ["store.rkv", "taken", "link"].map(|name| directory.path().join(name));
    let store = Store::open(&path).unwrap();
    load(&store, 0..10);
    fs::write(&taken, "precious").unwrap();
    // On Windows a symbolic link takes a privilege, so a folder is in the way there.
    if cfg!(unix) { symlink("nowhere", &link) } else { fs::create_dir(&link) }.unwrap();
    for dest in [&taken, &link, &path] {
        for error in [store.backup(dest).unwrap_err(), Store::salvage(&path, dest).unwrap_err()] {
            assert!(matches!(error, Error::Storage(StorageError::Exists { .. })), "{error}");
        }
    }
    assert_eq!(fs::read(&taken).unwrap(), b"precious");
    assert_eq!(store.len().unwrap(), 10);
    assert_eq!(directory.path().read_dir().unwrap().count(), 3);
}

#[test]
fn a_backup_of_a_damaged_store_fails_and_leaves_no_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.rkv");
    load(&Store::open(&path).unwrap(), 0..500);
    let mut file = fs::read(&path).unwrap();
    let leaf = page_with(&file, &value(400));
    file[span(leaf)][2_000] ^= 1;
    fs::write(&path, file).unwrap();

    let error =
        Store::open(&path).unwrap().backup(directory.path().join("backup.rkv")).unwrap_err();
    assert!(is_corrupt(&error), "{error}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 1);
}
