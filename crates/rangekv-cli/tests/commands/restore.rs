//! `restore`.

use crate::support::Sandbox;
use crate::{contents, map};

/// `a.rkv` after three mistakes, and `monday.rkv` from before them.
fn after_mistakes() -> Sandbox {
    let sandbox = Sandbox::new();
    for key in ["changed", "deleted", "same"] {
        sandbox.ok(&["put", "a.rkv", key, "good"]);
    }
    sandbox.ok(&["backup", "a.rkv", "monday.rkv"]);
    sandbox.ok(&["put", "a.rkv", "changed", "bad"]);
    sandbox.ok(&["del", "a.rkv", "deleted"]);
    sandbox.ok(&["put", "a.rkv", "new\x1b", "bad", "--tree", "other"]);
    sandbox
}

#[test]
fn a_dry_run_lists_what_the_restore_then_does() {
    let sandbox = after_mistakes();
    let files = [sandbox.read("a.rkv"), sandbox.read("monday.rkv")];
    let listed = sandbox.ok(&["restore", "a.rkv", "monday.rkv", "--dry-run", "--rewrite"]);
    assert_eq!(listed, "replace\tchanged\nadd\tdeleted\nrewrite\tsame\ndelete\tnew\\x1b\tother\n");
    assert!(sandbox.read("a.rkv") == files[0]);
    assert_eq!(
        sandbox.ok(&["restore", "a.rkv", "monday.rkv"]),
        "restored 2 records, and deleted 1 key\n"
    );
    assert_eq!(contents(&sandbox, "a.rkv"), contents(&sandbox, "monday.rkv"));
    assert!(sandbox.read("monday.rkv") == files[1]);
}

#[test]
fn flags_narrow_it() {
    let sandbox = after_mistakes();
    let json = sandbox.ok(&["restore", "a.rkv", "monday.rkv", "--missing-only", "--json"]);
    assert_eq!(json.parse::<serde_json::Value>().unwrap()["written"], 1);
    sandbox.ok(&["restore", "a.rkv", "monday.rkv", "--tree", "", "--from", "d"]);
    let expected = map([("changed", "bad"), ("deleted", "good"), ("same", "good")]);
    assert_eq!(contents(&sandbox, "a.rkv"), expected);
    sandbox.ok(&["get", "a.rkv", "new\x1b", "--tree", "other"]);
}

#[test]
fn slips_are_refused_and_change_nothing() {
    let sandbox = after_mistakes();
    let before = sandbox.read("a.rkv");
    for (args, cause) in [
        (&["a.rkv", "tuesday.rkv"][..], "tuesday.rkv"),
        (&["b.rkv", "monday.rkv"], "b.rkv"),
        (&["a.rkv", "monday.rkv", "--tree", "othre"], "othre"),
        (&["a.rkv", "monday.rkv", "--max-delete", "0"], "--max-delete"),
        (&["a.rkv", "monday.rkv", "--max-delete", "0", "--dry-run"], "--max-delete"),
    ] {
        let message = sandbox.fails(&[&["restore"], args].concat());
        assert!(message.contains(cause), "{message}");
    }
    assert!(sandbox.read("a.rkv") == before);
    assert_eq!(sandbox.names(), ["a.rkv", "monday.rkv"]);
}

#[test]
fn it_says_what_a_partial_backup_leaves() {
    let sandbox = after_mistakes();
    sandbox.ok(&["sync", "device.rkv", "monday.rkv", "--prefix", "d"]);
    let run = sandbox.run(&["restore", "a.rkv", "device.rkv"]);
    assert_eq!((run.code, &run.stdout[..]), (0, &b"restored 1 record, and deleted 0 keys\n"[..]));
    assert!(run.stderr.contains("device.rkv lacks 3 keys"), "{}", run.stderr);
}
