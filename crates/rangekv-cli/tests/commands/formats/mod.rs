//! A store's format: choosing it with init, seeing it with stat, and raising it with upgrade.

use crate::support::Sandbox;
use crate::{assert_says, contents, map};

#[test]
fn a_store_keeps_its_format_until_it_is_upgraded() {
    for format in [1, 2] {
        let sandbox = Sandbox::new();
        sandbox.ok(&["init", "a.rkv", "--format", &format.to_string()]);
        sandbox.ok(&["put", "a.rkv", "key", "value"]);
        sandbox.ok(&["init", "copy.rkv", "--copy-from", "a.rkv", "--scheme", "ristretto"]);
        assert_eq!(sandbox.stat("a.rkv")["format"], format);
        assert_eq!(sandbox.stat("copy.rkv")["format"], format);

        let said = sandbox.ok(&["upgrade", "a.rkv"]);
        assert_eq!(said, format!("upgraded a.rkv from format {format} to format 3\n"));
        assert_eq!(sandbox.ok(&["upgrade", "a.rkv"]), "a.rkv already has format 3\n");
        assert_says(&sandbox.ok(&["stat", "a.rkv"]), &["format       3"]);
        assert_eq!(contents(&sandbox, "a.rkv"), map([("key", "value")]));
        sandbox.ok(&["verify", "a.rkv"]);
    }
}

#[test]
fn a_new_store_has_format_3() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a.rkv"]);
    sandbox.ok(&["put", "b.rkv", "key", "value"]);
    assert_eq!(["a.rkv", "b.rkv"].map(|store| sandbox.stat(store)["format"].clone()), [3, 3]);
}

#[test]
fn a_wrong_request_makes_no_file() {
    let sandbox = Sandbox::new();
    assert_says(&sandbox.fails(&["init", "a.rkv", "--format", "4"]), &["1..=3"]);
    let copy = ["init", "a.rkv", "--format", "3", "--copy-from", "b.rkv"];
    assert_says(&sandbox.fails(&copy), &["--format", "--copy-from"]);
    assert_says(&sandbox.fails(&["upgrade", "a.rkv"]), &["no store"]);
    assert!(sandbox.names().is_empty());
}
