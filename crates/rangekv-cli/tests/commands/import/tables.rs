//! Tables that are broken or could mean two things are refused, or read with a warning.

use crate::{assert_says, import, map, refused};

const ID_NAME: &[&str] = &["--key", "id", "--value", "name"];

#[test]
fn a_row_of_the_wrong_width_is_named_by_its_line() {
    let above = "id,name\r\n1,\"two\r\nlines\"\r\n\r\n";
    refused(
        "t.csv",
        format!("{above}2,Smith, Ann\r\n"),
        ID_NAME,
        &["line 5", "3 cells", "header has 2"],
    );
    refused("t.csv", format!("{above}2"), ID_NAME, &["line 5", "1 cell,"]);
    refused("t.csv", "id,name,\n1,Smith, Ann\n", ID_NAME, &["line 2", "3 cells"]);
}

#[test]
fn bad_quoting_never_swallows_rows() {
    refused("t.csv", "id,name\n1,\"Ann\n2,Bob\n", ID_NAME, &["line 2", "never closed"]);
    refused(
        "t.csv",
        "id,name\n1,\"Ann\n2,\"Bob\"\n",
        ID_NAME,
        &["line 2", "after its closing quote"],
    );
    let (records, _) = import("t.csv", "id,name\n1,5\" disk\n2,3\" disk\n", ID_NAME);
    assert_eq!(records, map([("1", "5\" disk"), ("2", "3\" disk")]));
}

#[test]
fn quotes_in_tsv_may_be_text() {
    let literally = [ID_NAME, &["--no-quotes"]].concat();
    refused("t.tsv", "id\tname\n1\t\"Weird Al\" Y\n", ID_NAME, &["line 2", "--no-quotes"]);
    for doubtful in ["\"Heroes\"", "\"open\n2\t12\""] {
        let text = format!("id\tname\n1\t{doubtful}\n");
        assert_says(&import("t.tsv", &text, ID_NAME).1, &["line 2", "--no-quotes"]);
        let (records, warnings) = import("t.tsv", &text, &literally);
        assert_eq!((&*records["1"], &*warnings), (doubtful.lines().next().unwrap(), ""));
    }
}

#[test]
fn a_missing_column_lists_those_that_exist() {
    refused(
        "t.csv",
        "Title\nuid;name\n1;a\n",
        ID_NAME,
        &["line 2", "\"id\"", "\"uid\", \"name\"", "--key"],
    );
    refused("t.csv", "id,nom\n1,a\n", ID_NAME, &["\"name\"", "--value"]);
    refused("t.csv", "id,name\n1,a\n", &[], &["--key"]);
}

#[test]
fn data_is_not_taken_for_the_header() {
    let words = "word,language\nego,la\nsuperego,la\nid,la\nes,de\n";
    refused("t.csv", words, &["--key", "id"], &["line 1 or line 4", "--header-line"]);
}

#[test]
fn two_rows_that_could_be_the_header_need_a_choice() {
    let text = "Name,Quarterly report\nname,city\nAnn,Leeds\n";
    refused("t.csv", text, &["--key", "name"], &["line 1 or line 2", "--header-line"]);
    let chosen = import("t.csv", text, &["--key", "name", "--header-line", "2"]);
    assert_eq!(chosen, (map([("Ann", r#"{"city":"Leeds","name":"Ann"}"#)]), String::new()));
    refused("t.csv", text, &["--header-line", "9"], &["ends before"]);
}

#[test]
fn columns_that_differ_only_in_case_matter_only_if_used() {
    let text = "id,name,note,Note\n1,a,b,c\n";
    refused("t.csv", text, &["--key", "id"], &["columns 3 and 4", "\"note\""]);
    assert_eq!(import("t.csv", text, ID_NAME).0, map([("1", "a")]));
}

#[test]
fn a_table_without_a_header_takes_columns() {
    let flags = [ID_NAME, &["--columns", "id,name"]].concat();
    assert_eq!(
        import("t.csv", "1;a,b\n2;c\n", &[&flags[..], &["--delimiter", ";"]].concat()).0,
        map([("1", "a,b"), ("2", "c")])
    );
    assert_eq!(import("t.csv", "1;a\n2;c\n", &flags).0, map([("1", "a"), ("2", "c")]));
    refused("t.csv", "1,a\n", ID_NAME, &["--columns"]);
}

#[test]
fn an_unnamed_column_with_data_is_kept() {
    let (records, _) = import("t.csv", ",id\n0,a\n", &["--key", "id"]);
    assert_eq!(records, map([("a", r#"{"column 1":"0","id":"a"}"#)]));
}

#[test]
fn a_row_without_a_key_is_refused() {
    refused("t.csv", "id,name\n,(text)\n1,a\n", ID_NAME, &["line 2", "empty"]);
}

#[test]
fn likely_mistakes_are_kept_as_written_with_a_warning() {
    for (text, record, words) in [
        ("id, name\n1, a\n", ("1", " a"), "spaces after the delimiters"),
        ("id,name\n1 ,a\n", ("1 ", "a"), "white space"),
        ("id,name,sum\nTotal,,9\n", ("Total", ""), "totals"),
    ] {
        let (records, warnings) = import("t.csv", text, ID_NAME);
        assert_eq!(records, map([record]));
        assert_says(&warnings, &["line 2", words]);
    }
}

#[test]
fn carriage_returns_in_cells_can_be_kept() {
    assert_eq!(import("t.csv", "key,value\na,\"x\r\ny\"\n", &[]).0["a"], "x\r\ny");
    let crlf = "key,value\r\na,\"x\r\ny\rz\"\r\n";
    assert_eq!(import("t.csv", crlf, &[]).0["a"], "x\ny\rz");
    assert_eq!(import("t.csv", crlf, &["--keep-cr"]).0["a"], "x\r\ny\rz");
}

#[test]
fn a_file_without_rows_gets_a_warning() {
    for (name, text) in [("t.csv", ""), ("t.csv", "id,name\n"), ("t.jsonl", "\n")] {
        let (records, warnings) = import(name, text, ID_NAME);
        assert!(records.is_empty());
        assert_says(&warnings, &["no rows"]);
    }
}

#[test]
fn rows_that_span_the_read_buffer_match_a_model() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut model = map([]);
    let mut text = String::from("key,value\r\n");
    for row in 0..4000 {
        let length = if row % 1000 == 999 { 600_000 } else { rng.usize(..200) };
        let value: String =
            (0..length).filter_map(|_| rng.choice(['a', '€', ',', '"', '\n'])).collect();
        text += &format!("{row},\"{}\"\r\n", value.replace('"', "\"\"").replace('\n', "\r\n"));
        model.insert(row.to_string(), value);
    }
    assert!(import("t.csv", &text, &[]).0 == model);
    let last_line = format!("line {}:", text.lines().count() + 1);
    refused("t.csv", text + "cut short", &[], &[&last_line]);
}

#[test]
fn a_title_that_names_the_key_is_not_taken_for_the_header() {
    let text = "Sorted by:,id\nDate:,2024-01-01\nid,name\n1,a\n";
    refused("t.csv", text, &["--key", "id"], &["line 1 or line 3", "--header-line"]);
    let (records, _) = import("t.csv", text, &["--key", "id", "--header-line", "3"]);
    assert_eq!(records, map([("1", r#"{"id":"1","name":"a"}"#)]));
}

#[test]
fn only_a_key_and_a_value_make_a_table_an_export() {
    assert_eq!(import("t.csv", "key_b64,value_b64\nYQ==,eA==\n", &[]).0, map([("a", "x")]));
    assert_eq!(import("t.csv", "key\na\n", &[]).0, map([("a", r#"{"key":"a"}"#)]));
    refused("t.csv", "key,value_b64\na,@@\n", &["--key", "key"], &["not base64"]);
    refused("t.csv", "key,value,deleted\na,x,false\n", &[], &["\"deleted\"", "--key key"]);
}

#[test]
fn a_version_column_needs_a_flag() {
    let text = "key,value,version\napp,new,3\n";
    refused("t.csv", text, &[], &["--value value", "--key key", "--version-field version"]);
    for flags in [["--value", "value"], ["--version-field", "version"]] {
        assert_eq!(import("t.csv", text, &flags).0, map([("app", "new")]));
    }
    let (records, _) = import("t.csv", format!("{text}b,x,1.2.0\n"), &["--key", "key"]);
    assert_eq!(records["app"], r#"{"key":"app","value":"new","version":"3"}"#);
    assert_eq!(records["b"], r#"{"key":"b","value":"x","version":"1.2.0"}"#);
}
