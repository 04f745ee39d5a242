//! An import or a copy that does not finish changes nothing, and leaves nothing.

use std::io::Write;
use std::process::{Child, Stdio};

use crate::care::numbered_store;
use crate::platform::signal;
use crate::support::Sandbox;
use crate::{assert_says, contents, map};

/// More than a pipe holds, so that once it is written the import is under way.
fn many_rows() -> String {
    (0..8000).map(|n| format!("{{\"key\":\"k{n}\",\"value\":\"{n:0200}\"}}\n")).collect()
}

fn unfinished_import(sandbox: &Sandbox) -> Child {
    let mut command = sandbox.command(&["import", "a.rkv", "-"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(many_rows().as_bytes()).unwrap();
    child
}

#[test]
fn a_bad_last_row_leaves_the_store_as_it_was() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "k1", "before"]);
    sandbox.write("t.jsonl", many_rows() + "{");
    for tree in ["", "named"] {
        let message =
            sandbox.fails(&["import", "a.rkv", "t.jsonl", "--tree", tree, "--cache", "64KiB"]);
        assert_says(&message, &["line 8001"]);
    }
    assert_eq!(contents(&sandbox, "a.rkv"), map([("k1", "before")]));
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), "");
    sandbox.ok(&["verify", "a.rkv"]);
}

#[test]
fn a_missing_file_makes_no_store() {
    let sandbox = Sandbox::new();
    assert_says(&sandbox.fails(&["import", "a.rkv", "typo.csv"]), &["typo.csv"]);
    assert!(sandbox.names().is_empty());
}

#[test]
#[cfg_attr(windows, ignore = "Wine cannot remove a folder while a file of it is open")]
fn a_terminated_import_removes_its_draft() {
    let sandbox = Sandbox::new();
    let mut child = unfinished_import(&sandbox);
    // `wait` would close standard input, and the import could then finish.
    let _open = child.stdin.take();
    assert_eq!(sandbox.names().len(), 1);
    signal(&mut child, "TERM");
    assert!(!child.wait().unwrap().success());
    assert!(sandbox.names().is_empty());
}

#[test]
fn a_store_made_meanwhile_gets_the_rows_and_keeps_its_own() {
    let sandbox = Sandbox::new();
    let mut child = unfinished_import(&sandbox);
    sandbox.ok(&["put", "a.rkv", "other", "writer"]);
    assert!(child.wait().unwrap().success());
    assert_eq!(sandbox.stat("a.rkv")["records"], 8001);
    assert_eq!(sandbox.names(), ["a.rkv"]);
}

#[test]
fn a_second_writer_waits_only_as_long_as_told() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a.rkv"]);
    let mut child = unfinished_import(&sandbox);
    let message = sandbox.fails(&["put", "a.rkv", "k", "v", "--lock-timeout", "0.05"]);
    assert_says(&message, &["--lock-timeout"]);
    assert_eq!(sandbox.stat("a.rkv")["records"], 0);
    assert!(child.wait().unwrap().success());
    assert_eq!(sandbox.stat("a.rkv")["records"], 8000);
}

/// Terminates a command once it is writing `new`. Returns false if it finished first.
fn terminated_midway(args: &[&str]) -> bool {
    let sandbox = numbered_store();
    let mut child = sandbox.command(args).spawn().unwrap();
    let has_content = |name: &String| {
        std::fs::read_dir(sandbox.path(name)).is_ok_and(|mut entries| entries.next().is_some())
    };
    while !sandbox.names().iter().any(has_content) {
        if let Some(status) = child.try_wait().unwrap() {
            assert!(status.success());
            return false;
        }
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    signal(&mut child, "TERM");
    child.wait().unwrap();
    let mut names = sandbox.names();
    let finished = names.pop_if(|name| name == "new").is_some();
    assert_eq!(names, ["a.rkv"]);
    !finished
}

#[test]
#[cfg_attr(windows, ignore = "Wine cannot remove a folder while a file of it is open")]
fn a_terminated_copy_removes_its_draft() {
    for args in [
        ["export", "a.rkv", "--format", "sled", "-o", "new"],
        ["init", "new", "--scheme", "ristretto", "--copy-from", "a.rkv"],
    ] {
        assert!((0..20).any(|_| terminated_midway(&args)), "{args:?} was never caught at work");
    }
}
