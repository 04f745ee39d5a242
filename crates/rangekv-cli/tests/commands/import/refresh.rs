//! `import --skip-unchanged` and `--delete-missing`.

use std::ops::Range;

use crate::support::Sandbox;
use crate::{assert_says, contents, map, refused};

const REFRESH: [&str; 5] = ["import", "a", "dump.csv", "--skip-unchanged", "--delete-missing"];

/// Writes the numbered rows, of which those below `changed` have another value.
fn dump(sandbox: &Sandbox, numbers: Range<usize>, changed: usize) {
    let rows = numbers.map(|number| format!("{},{}\n", number * 7919 % 200_000, number < changed));
    sandbox.write("dump.csv", "key,value\n".to_owned() + &rows.collect::<String>());
}

#[test]
fn after_a_dump_is_imported_again_only_its_changes_travel() {
    let sandbox = Sandbox::new();
    let rows = if std::env::var_os("RANGEKV_LONG").is_some() { 200_000 } else { 20_000 };
    dump(&sandbox, 0..rows, 0);
    sandbox.ok(&REFRESH);
    sandbox.ok(&["sync", "b", "a"]);
    dump(&sandbox, 50..rows, 150);
    assert_says(
        &sandbox.ok(&REFRESH),
        &[": 0 added, 100 changed, ", "9,850 unchanged, 50 deleted"],
    );

    let report = sandbox.ok(&["sync", "b", "a", "--json"]);
    let report: serde_json::Value = serde_json::from_str(&report).unwrap();
    assert_eq!([&report["received"], &report["sent"]], [150, 0]);
    assert_eq!(sandbox.stat("b")["records"], rows - 50);
    let before = sandbox.read("a");
    assert_says(&sandbox.ok(&REFRESH), &["0 added, 0 changed, ", "9,950 unchanged, 0 deleted"]);
    assert!(sandbox.read("a") == before);
}

#[test]
fn only_keys_in_scope_are_deleted_and_the_last_row_of_a_key_stands() {
    let sandbox = Sandbox::new();
    sandbox.write("dump.csv", "key,value\nin/1,a\nin/2,a\nout/1,a\n");
    sandbox.ok(&REFRESH[..3]);
    sandbox.write("dump.csv", "key,value\nin/1,b\nout/2,a\nin/1,a\n");
    let run = sandbox.run(&[&REFRESH[..], &["--prefix", "in/"]].concat());
    assert_eq!(run.stdout, b"imported 2 records: 1 added, 0 changed, 1 unchanged, 1 deleted\n");
    assert_says(&run.stderr, &["1 row had a duplicate key"]);
    assert_eq!(contents(&sandbox, "a"), map([("in/1", "a"), ("out/1", "a"), ("out/2", "a")]));
}

#[test]
fn a_dump_that_is_empty_cut_or_broken_changes_nothing() {
    let sandbox = Sandbox::new();
    dump(&sandbox, 0..300, 0);
    sandbox.ok(&REFRESH);
    let before = sandbox.stat("a")["fingerprint"].clone();
    for (rows, deletes) in [(0, "300"), (149, "151")] {
        dump(&sandbox, 0..rows, 10);
        assert_says(&sandbox.fails(&REFRESH), &[&format!("--max-delete {deletes}"), "of the 300"]);
    }
    sandbox.write("dump.csv", "key,value\n1,2,3\n");
    sandbox.fails(&[&REFRESH[..], &["--max-delete", "300"]].concat());
    assert_eq!(sandbox.stat("a")["fingerprint"], before);
    dump(&sandbox, 0..0, 0);
    assert_says(&sandbox.ok(&[&REFRESH[..], &["--max-delete", "300"]].concat()), &["300 deleted"]);
}

#[test]
fn changes_that_lose_under_a_fixed_version_are_warned_of() {
    let sandbox = Sandbox::new();
    let refresh = [&REFRESH[..], &["--at", "2024-01-01T00:00:00Z"]].concat();
    sandbox.write("dump.csv", "key,value\nsame,5\nup,5\ndown,5\ngone,5\n");
    sandbox.ok(&refresh);
    assert_eq!(sandbox.run(&refresh).stderr, "");
    sandbox.ok(&["put", "a", "newer", "5"]);
    sandbox.write("dump.csv", "key,value\nsame,5\nup,6\ndown,4\n");
    let run = sandbox.run(&refresh);
    assert_eq!(run.stdout, b"imported 3 records: 0 added, 1 changed, 1 unchanged, 1 deleted, 2 lost to the old record\n");
    assert_says(&run.stderr, &["differs from the file in 2 keys", "--at"]);
    let expected = map([("down", "5"), ("newer", "5"), ("same", "5"), ("up", "6")]);
    assert_eq!(contents(&sandbox, "a"), expected);
}

#[test]
fn flags_that_would_do_nothing_are_refused() {
    let rows = "key,value\na,1\n";
    refused("a.csv", rows, &["--prefix", "a"], &["--delete-missing"]);
    refused("a.csv", rows, &["--format", "sled", "--delete-missing"], &["sled"]);
}

#[test]
fn a_row_that_changed_while_its_time_did_not_counts_as_lost() {
    let sandbox = Sandbox::new();
    let plain = ["import", "a", "dump.csv", "--version-field", "at"];
    let refresh = [&plain[..], &REFRESH[3..]].concat();
    sandbox.write("dump.csv", "key,value,at\nsame,5,1\nedited,5,1\n");
    sandbox.ok(&refresh);
    sandbox.write("dump.csv", "key,value,at\nsame,5,1\nedited,4,1\n");
    assert_says(&sandbox.ok(&refresh), &["1 unchanged, 0 deleted, 1 lost to the old record"]);
    let counts = |args: &[&str]| {
        let json = sandbox.ok(&[args, &["--json"]].concat());
        let json: serde_json::Value = serde_json::from_str(&json).unwrap();
        ["records", "unchanged", "lost"].map(|name| json[name].as_u64())
    };
    assert_eq!(counts(&refresh), [Some(2), Some(1), Some(1)]);
    assert_eq!(counts(&plain), [Some(2), None, Some(1)]);
}
