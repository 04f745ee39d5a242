//! Keys, values and lines at their size limits and past them.

use std::fs::File;
use std::io::{self, Read, Write};
use std::process::Stdio;

use crate::support::Sandbox;
use crate::{assert_says, refused};

const MAX_VALUE_BYTES: u64 = 256 << 20;

/// Runs a command on input that starts with `start` and never ends, and gives its error.
fn endless(sandbox: &Sandbox, args: &[&str], start: &str) -> String {
    let mut command = sandbox.command(args);
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut input = start.as_bytes().chain(io::repeat(b'x')).take(4 * MAX_VALUE_BYTES);
    let copied = io::copy(&mut input, &mut child.stdin.take().unwrap());
    assert_eq!(copied.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(sandbox.names().is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_key_past_the_limit_changes_nothing() {
    let sandbox = Sandbox::new();
    let too_long = "k".repeat(1025);
    assert_says(&sandbox.fails(&["put", "a.rkv", &too_long, "v"]), &["1024"]);
    assert_says(&sandbox.fails(&["del", "a.rkv", &too_long]), &["1024"]);
    assert!(sandbox.names().is_empty());
    sandbox.ok(&["put", "a.rkv", &too_long[1..], "v"]);
    refused("t.csv", format!("key,value\n{too_long},v\n"), &[], &["line 2", "1024"]);
}

#[test]
fn input_past_the_limit_is_refused_before_its_end() {
    let sandbox = Sandbox::new();
    assert_says(&endless(&sandbox, &["put", "a.rkv", "k"], ""), &["256 MiB"]);
    let message = endless(&sandbox, &["import", "a.rkv", "-"], "key,value\na,\"");
    assert_says(&message, &["line 2", "384 MiB"]);
    let message = endless(&sandbox, &["import", "a.rkv", "-"], "");
    assert_says(&message, &["no header", "1 MiB"]);
}

#[test]
fn a_row_whose_value_is_too_large_is_refused_before_its_end() {
    for (start, part, flags) in [
        (r#"{"key":"a","x":["#, "1,", &[][..]),
        (r#"{"key":"a","x":{"y":["#, r#"{"a":[1.5,"b"]},"#, &["--value", "x"]),
        (r#"{"key":"a","value":""#, "x", &[]),
    ] {
        let sandbox = Sandbox::new();
        let mut command = sandbox.command(&[&["import", "a.rkv", "-"], flags].concat());
        let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut input, mebibyte) =
            (child.stdin.take().unwrap(), part.repeat((1 << 20) / part.len()));
        input.write_all(start.as_bytes()).unwrap();
        assert!((0..280).any(|_| input.write_all(mebibyte.as_bytes()).is_err()), "{start}");
        let message = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
        assert_says(&message, &["line 1", "the value is larger", "256 MiB"]);
        assert!(sandbox.names().is_empty());
    }
}

#[test]
fn a_long_row_is_read_like_any_other() {
    let long = format!("{{\"key\":\"a\",\"x\":[1.50,{}2]}}", " ".repeat(20 << 20));
    let rows = format!("{long}\r\n{long}");
    assert_eq!(
        crate::import("t.jsonl", &rows, &["--value", "x"]).0,
        crate::map([("a", "[1.5,2]")])
    );
    refused("t.jsonl", rows + "\nx", &["--value", "x"], &["line 3"]);
}

/// NUL is valid UTF-8 and six times as long in JSON, so 65 MiB of it already overflows a line.
#[test]
fn the_largest_value_survives_export_and_import() {
    let long = std::env::var_os("RANGEKV_LONG").is_some();
    let sandbox = Sandbox::new();
    let value = File::create(sandbox.path("value")).unwrap();
    value.set_len(if long { MAX_VALUE_BYTES } else { 65 << 20 }).unwrap();
    let mut put = sandbox.command(&["put", "a.rkv", "k"]);
    assert!(put.stdin(File::open(sandbox.path("value")).unwrap()).status().unwrap().success());
    sandbox.ok(&["export", "a.rkv", "--with-versions", "--output", "a.jsonl"]);
    sandbox.ok(&["import", "b.rkv", "a.jsonl"]);
    assert_eq!(sandbox.stat("b.rkv")["fingerprint"], sandbox.stat("a.rkv")["fingerprint"]);
}
