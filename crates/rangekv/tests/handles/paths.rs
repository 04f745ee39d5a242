//! A store's path may stop leading to it, or never have led anywhere.

use std::fs;
use std::path::Path;

use rangekv::{Options, Store};

use crate::platform::symlink;
use crate::support::{assert_fails, deferred, place};

const MOVED: &str = "was moved, deleted or replaced while it was open";

#[test]
fn a_commit_to_a_store_that_has_lost_its_path_fails_and_changes_nothing() {
    for (options, replaced) in
        [Options::new(), deferred()].iter().flat_map(|o| [(o, false), (o, true)])
    {
        let (_directory, path) = place();
        let aside = path.with_extension("old");
        let store = options.open(&path).unwrap();
        store.insert("before", "").unwrap();
        let mut txn = store.write().unwrap();
        txn.insert("during", "").unwrap();
        fs::rename(&path, &aside).unwrap();
        if replaced {
            Store::open(&path).unwrap();
        }
        assert_fails(txn.commit(), MOVED);
        assert_fails(store.insert("after", ""), MOVED);
        assert_fails(store.flush(), MOVED);
        assert_eq!(Store::open(&aside).unwrap().len().unwrap(), 1);

        fs::rename(&aside, &path).unwrap();
        store.insert("back in place", "").unwrap();
    }
}

#[test]
#[cfg_attr(windows, ignore = "a symbolic link takes a privilege, and Wine has none")]
fn a_deleted_store_a_replaced_directory_and_a_link_turned_elsewhere_are_noticed() {
    let changes: [fn(&Path); 4] = [
        |root| fs::remove_file(root.join("data/store")).unwrap(),
        |root| fs::remove_dir_all(root.join("data")).unwrap(),
        |root| {
            fs::rename(root.join("data"), root.join("old")).unwrap();
            fs::create_dir(root.join("data")).unwrap();
        },
        |root| {
            Store::open(root.join("store")).unwrap();
            fs::remove_file(root.join("current")).unwrap();
            symlink(".", root.join("current")).unwrap();
        },
    ];
    for change in changes {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("data")).unwrap();
        symlink("data", root.path().join("current")).unwrap();
        let store = deferred().open(root.path().join("current/store")).unwrap();
        change(root.path());
        assert_fails(store.insert("key", ""), MOVED);
    }
}

#[test]
#[cfg_attr(windows, ignore = "a folder with an open file cannot be renamed")]
fn a_store_whose_directory_is_only_renamed_goes_on() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("data")).unwrap();
    let store = Store::open(root.path().join("data/store")).unwrap();
    fs::rename(root.path().join("data"), root.path().join("new")).unwrap();
    store.insert("key", "").unwrap();
    assert_eq!(Store::open(root.path().join("new/store")).unwrap().len().unwrap(), 1);
}

#[test]
#[cfg_attr(windows, ignore = "a symbolic link takes a privilege, and Wine has none")]
fn a_dangling_link_is_called_one_and_is_not_followed() {
    let (directory, path) = place();
    symlink("elsewhere.rkv", &path).unwrap();
    let new = Options::new;
    for options in [new(), new().create(false), new().create_new(true), new().read_only(true)] {
        assert_fails(
            options.open(&path),
            "symbolic link to \"elsewhere.rkv\", which does not exist",
        );
    }
    assert_fails(Store::temporary().unwrap().backup(&path), "symbolic link");
    assert!(!directory.path().join("elsewhere.rkv").exists());
}
