//! `import --restore`.

use crate::support::Sandbox;
use crate::{assert_says, contents, import, map, refused};

const SAVED: &str = r#"{"tree":"","key":"k","value":"first","version":5}
{"tree":"t","key_b64":"/wA=","value_b64":"gA==","version":6}
{"tree_b64":"/w==","key":"k","value":"odd tree","version":7}
{"tree":"t","key":"gone","deleted":true,"version":8}
{"tree":"","key":"k","value":"second","version":4}
"#;

#[test]
fn each_row_goes_to_its_tree_and_beats_what_replaced_it() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "theirs"]);
    sandbox.ok(&["put", "a", "gone", "theirs", "--tree", "t"]);
    sandbox.ok(&["sync", "b", "a"]);
    sandbox.write("saved", SAVED);
    let run = sandbox.run(&["import", "a", "saved", "--restore"]);
    assert_eq!(run.stdout, b"restored 4 records\n");
    assert_says(&run.stderr, &["1 row had a duplicate key"]);

    sandbox.ok(&["sync", "b", "a"]);
    assert_eq!(contents(&sandbox, "b"), map([("k", "second")]));
    let tree = sandbox.ok(&["export", "b", "--tree", "t"]);
    assert_eq!(tree, "{\"key_b64\":\"/wA=\",\"value_b64\":\"gA==\"}\n");
    let odd = rangekv::Store::open(sandbox.path("b")).unwrap().open_tree([0xff]).unwrap();
    assert_eq!(odd.get("k").unwrap().unwrap(), &b"odd tree"[..]);
}

#[test]
fn a_last_line_that_is_cut_anywhere_is_skipped_with_a_warning() {
    let whole = "{\"key\":\"a\",\"value\":\"1\"}\n";
    let last = r#"{"key":"€\u001b","deleted":true,"version":12}"#.as_bytes();
    let cuts = (1..last.len()).map(|bytes| last[..bytes].to_vec());
    for cut in cuts.chain([vec![0; 9], [&last[..5], &[0; 9]].concat()]) {
        let (records, warnings) =
            import("saved", [whole.as_bytes(), &cut].concat(), &["--restore"]);
        assert_eq!(records, map([("a", "1")]));
        assert_says(&warnings, &["line 2", "cut short"]);
    }
    let (records, warnings) = import("saved", whole.trim_end(), &["--restore"]);
    assert_eq!((records, &*warnings), (map([("a", "1")]), ""));
    refused("saved", format!("{{\"key\":\n{whole}"), &["--restore"], &["line 1", "cut short"]);
    refused("saved.jsonl", format!("{whole}{{\"key\":"), &[], &["line 2", "cut short"]);
}

#[test]
fn other_rows_are_refused_and_a_plain_import_stores_saved_rows_whole() {
    refused("saved", r#"{"key":"a","name":"b"}"#, &["--restore"], &["not a saved record"]);
    refused("saved", r#"{"tree":1,"key":"a","value":""}"#, &["--restore"], &["\"tree\""]);
    refused("saved", SAVED, &["--restore", "--tree", "t"], &["line 1", "--tree"]);
    refused("saved", SAVED, &["--restore", "--format", "csv"], &["JSON Lines"]);
    let row = r#"{"key":"k","tree":"t","value":"v","version":5}"#;
    assert_eq!(import("saved", row, &[]).0, map([("k", row)]));
}

const NIGHTS: &str = r#"{"tree":"","key":"undated","value":"0","version":1}
{"tree":"","key":"a","value":"before 1","version":1,"replaced_at":"2025-01-01T03:00:00Z"}
{"tree":"","key":"b","value":"before 2","version":1,"replaced_at":"2025-01-02T03:00:00Z"}
{"tree":"","key":"b","value":"before 3","version":2,"replaced_at":"2025-01-03T03:00:00Z"}
{"tree":"","key":"c","value":"before 3","version":1,"replaced_at":"2025-01-03T03:00:00.5Z"}
"#;

#[test]
fn a_restore_can_undo_one_night_of_many() {
    let since = ["--restore", "--replaced-since", "2025-01-02T03:00:00Z"];
    let night = [&since[..], &["--replaced-before", "2025-01-03T03:00:00Z"]].concat();
    let (records, warnings) = import("saved", NIGHTS, &night);
    assert_eq!(records, map([("b", "before 2")]));
    assert_says(&warnings, &["left out 1 row"]);

    // Each key gets the value that it had then, in whatever order rotated files were joined.
    let reversed: Vec<_> = NIGHTS.lines().rev().collect();
    for rows in [NIGHTS, &reversed.join("\n")] {
        assert_eq!(import("saved", rows, &since).0, map([("b", "before 2"), ("c", "before 3")]));
    }
    let (records, warnings) = import("saved", NIGHTS, &["--restore"]);
    assert_eq!((records.len(), &*records["b"]), (4, "before 3"));
    assert_says(&warnings, &["from 2025-01-01T03:00:00Z", "--replaced-since"]);
}

#[test]
fn a_period_that_chooses_nothing_is_refused() {
    let flags = ["--restore", "--replaced-since", "1h"];
    refused("saved", NIGHTS, &flags, &["no row", "from 2025-01-01T03:00:00Z to 2025-01-03"]);
    refused("saved", SAVED, &flags, &["no row", "saved no times"]);
    assert_says(
        &Sandbox::new().fails(&["import", "a", "-", "--restore", "--replaced-since", "2"]),
        &["2d"],
    );
}
