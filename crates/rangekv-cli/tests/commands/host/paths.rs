//! Paths that are not what they seem: `-`, and an empty file.

use crate::support::Sandbox;
use crate::{assert_says, contents, map};

#[test]
fn no_command_makes_a_file_called_dash() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "v"]);
    sandbox.ok(&["backup", "a", "b"]);
    for command in [
        "backup a -",
        "salvage a -",
        "init -",
        "init - --copy-from a --scheme ristretto",
        "keygen -",
        "put - k v",
        "del - k",
        "import - -",
        "sync - a",
        "sync a b --metrics-file -",
        "sync a b --save-replaced -",
    ] {
        assert_says(&sandbox.fails(&command.split(' ').collect::<Vec<_>>()), &["./-"]);
        assert_eq!(sandbox.names(), ["a", "b"]);
    }
    sandbox.ok(&["backup", "a", "./-"]);
    sandbox.ok(&["put", "-", "k", "w"]);
}

#[test]
fn an_empty_file_becomes_a_store_wherever_a_missing_one_would() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "peer", "--scheme", "ristretto"]);
    sandbox.ok(&["put", "peer", "k", "v"]);
    sandbox.write("rows.csv", "key,value\nk,v\n");
    for args in [&["put", "a", "k", "v"][..], &["import", "a", "rows.csv"], &["sync", "a", "peer"]]
    {
        sandbox.write("a", "");
        sandbox.ok(args);
        assert_eq!(contents(&sandbox, "a"), map([("k", "v")]));
        sandbox.ok(&["verify", "a"]);
    }
    assert_eq!(sandbox.names(), ["a", "peer", "rows.csv"]);
}

#[test]
fn an_empty_file_stays_empty_wherever_a_missing_store_would_stay_missing() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "peer", "k", "v"]);
    sandbox.write("a", "");
    sandbox.write("bad.csv", "key,value\nk,v\n1,2,3\n");
    for (command, cause) in [
        ("init a", "exists"),
        ("scan a", "an empty file"),
        ("verify a", "an empty file"),
        ("purge a --before 1d", "an empty file"),
        ("sync a peer --no-create", "an empty file"),
        ("sync a peer --push", "an empty file"),
        ("sync a peer --dry-run", "an empty file"),
        ("sync peer a --mirror", "an empty file"),
        ("sync peer a", "an empty file"),
        ("sync a typo", "no store at typo"),
        ("import a bad.csv", "line 3"),
    ] {
        let message = sandbox.fails(&command.split(' ').collect::<Vec<_>>());
        assert!(message.contains(cause) && !message.contains("made a new"), "{command}: {message}");
        assert_eq!(sandbox.read("a"), b"", "{command}");
    }
}

#[test]
fn processes_that_race_for_an_empty_file_all_get_the_same_store() {
    let sandbox = Sandbox::new();
    for _ in 0..5 {
        sandbox.write("a", "");
        let start = |key| sandbox.command(&["put", "a", key, "v"]).spawn().unwrap();
        for mut child in ["1", "2", "3", "4"].map(start) {
            assert!(child.wait().unwrap().success());
        }
        assert_eq!(sandbox.stat("a")["records"], 4);
    }
}
