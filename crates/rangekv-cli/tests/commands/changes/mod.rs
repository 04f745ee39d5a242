//! `changes`.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::assert_says;
use crate::support::{Sandbox, json_lines};

/// The changes of store `a`, and the cursor after them.
fn changes(sandbox: &Sandbox, flags: &[&str]) -> (Vec<Value>, String) {
    let mut lines = json_lines(sandbox.ok(&[&["changes", "a"], flags].concat()));
    let cursor = lines.pop().unwrap()["cursor"].as_str().unwrap().to_owned();
    (lines, cursor)
}

fn keys(lines: &[Value]) -> Vec<&str> {
    lines.iter().map(|line| line["key"].as_str().unwrap()).collect()
}

/// `changes --follow` of store `a`, which is killed if the test ends first.
struct Feed(Child);

impl Feed {
    fn start(sandbox: &Sandbox, flags: &[&str]) -> (Self, Lines<BufReader<ChildStdout>>) {
        let mut command = sandbox.command(&[&["changes", "a", "--follow"], flags].concat());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        (Self(child), lines)
    }

    fn code(mut self) -> Option<i32> {
        self.0.wait().unwrap().code()
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn next(lines: &mut Lines<BufReader<ChildStdout>>) -> Value {
    serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap()
}

#[test]
fn it_lists_every_record_and_then_what_has_changed_in_its_scope() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "k", "v"]);
    sandbox.ok(&["patch", "a", "o1", r#"{"n":1}"#, "--tree", "orders"]);
    let (all, cursor) = changes(&sandbox, &[]);
    assert_eq!(all, json_lines(sandbox.ok(&["export", "a", "--all-trees", "--with-versions"])));
    assert_eq!((&all[1]["tree"], &all[1]["value"]), (&json!("orders"), &json!({ "n": 1 })));
    assert!(changes(&sandbox, &["--since", &cursor]).0.is_empty());

    sandbox.ok(&["put", "a", "old", "v", "--at", "1"]);
    sandbox.ok(&["del", "a", "o1", "--tree", "orders"]);
    let since = |flags: &[&str]| changes(&sandbox, &[&["--since", &cursor], flags].concat()).0;
    assert_eq!(keys(&since(&[])), ["old", "o1"]);
    assert_eq!(since(&["--tree", "orders"])[0]["deleted"], true);
    assert_eq!(keys(&since(&["--tree", "orders", "--tree", "", "--prefix", "ol"])), ["old"]);
    assert_says(&sandbox.run(&["changes", "a", "--tree", "typo"]).stderr, &["no tree named"]);
}

#[test]
fn a_stale_cursor_is_told_from_an_error() {
    let sandbox = Sandbox::new();
    sandbox.fails(&["changes", "a"]);
    assert!(sandbox.names().is_empty());
    sandbox.ok(&["put", "a", "k", "v"]);
    let (_, cursor) = changes(&sandbox, &[]);
    sandbox.ok(&["evict", "a", "--all"]);
    sandbox.ok(&["put", "a", "new", "v"]);
    let run = sandbox.run(&["changes", "a", "--since", &cursor]);
    let [line] = &json_lines(run.stdout)[..] else { panic!("{}", run.stderr) };
    assert_eq!((run.code, &line["reset"], line.get("cursor")), (1, &json!(true), None));
    assert_says(&run.stderr, &["start again", line["reason"].as_str().unwrap()]);

    assert_says(&sandbox.fails(&["changes", "a", "--since", "nonsense"]), &["--since", "cursor"]);
    sandbox.ok(&["init", "old", "--format", "2"]);
    assert_says(&sandbox.fails(&["changes", "old"]), &["upgrade"]);
}

#[test]
fn a_follower_ends_each_batch_with_a_cursor_until_a_signal_or_a_reset() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a"]);
    let (mut feed, mut lines) = Feed::start(&sandbox, &[]);
    assert!(next(&mut lines)["cursor"].is_string());
    sandbox.ok(&["put", "a", "k", "v", "--tree", "new"]);
    assert_eq!(next(&mut lines)["key"], "k");
    let cursor = next(&mut lines)["cursor"].as_str().unwrap().to_owned();
    crate::platform::signal(&mut feed.0, "TERM");
    assert_eq!((lines.count(), feed.code()), (0, Some(0)));

    let (feed, mut lines) = Feed::start(&sandbox, &["--since", &cursor]);
    assert!(next(&mut lines)["cursor"].is_string());
    sandbox.ok(&["evict", "a", "--all", "--tree", "new"]);
    assert_eq!(next(&mut lines)["reset"], true);
    assert_eq!(feed.code(), Some(1));
}

#[test]
fn a_follower_ends_when_its_reader_has_gone() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a"]);
    let (feed, mut lines) = Feed::start(&sandbox, &[]);
    next(&mut lines);
    drop(lines);
    // Elsewhere it takes a write to find that out.
    if !cfg!(target_os = "linux") {
        sandbox.ok(&["put", "a", "k", "v"]);
    }
    assert_eq!(feed.code(), Some(0));
}
