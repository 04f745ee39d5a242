//! `diff` and the dry run name the differences, and write nothing.

use std::process::Stdio;

use crate::fixtures::{drifted, exec_peer, fill, json};
use crate::support::Sandbox;

fn listing(sandbox: &Sandbox, args: &[&str]) -> String {
    let run = sandbox.run(args);
    assert_eq!(run.code, 1, "{}", run.stderr);
    String::from_utf8(run.stdout).unwrap()
}

#[test]
fn each_key_is_listed_with_its_kind_and_nothing_is_written() {
    let sandbox = drifted();
    let before = (sandbox.read("a"), sandbox.read("b"));
    let expected =
        "different\tchanged\nonly_here\tmine\nonly_there\ttheirs\nversion_only\ttouched\n";
    assert_eq!(listing(&sandbox, &["diff", "a", "b"]), expected);
    assert_eq!(listing(&sandbox, &["diff", "a", &exec_peer("b"), "--metered"]), expected);
    assert_eq!(listing(&sandbox, &["sync", "a", "b", "--dry-run"]), expected);
    assert_eq!(
        listing(&sandbox, &["sync", "a", "b", "-n", "--pull"]),
        "only_there\ttheirs\nversion_only\ttouched\n"
    );
    assert_eq!(
        listing(&sandbox, &["sync", "a", "b", "-n", "--push"]),
        "different\tchanged\nonly_here\tmine\n"
    );
    assert!(before == (sandbox.read("a"), sandbox.read("b")));
    assert_eq!(sandbox.ok(&["diff", "a", "b", "--prefix", "s"]), "");
}

#[test]
fn json_has_the_counts_and_the_cost() {
    let sandbox = drifted();
    sandbox.ok(&["del", "b", "same"]);
    let (code, report) = json(&sandbox, &["diff", "a", "b"]);
    let counts =
        ["only_here", "only_there", "different", "version_only"].map(|kind| report[kind].as_u64());
    assert_eq!((code, counts), (1, [1, 1, 2, 1].map(Some)));
    for cost in ["bytes_sent", "bytes_received", "round_trips", "seconds"] {
        assert!(report[cost].as_f64().unwrap() > 0.0, "{cost}");
    }
}

#[test]
fn a_peers_key_and_tree_stay_text() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a"]);
    sandbox.ok(&["put", "b", "\x1b[2J\tx\n", "", "--tree", "\x07"]);
    assert_eq!(listing(&sandbox, &["diff", "a", "b"]), "only_there\t\\x1b[2J\\tx\\n\t\\x07\n");
}

#[test]
fn a_long_listing_is_whole_and_a_closed_pipe_is_quiet() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["init", "a"]);
    fill(&sandbox, "b", 12_000);
    assert_eq!(listing(&sandbox, &["diff", "a", "b"]).lines().count(), 12_000);

    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = sandbox
        .command(&["diff", "a", "b"])
        .stdout(writer)
        .stderr(Stdio::piped())
        .output()
        .unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(1), Vec::new()));
}

#[test]
fn a_missing_store_is_not_taken_for_an_empty_one() {
    let sandbox = drifted();
    for args in
        [["diff", "a", "typo"].as_slice(), &["diff", "typo", "a"], &["sync", "typo", "a", "-n"]]
    {
        assert!(sandbox.fails(args).contains("typo"));
    }
    assert_eq!(sandbox.names(), ["a", "b"]);
}

#[test]
fn a_dry_run_prints_one_object_that_names_each_peer() {
    let sandbox = drifted();
    sandbox.ok(&["init", "c"]);
    let (code, report) = json(&sandbox, &["sync", "a", "b", "typo", "c", "-n"]);
    assert_eq!((code, &report["failed"], &report["only_here"]), (2, &1.into(), &5.into()));
    let [b, typo, c] = [0, 1, 2].map(|index| &report["peers"][index]);
    assert!(b["peer"] == "b" && b["only_here"] == 1 && c["only_here"] == 4, "{report}");
    assert!(typo["error"].is_string() && typo.get("only_here").is_none(), "{report}");
    assert_eq!(json(&sandbox, &["sync", "a", "b", "-n"]).0, 1);
}

#[test]
fn a_tree_that_neither_side_has_is_warned_of() {
    let sandbox = drifted();
    sandbox.ok(&["put", "a", "key", "value", "--tree", "ours"]);
    sandbox.ok(&["put", "b", "key", "value", "--tree", "theirs"]);
    let trees = ["--tree", "ours", "--tree", "theirs", "--tree", "typo", "--tree", ""];
    for command in [["diff", "a", "b"].as_slice(), &["sync", "a", "b", "-n", "--push"]] {
        let warnings = sandbox.run(&[command, &trees].concat()).stderr;
        assert!(
            warnings.contains("no tree \"typo\"") && warnings.lines().count() == 1,
            "{warnings}"
        );
    }
}

#[test]
fn values_only_leaves_out_versions_and_tombstones() {
    let sandbox = drifted();
    sandbox.ok(&["put", "a", "gone", "1"]);
    sandbox.ok(&["del", "a", "gone"]);
    sandbox.ok(&["del", "b", "same"]);
    let run = sandbox.run(&["diff", "a", "b", "--values-only"]);
    let listed = "different\tchanged\nonly_here\tmine\nonly_here\tsame\nonly_there\ttheirs\n";
    assert_eq!((run.code, String::from_utf8(run.stdout).unwrap().as_str()), (1, listed));
    sandbox.ok(&["diff", "a", "b", "--values-only", "--from", "to"]);
}
