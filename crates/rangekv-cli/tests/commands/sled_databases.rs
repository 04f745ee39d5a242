//! Copying a sled database in and back out.

use std::collections::BTreeSet;
use std::path::Path;

use crate::assert_says;
use crate::platform::await_sled;
use crate::support::Sandbox;

/// Every tree's name with each of its keys and values.
fn everything(db: &sled::Db) -> BTreeSet<[sled::IVec; 3]> {
    let records = |name: sled::IVec| {
        let tree = db.open_tree(&name).unwrap();
        tree.iter().map(Result::unwrap).map(move |(key, value)| [name.clone(), key, value])
    };
    db.tree_names().into_iter().flat_map(records).collect()
}

fn make(path: &Path) -> BTreeSet<[sled::IVec; 3]> {
    let db = sled::Config::new().path(path).flush_every_ms(None).temporary(false).open().unwrap();
    db.insert("k", "default").unwrap();
    db.insert(b"\xff\0", b"\x80").unwrap();
    db.open_tree("users").unwrap().insert("k", "named").unwrap();
    db.flush().unwrap();
    let records = everything(&db);
    drop(db);
    await_sled(path);
    records
}

#[test]
fn in_and_out_with_named_trees() {
    let sandbox = Sandbox::new();
    let original = make(&sandbox.path("old.sled"));
    sandbox.ok(&["import", "a.rkv", "old.sled", "--format", "sled", "--at", "9"]);
    sandbox.ok(&["import", "b.rkv", "old.sled", "--at", "9"]);
    assert_eq!(sandbox.stat("a.rkv")["fingerprint"], sandbox.stat("b.rkv")["fingerprint"]);
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k", "--tree", "users"]), "named");
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), "users\n");

    sandbox.ok(&["del", "a.rkv", "never there"]);
    let export = ["export", "a.rkv", "--format", "sled", "--output", "new"];
    sandbox.ok(&export);
    assert_says(&sandbox.fails(&export), &["exists"]);
    assert_eq!(everything(&sled::open(sandbox.path("new")).unwrap()), original);
}

#[test]
fn a_wrong_path_does_not_become_an_empty_database() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("folder")).unwrap();
    for path in ["typo", "folder"] {
        assert_says(
            &sandbox.fails(&["import", "a.rkv", path, "--format", "sled"]),
            &[path, "sled"],
        );
    }
    assert_eq!(sandbox.names(), ["folder"]);
    assert_eq!(std::fs::read_dir(sandbox.path("folder")).unwrap().count(), 0);
}

#[test]
fn a_database_cannot_go_to_standard_output() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a.rkv"]);
    let message = sandbox.fails(&["export", "a.rkv", "--format", "sled", "-o", "-"]);
    assert_says(&message, &["standard output"]);
    assert_eq!(sandbox.names(), ["a.rkv"]);
}
