//! Repeated `--key`.

use crate::support::Sandbox;
use crate::{import, map, refused};

#[test]
fn the_fields_are_joined_by_tabs_in_the_order_of_the_flags() {
    let sandbox = Sandbox::new();
    sandbox.write("routes.csv", "To,Line,From\nB,X,A\nC,X,A\nC,X,B\nB,XY,A\n");
    let run = sandbox.run(&[
        "import",
        "a",
        "routes.csv",
        "--key",
        "line",
        "--key",
        "from",
        "--key",
        "to",
    ]);
    assert_eq!((&*run.stdout, &*run.stderr), (&b"imported 4 records\n"[..], ""));
    assert_eq!(sandbox.ok(&["get", "a", "X\tA\tC"]), r#"{"from":"A","line":"X","to":"C"}"#);
    let listed = sandbox.ok(&["scan", "a", "--prefix", "X\t", "--keys-only"]);
    assert_eq!(listed, "X\\tA\\tB\nX\\tA\\tC\nX\\tB\\tC\n");
}

#[test]
fn no_two_rows_collide_and_keys_sort_as_their_fields_do() {
    let letters = ["", "\0", "\u{8}", "\t", "\n", "\u{b}", " ", "9", "a"];
    let mut words: Vec<_> =
        letters.iter().flat_map(|a| letters.map(|b| format!("{a}{b}"))).collect();
    words.sort();
    words.dedup();
    let pairs = words.iter().flat_map(|a| words.iter().map(move |b| (a, b)));
    let row =
        |(rank, (a, b))| serde_json::json!({ "a": a, "b": b, "rank": rank }).to_string() + "\n";
    let rows: String = pairs.enumerate().map(row).collect();
    let (records, _) = import("t.jsonl", rows, &["--key", "a", "--key", "b", "--value", "rank"]);
    let ranks = records.values().map(|rank| rank.parse::<usize>().unwrap());
    assert!(ranks.eq(0..words.len().pow(2)));
    assert!(records.contains_key("\n9a\t\na\n0"));
}

#[test]
fn one_field_is_the_key_as_it_stands_and_some_of_several_may_be_empty() {
    let (flags, table) = (["--value", "v", "--key", "a", "--key", "b"], "a,b,v\n\"x\ty\",,1\n");
    assert_eq!(import("t.csv", table, &flags[..4]).0, map([("x\ty", "1")]));
    assert_eq!(import("t.csv", table, &flags).0, map([("x\n9y\t", "1")]));
    refused("t.csv", "a,b,v\n,,1\n", &flags, &["line 2", "empty"]);
    refused("t.csv", "a,c,v\n1,2,3\n", &flags, &["no column is named \"b\""]);
    refused("t.jsonl", r#"{"a":1,"b":null,"v":1}"#, &flags, &["not a string or a number"]);
}
