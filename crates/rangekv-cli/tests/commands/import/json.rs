//! JSON Lines: the export form, canonical rows, and lines that are neither.

use crate::support::Sandbox;
use crate::{assert_says, contents, import, map, refused};

const ID: &[&str] = &["--key", "id"];

#[test]
fn rows_that_mean_the_same_are_the_same_bytes() {
    let canonical = r#"{"a":[1.5,100,{"x":null,"y":true}],"id":12,"é":"😀/\n\u001b"}"#;
    for row in [
        canonical,
        r#" { "id" : 12.0, "\u00e9": "\ud83d\ude00\/\u000a\u001B", "a": [ 1.50, 1E2, {"y": true, "x": null} ] } "#,
    ] {
        assert_eq!(import("t.jsonl", row, ID).0, map([("12", canonical)]));
    }
}

#[test]
fn big_numbers_lose_no_digit() {
    let rows = [
        r#"{"id":9007199254740993,"n":0.1234567890123456789012345678901}"#,
        r#"{"id":9007199254740992,"n":-123456789012345678901234567890000}"#,
    ];
    let expected = map([("9007199254740993", rows[0]), ("9007199254740992", rows[1])]);
    assert_eq!(import("t.jsonl", rows.join("\n"), ID).0, expected);
}

#[test]
fn a_named_value_is_its_text_or_canonical_json() {
    let rows = "{\"ID\":\"a\",\"v\":\" x \"}\n{\"id\":\"b\",\"v\":{\"b\": 1, \"a\": 2}}";
    let (records, _) = import("t.jsonl", rows, &["--key", "id", "--value", "v"]);
    assert_eq!(records, map([("a", " x "), ("b", r#"{"a":2,"b":1}"#)]));
}

#[test]
fn a_null_value_is_not_turned_into_text_in_silence() {
    let (records, warnings) = import("t.jsonl", r#"{"key":"a","v":null}"#, &["--value", "v"]);
    assert_eq!(records, map([("a", "null")]));
    assert_says(&warnings, &["1 row had null"]);
}

#[test]
fn the_export_form_gives_its_value_and_other_rows_themselves() {
    let other = r#"{"key":"b","more":1,"value":"y"}"#;
    let rows = format!("{{\"key\":\"a\",\"value\":\"x\"}}\n{other}\n");
    for flags in [&[][..], &["--key", "key"]] {
        let (records, warnings) = import("t.jsonl", &rows, flags);
        assert_eq!(records, map([("a", "x"), ("b", other)]));
        assert_says(&warnings, &["1 row", "--value"]);
    }
    let near_miss = r#"{"key":"a","value":5}"#;
    refused("t.jsonl", near_miss, &[], &["--value", "--key key"]);
    assert_eq!(import("t.jsonl", near_miss, &["--key", "key"]).0["a"], near_miss);
    assert_eq!(import("t.jsonl", near_miss, &["--value", "value"]).0["a"], "5");
}

#[test]
fn a_bad_row_is_named_by_line_and_cause() {
    let deep = format!(r#"{{"key":"a","n":{}{}}}"#, "[".repeat(50_000), "]".repeat(50_000));
    for (row, cause) in [
        (r#"{"key":"a","value":"x""#, "cut short"),
        (r#"{"key":"a","value":"x"},"#, "trailing characters"),
        (r#"{"key":"a","n":NaN}"#, r#"column 16, where the text is "NaN}""#),
        (r#"{"key":"a","key":"b","value":"x"}"#, "\"key\" twice"),
        (r#"{"key":"a","n":[{"x":1,"\u0078":2}]}"#, "\"x\" twice"),
        (r#"{"key":"a","value":"\ud800"}"#, "surrogate"),
        (r#"{"key":"a","n":1e99999999999}"#, "exponent"),
        (r#"{"key":null,"n":1}"#, "not a string or a number"),
        (r#"{"id":"a","n":1}"#, "the row has \"id\", \"n\""),
        (r#"{"KEY":"a","Key":"b"}"#, "more than one field"),
        (r#"{"key":"a"}"#, "\"value\""),
        (r#"{"key":"a","value":"x","deleted":true}"#, "one of"),
        (r#"{"key":"a","key_b64":"YQ==","value":"x"}"#, "one of"),
        (r#"{"key":"a","value_b64":"*"}"#, "not base64"),
        (r#"[{"key":"a","value":"x"}]"#, "jq -c"),
        ("// a comment", "not a JSON object"),
        (&deep, "nested"),
    ] {
        let text = format!("{{\"key\":\"k\",\"value\":\"v\"}}\r\n\r\n{row}\r\n");
        refused("t.jsonl", text, &[], &["t.jsonl, line 3:", cause]);
    }
}

#[test]
fn standard_input_and_duplicate_keys() {
    let sandbox = Sandbox::new();
    let rows = ["a", "b", "a", "a"].iter().zip(1..);
    let text: String =
        rows.map(|(key, n)| format!("{{\"key\":\"{key}\",\"value\":\"{n}\"}}\n")).collect();
    let run = sandbox.run_with_input(&["import", "a.rkv", "-"], text.as_bytes());
    assert_eq!(run.code, 0);
    assert_says(&run.stderr, &["2 rows", "duplicate", "last"]);
    assert_eq!(contents(&sandbox, "a.rkv"), map([("a", "4"), ("b", "2")]));
}

#[test]
fn flags_for_another_format_are_refused() {
    refused("t.jsonl", "{}", &["--delimiter", ";"], &["CSV and TSV"]);
}

#[test]
fn the_export_form_is_known_in_any_letter_case() {
    for row in [r#"{"Key":"a"," VALUE":"x"}"#, r#"{"key":"a","value":"x","version":7}"#] {
        for flags in [&[][..], &["--key", "Key"]] {
            assert_eq!(import("t.jsonl", row, flags).0, map([("a", "x")]));
        }
    }
}

#[test]
fn a_broken_export_is_refused_even_with_a_named_key() {
    refused("t.jsonl", r#"{"key":"a","value_b64":"@@"}"#, &["--key", "key"], &["not base64"]);
}
