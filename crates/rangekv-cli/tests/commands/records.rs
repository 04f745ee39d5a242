//! put, get, del, scan, stat and trees.

use crate::assert_says;
use crate::support::Sandbox;

fn with_keys(keys: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    for key in keys {
        sandbox.ok(&["put", "a.rkv", key, "v"]);
    }
    sandbox
}

#[test]
fn get_gives_the_exact_bytes_or_exit_1() {
    let sandbox = Sandbox::new();
    let bytes = b"\0\xff\x1b[2J\r\n";
    assert_eq!(sandbox.run_with_input(&["put", "a.rkv", ""], bytes).code, 0);
    assert_eq!(sandbox.run(&["get", "a.rkv", ""]).stdout, bytes);
    sandbox.ok(&["put", "a.rkv", "-1", "-2.5"]);
    assert_eq!(sandbox.ok(&["get", "a.rkv", "-1"]), "-2.5");
    sandbox.ok(&["del", "a.rkv", "-1"]);
    let run = sandbox.run(&["get", "a.rkv", "-1"]);
    assert_eq!((run.code, run.stdout), (1, vec![]));
}

#[test]
fn only_writing_commands_create_a_store() {
    let sandbox = Sandbox::new();
    for command in [
        "get k",
        "scan",
        "stat",
        "trees",
        "export",
        "purge --before 1d",
        "verify",
        "compact",
        "backup b.rkv",
        "salvage b.rkv",
    ] {
        let mut args: Vec<_> = command.split(' ').collect();
        args.insert(1, "typo.rkv");
        assert_says(&sandbox.fails(&args), &["typo.rkv"]);
    }
    assert!(sandbox.names().is_empty());
    sandbox.ok(&["del", "a.rkv", "k"]);
    assert_eq!(sandbox.stat("a.rkv")["tombstones"], 1);
}

#[test]
fn a_file_that_is_not_a_store_is_left_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("t.csv", "key,value\n");
    for args in [
        &["put", "t.csv", "k", "v"][..],
        &["import", "t.csv", "t.csv"],
        &["verify", "t.csv"],
        &["init", "t.csv"],
    ] {
        assert_says(&sandbox.fails(args), &["t.csv"]);
    }
    assert_eq!(sandbox.read("t.csv"), b"key,value\n");
}

#[test]
fn a_write_at_an_older_time_loses_and_says_so() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "k", "new", "--at", "2024-03-01T10:00:00Z"]);
    for args in
        [&["put", "a.rkv", "k", "old", "--at", "5"][..], &["del", "a.rkv", "k", "--at", "5"]]
    {
        let run = sandbox.run(args);
        assert_eq!(run.code, 0);
        assert_says(&run.stderr, &["nothing changed"]);
    }
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k"]), "new");
    sandbox.ok(&["put", "a.rkv", "k", "newer", "--at", "1h"]);
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k"]), "newer");
}

#[test]
fn scopes_select_the_same_keys_in_scan_export_and_stat() {
    let sandbox = with_keys(&["a", "b", "b1", "b2", "c"]);
    sandbox.ok(&["del", "a.rkv", "b2"]);
    for (scope, keys, tombstones) in [
        (&[][..], "a b b1 c", 1),
        (&["--prefix", "b"], "b b1", 1),
        (&["--from", "b1"], "b1 c", 1),
        (&["--to", "b1"], "a b", 0),
        (&["--from", "b", "--to", "c"], "b b1", 1),
        (&["--from", "b", "--to", "b"], "", 0),
    ] {
        let run = |args: &[&str]| sandbox.ok(&[args, scope].concat());
        let lines =
            |line: fn(&str) -> String| keys.split_whitespace().map(line).collect::<String>();
        assert_eq!(run(&["scan", "a.rkv"]), lines(|key| format!("{key}\tv\n")));
        assert_eq!(
            run(&["export", "a.rkv"]),
            lines(|key| format!("{{\"key\":\"{key}\",\"value\":\"v\"}}\n"))
        );
        let stat: serde_json::Value =
            serde_json::from_str(&run(&["stat", "a.rkv", "--json"])).unwrap();
        assert_eq!(stat["records"], keys.split_whitespace().count());
        assert_eq!(stat["tombstones"], tombstones);
    }
    assert_eq!(
        sandbox.ok(&["scan", "a.rkv", "--reverse", "--keys-only", "--limit", "2"]),
        "c\nb1\n"
    );
    assert_says(&sandbox.fails(&["scan", "a.rkv", "--from", "9", "--to", "10"]), &["byte order"]);
    sandbox.fails(&["scan", "a.rkv", "--prefix", "a", "--to", "b"]);
}

#[test]
fn stat_gives_the_file_size_and_a_fingerprint_of_the_scope() {
    let sandbox = Sandbox::new();
    for (store, key) in [("a.rkv", "both"), ("b.rkv", "both"), ("b.rkv", "one")] {
        sandbox.ok(&["put", store, key, "v", "--at", "7"]);
    }
    let stat = sandbox.stat("a.rkv");
    assert_eq!(stat["file_bytes"], sandbox.read("a.rkv").len());
    assert_ne!(stat["fingerprint"], sandbox.stat("b.rkv")["fingerprint"]);
    assert_says(
        &sandbox.ok(&["stat", "b.rkv", "--prefix", "b"]),
        &[stat["fingerprint"].as_str().unwrap()],
    );
}

#[test]
fn binary_keys_in_hexadecimal() {
    let sandbox = Sandbox::new();
    for key in ["00ff", "00FFff01", "01", "0xffff"] {
        sandbox.ok(&["put", "a.rkv", key, "v", "--hex"]);
    }
    let keys = |prefix| sandbox.ok(&["--hex", "scan", "a.rkv", "--keys-only", "--prefix", prefix]);
    assert_eq!(keys("00ff"), "00ff\n00ffff01\n");
    assert_eq!(keys("ff"), "ffff\n");
    assert_eq!(sandbox.ok(&["get", "a.rkv", "\x01"]), "v");
    for bad in ["0", "zz", "+1"] {
        assert_says(&sandbox.fails(&["get", "a.rkv", bad, "--hex"]), &["hexadecimal"]);
    }
}

#[test]
fn named_trees_are_separate_and_reading_makes_none() {
    let sandbox = with_keys(&["k"]);
    sandbox.ok(&["put", "a.rkv", "k", "named", "--tree", "users"]);
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k", "--tree", "users"]), "named");
    assert_eq!(sandbox.ok(&["get", "a.rkv", "k"]), "v");
    let typo = sandbox.run(&["get", "a.rkv", "k", "--tree", "user"]);
    assert_eq!(typo.code, 1);
    assert_says(&typo.stderr, &["no tree named \"user\""]);
    sandbox.fails(&["purge", "a.rkv", "--before", "1d", "--tree", "user"]);
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), "users\n");
}

#[test]
fn logs_come_on_request_and_hold_no_values() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.run(&["put", "a.rkv", "k", "private"]).stderr, "");
    let logs = sandbox.run(&["put", "a.rkv", "k", "private", "-vvv", "--cache", "32MiB"]).stderr;
    assert!(logs.contains("commit") && !logs.contains("private"), "{logs}");
}

#[test]
fn a_delete_of_a_key_that_is_not_there_says_so() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "v"]);
    assert_eq!(sandbox.run(&["del", "a", "k"]).stderr, "");
    for args in [&["del", "a", "k"][..], &["del", "a", "typo"], &["del", "a", "k", "--tree", "t"]] {
        let run = sandbox.run(args);
        assert!(run.code == 0 && run.stdout.is_empty());
        crate::assert_says(&run.stderr, &["no such key", args[2]]);
    }
    assert_eq!(sandbox.stat("a")["tombstones"], 2);
}

#[test]
fn a_time_that_lacks_its_unit_is_taken_as_ever_and_warned_of() {
    let sandbox = Sandbox::new();
    let warning = sandbox.run(&["put", "a", "k", "v", "--at", "1738324800"]).stderr;
    crate::assert_says(&warning, &["--at", "microseconds", "1970"]);
    for (before, advice) in [("7", "7d"), ("20250131", "1970"), ("1738324800000", "1970")] {
        let run = sandbox.run(&["purge", "a", "--before", before]);
        assert_eq!((run.code, sandbox.stat("a")["horizon"].to_string()), (0, before.into()));
        crate::assert_says(&run.stderr, &["--before", "microseconds", advice]);
    }
    for before in ["1738324800000000", "30d"] {
        assert_eq!(sandbox.run(&["purge", "a", "--before", before]).stderr, "");
    }
}
