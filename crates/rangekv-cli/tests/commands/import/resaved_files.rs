//! One table, saved in the ways that people and their programs save it, always gives one result.

use std::collections::BTreeMap;

use crate::support::Sandbox;
use crate::{assert_says, import, map, refused};

const ROWS: [[&str; 3]; 4] = [
    ["id", "full name", "note"],
    ["007", "Zoë Müller", "tea, not coffee; €3"],
    ["1.50", " Ann ", "says \"hi\"\non two lines"],
    ["x", "", "TRUE"],
];

const JSON_LINES: &str = r#"{"id": "007", "full name": "Zoë Müller", "note": "tea, not coffee; €3"}
{"note": "says \"hi\"\non two lines", "id": "1.50", "full name": " Ann "}
{"id": "x", "full name": "", "note": "TRUE"}
"#;

const KEY: &[&str] = &["--key", "id"];

fn expected() -> BTreeMap<String, String> {
    map([
        ("007", r#"{"full name":"Zoë Müller","id":"007","note":"tea, not coffee; €3"}"#),
        ("1.50", r#"{"full name":" Ann ","id":"1.50","note":"says \"hi\"\non two lines"}"#),
        ("x", r#"{"full name":"","id":"x","note":"TRUE"}"#),
    ])
}

/// The table with each row passed through `edit`, quoted where a spreadsheet would quote it.
fn table(delimiter: &str, edit: impl Fn(usize, &mut Vec<String>)) -> String {
    let quote = |cell: &String| match cell.contains(delimiter) || cell.contains(['"', '\n']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.clone(),
    };
    let line = |(number, row): (usize, &[&str; 3])| {
        let mut cells = row.map(String::from).to_vec();
        edit(number, &mut cells);
        cells.iter().map(quote).collect::<Vec<_>>().join(delimiter) + "\n"
    };
    ROWS.iter().enumerate().map(line).collect()
}

fn plain(delimiter: &str) -> String {
    table(delimiter, |_, _| {})
}

fn samples() -> [(&'static str, String); 3] {
    [("t.csv", plain(",")), ("t.tsv", plain("\t")), ("t.jsonl", JSON_LINES.into())]
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[track_caller]
fn same_in_silence(name: &str, bytes: impl AsRef<[u8]>) {
    assert_eq!(import(name, bytes, KEY), (expected(), String::new()));
}

#[track_caller]
fn same_with_warning(name: &str, bytes: impl AsRef<[u8]>, words: &[&str]) {
    let (records, warnings) = import(name, bytes, KEY);
    assert_eq!(records, expected());
    assert_says(&warnings, words);
}

#[test]
fn the_format_comes_from_the_name_or_else_the_content() {
    for (name, text) in samples() {
        same_in_silence(name, &text);
        same_in_silence(&name.to_uppercase(), &text);
        same_in_silence("data.txt", &text);
    }
}

#[test]
fn byte_order_marks_and_utf16() {
    for (name, text) in samples() {
        let marked = format!("\u{feff}{text}");
        same_in_silence(name, &marked);
        for unit in [u16::to_le_bytes, u16::to_be_bytes] {
            same_in_silence(name, utf16(&marked, unit));
            same_in_silence(name, utf16(&text, unit));
        }
    }
}

#[test]
fn windows_1252_is_read_and_the_guess_is_reported() {
    for (name, text) in samples() {
        let byte = |c| {
            if c == '€' { 0x80 } else { u8::try_from(c).unwrap() }
        };
        let bytes: Vec<u8> = text.chars().map(byte).collect();
        same_with_warning(name, &bytes, &["Windows-1252", "--encoding"]);
        let named = import(name, &bytes, &["--key", "id", "--encoding", "cp1252"]);
        assert_eq!(named, (expected(), String::new()));
    }
}

#[test]
fn other_code_pages_must_be_named() {
    let cyrillic = b"key,value\na,\xcf\xf0\xe8\xe2\xe5\xf2\n";
    refused("t.csv", cyrillic, &[], &["line 2", "--encoding"]);
    let (records, _) = import("t.csv", cyrillic, &["--encoding", "windows-1251"]);
    assert_eq!(records, map([("a", "Привет")]));
}

#[test]
fn mixed_encodings_are_refused_in_either_order_and_far_apart() {
    let filler = "k,plain\n".repeat(20_000);
    let (utf8, legacy) = ("a,é\n".as_bytes(), &b"b,\xe9\n"[..]);
    for (first, last) in [(utf8, legacy), (legacy, utf8)] {
        let bytes = [b"key,value\n", first, filler.as_bytes(), last].concat();
        let stray = if first == legacy { "line 2 " } else { "line 20003" };
        refused("t.csv", bytes, &[], &[stray, "UTF-8", "--encoding"]);
    }
}

#[test]
fn files_that_are_not_text_are_named() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "b.rkv"]);
    refused("b.rkv", sandbox.read("b.rkv"), &[], &["is a store", "sync"]);
    refused("t.csv", b"\x1f\x8b\x08\0", KEY, &["gzip", "zcat"]);
    refused("t.xlsx", b"PK\x03\x04\x14\0", KEY, &["workbook", "CSV"]);
    refused("t.csv", b"\xff\xfe\0\0i\0\0\0", KEY, &["UTF-32"]);
}

#[test]
fn line_endings_also_inside_cells() {
    for (name, text) in samples() {
        same_in_silence(name, text.replace('\n', "\r\n"));
        same_in_silence(name, text.replace('\n', "\r"));
        same_in_silence(name, text.replacen('\n', "\r\n", 2));
        same_in_silence(name, text.trim_end());
    }
}

#[test]
fn blank_rows() {
    for (name, text) in samples() {
        same_in_silence(name, format!("\n{}\n\n", text.replacen('\n', "\n\n  \n", 2)));
    }
    same_in_silence("t.csv", plain(",").replacen('\n', "\n,,\n", 1) + ",,\n,,\n");
}

#[test]
fn delimiters() {
    for delimiter in [";", "\t", "|"] {
        same_in_silence("t.csv", plain(delimiter));
    }
    same_in_silence("t.csv", format!("sep=:\r\n{}", plain(":")));
    refused("t.csv", plain(":"), KEY, &["line 1", "--delimiter"]);
    assert_eq!(import("t.csv", plain(":"), &["--key", "id", "--delimiter", ":"]).0, expected());
}

#[test]
fn titles_above_the_header() {
    for title in [
        "People\n\n",
        "People,,\n,,\n",
        "\"Best\" people, March, 2025\n",
        "# Exported: today\n# Source: a, b, c\n",
        "ID\n",
        "Who,,What\n",
    ] {
        let line = format!("line {}:", title.lines().count() + 1);
        same_with_warning("t.csv", format!("{title}{}", plain(",")), &[&line, "--header-line"]);
    }
    same_with_warning("t.csv", format!("People, all of them\n{}", plain(";")), &["line 2"]);
}

#[test]
fn letter_case_and_spaces_in_the_header() {
    let edits: [fn(&str) -> String; 3] =
        [str::to_uppercase, |name| format!(" {name}\u{a0}"), |name| name.replace(' ', " \n")];
    for edit in edits {
        let header = |row, cells: &mut Vec<String>| {
            cells.iter_mut().filter(|_| row == 0).for_each(|cell| *cell = edit(cell));
        };
        same_in_silence("t.csv", table(",", header));
    }
    let outside_quotes = plain(",").replace("id,full name,", "\"id\" , \"full name\",");
    same_in_silence("t.csv", outside_quotes);
    assert_eq!(import("t.csv", plain(","), &["--key", "ID"]).0, expected());
}

#[test]
fn column_order_and_empty_margins() {
    same_in_silence("t.csv", table(",", |_, cells| cells.reverse()));
    same_in_silence("t.csv", table(",", |_, cells| cells.push(String::new())));
    same_in_silence("t.csv", table(",", |_, cells| cells.insert(0, String::new())));
}

#[test]
fn files_joined_with_cat() {
    let twice = |text: &str| format!("\u{feff}{text}").repeat(2);
    same_with_warning("t.csv", twice(&plain(",")), &["line 6", "repeat the header", "3 rows"]);
    let quoted = plain(",").replacen("id", "\"id\"", 1);
    same_with_warning("t.csv", twice(&quoted), &["repeat the header"]);
    same_with_warning("t.jsonl", twice(JSON_LINES), &["3 rows"]);
}

#[test]
fn windows_1252_punctuation_is_not_taken_for_utf8() {
    for (bytes, text) in [
        (&b"\x84Gru\xdf\x93"[..], "„Gruß“"),
        (b"\xab\xa0caf\xe9\xa0\xbb", "«\u{a0}café\u{a0}»"),
        (b"\xab\xa0cr\xe9\xe9\xa0\xbb\x85", "«\u{a0}créé\u{a0}»…"),
        (b"\x93CAF\xc9\x94", "“CAFÉ”"),
    ] {
        assert_eq!(import("t.csv", [b"key,value\na,", bytes].concat(), &[]).0["a"], text);
    }
    let either = b"key,value\na,\x93IRM\xc3\x94\n";
    refused("t.csv", either, &[], &["may mix", "--encoding windows-1252"]);
    assert_eq!(import("t.csv", either, &["--encoding", "windows-1252"]).0["a"], "“IRMÃ”");
}
