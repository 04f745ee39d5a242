//! `import --documents`.

use super::{holds_documents, orders};
use crate::support::{Sandbox, json_lines};
use crate::{assert_says, refused};

#[test]
fn rows_of_each_kind_become_documents() {
    for (name, rows, flags, document) in [
        ("a.jsonl", r#"{"n": 1.0, "id": "k"}"#, &["--key", "id"][..], r#"{"id":"k","n":1.0}"#),
        (
            "a.jsonl",
            r#"{"id":"k","d":{"n":1.0}}"#,
            &["--key", "id", "--value", "d"],
            r#"{"n":1.0}"#,
        ),
        ("a.jsonl", r#"{"key":"k","value":{"n":1}}"#, &[], r#"{"n":1}"#),
        ("a.jsonl", r#"{"key":"k","value":"{\"n\": 1}"}"#, &[], r#"{"n":1}"#),
        ("a.jsonl", r#"{"key":"k","value":"v"}"#, &["--key", "key"], r#"{"key":"k","value":"v"}"#),
        ("a.csv", "ID,n\nk,007\n", &["--key", "id"], r#"{"id":"k","n":"007"}"#),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write(name, rows);
        sandbox.ok(&[&["import", "a", name, "--documents"], flags].concat());
        assert_eq!(sandbox.ok(&["get", "a", "k"]), document);
        assert!(holds_documents(&sandbox, "a", ""));
    }
}

#[test]
fn an_empty_file_makes_the_tree_and_a_users_own_field_does_not() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["import", "a", "-", "--format", "jsonl", "--documents", "--tree", "t"]);
    assert!(holds_documents(&sandbox, "a", "t"));
    sandbox.write("rows", r#"{"document":true,"key":"k","value":"v"}"#);
    sandbox.ok(&["import", "a", "rows"]);
    assert_eq!(sandbox.ok(&["get", "a", "k"]).as_bytes(), sandbox.read("rows"));
    assert!(!holds_documents(&sandbox, "a", ""));
}

#[test]
fn a_refresh_begins_a_tree_and_then_writes_what_differs() {
    let sandbox = Sandbox::new();
    let refresh = |rows: &str| {
        sandbox.write("rows.csv", rows);
        let flags = ["--documents", "--skip-unchanged", "--delete-missing", "--json"];
        let printed =
            sandbox.ok(&[&["import", "a", "rows.csv", "--key", "id"], &flags[..]].concat());
        let counts = json_lines(printed).remove(0);
        ["added", "changed", "unchanged", "deleted"].map(|name| counts[name].as_u64().unwrap())
    };
    assert_eq!(refresh("id,n,m\na,1,1\nb,1,1\nc,1,1\n"), [3, 0, 0, 0]);
    sandbox.ok(&["sync", "b", "a"]);
    sandbox.ok(&["patch", "b", "b", r#"{"m":"mine"}"#]);
    assert_eq!(refresh("id,n,m\na,1,1\nb,2,1\nd,1,1\n"), [1, 1, 1, 1]);
    sandbox.ok(&["sync", "b", "a"]);
    assert_eq!(sandbox.ok(&["get", "b", "b"]), r#"{"id":"b","m":"mine","n":"2"}"#);
}

#[test]
fn a_bad_row_is_named_by_its_line_and_leaves_no_trace() {
    let sandbox = orders();
    let before = sandbox.ok(&["export", "a", "--all-trees", "--with-versions"]);
    for (value, cause) in [
        ("5".to_owned(), "not a JSON object"),
        (r#""text""#.to_owned(), "not JSON"),
        (format!("{{\"a\":{}{}}}", "[".repeat(64), "]".repeat(64)), "64 levels"),
        (format!("{{\"a\":\"{}\"}}", "x".repeat(4 << 20)), "limit of 4194304 bytes"),
    ] {
        let row = |key, value| format!("{{\"key\":\"{key}\",\"value\":{value}}}\n");
        let rows = [row("a", "{}"), row("b", &value), row("c", "{}")].concat();
        refused("rows", &rows, &["--documents"], &["line 2", cause]);
        sandbox.write("rows", rows);
        for tree in ["orders", "new"] {
            let args = ["import", "a", "rows", "--documents", "--skip-unchanged", "--tree", tree];
            assert_says(&sandbox.fails(&args), &["line 2", cause]);
        }
    }
    assert_eq!(sandbox.ok(&["export", "a", "--all-trees", "--with-versions"]), before);
    assert_eq!(sandbox.ok(&["trees", "a"]), "orders\n");
}

#[test]
fn documents_and_plain_records_do_not_mix() {
    let sandbox = orders();
    sandbox.ok(&["put", "a", "k", "plain"]);
    sandbox.ok(&["export", "a", "--tree", "orders", "-o", "marked"]);
    for flags in [&[][..], &["--skip-unchanged"], &["--documents", "--skip-unchanged"]] {
        let message = sandbox.fails(&[&["import", "a", "marked"], flags].concat());
        assert_says(&message, &["cannot hold documents"]);
    }
    refused("rows", r#"{"key":"k","value":{}}"#, &[], &["line 1", "--documents"]);
}

#[test]
fn a_document_that_merges_have_grown_to_the_limit_is_exported_and_imported() {
    let sandbox = Sandbox::new();
    for store in ["a", "b"] {
        // An export writes each of these characters as six.
        let text = "\u{7f}".repeat((2 << 20) - 100);
        sandbox.write("rows", format!("{{\"key\":\"k\",\"value\":{{\"{store}\":\"{text}\"}}}}\n"));
        sandbox.ok(&["import", store, "rows", "--documents"]);
    }
    sandbox.ok(&["sync", "a", "b"]);
    let merged = sandbox.ok(&["export", "a"]);
    sandbox.write("rows", &merged);
    sandbox.ok(&["import", "new", "rows"]);
    assert!(merged.len() > 23 << 20 && sandbox.ok(&["export", "new"]) == merged);
}
