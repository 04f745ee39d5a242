//! Held-back records make `sync` exit 1, and it says which they are and what to do.

use crate::fixtures::{contents, exec_peer, json};
use crate::support::Sandbox;

/// `b` has a record that is older than the purge of `a`.
fn with_a_late_record() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a", "fresh", "1"]);
    sandbox.ok(&["del", "a", "old\x1b", "--at", "50d"]);
    sandbox.ok(&["purge", "a", "--before", "30d"]);
    sandbox.ok(&["put", "b", "old\x1b", "2", "--at", "60d"]);
    sandbox
}

#[test]
fn a_late_record_is_named_from_either_side() {
    let sandbox = with_a_late_record();
    for (store, peer, side) in [("a", "b", "this store"), ("b", "a", "the peer")] {
        let run = sandbox.run(&["sync", store, &exec_peer(peer)]);
        assert_eq!(run.code, 1);
        assert!(run.stderr.contains(&format!(r#"{side} held back "old\x1b""#)), "{}", run.stderr);
        assert!(run.stderr.contains("--late keep") && run.stderr.contains("--late drop"));
    }
    let (code, report) = json(&sandbox, &["sync", "a", "b"]);
    assert_eq!((code, &report["held_back"]), (1, &1.into()));
    assert_eq!(report["peers"][0]["held"][0]["key"], "old\x1b");
    assert_eq!(contents(&sandbox, "a"), "fresh=1");
}

#[test]
fn late_keep_and_late_drop_settle_it() {
    for (choice, expected) in [("keep", "fresh=1 old\x1b=2"), ("drop", "fresh=1")] {
        let sandbox = with_a_late_record();
        sandbox.ok(&["sync", "a", &exec_peer("b"), "--late", choice]);
        assert_eq!([contents(&sandbox, "a"), contents(&sandbox, "b")], [expected, expected]);
        sandbox.ok(&["diff", "a", "b"]);
    }
}

#[test]
fn only_an_old_format_drops_by_a_purge_that_found_no_tombstone() {
    for (format, code, expected) in [("1", 0, ""), ("3", 1, "old=2")] {
        let sandbox = Sandbox::new();
        sandbox.ok(&["init", "a", "--format", format]);
        sandbox.ok(&["init", "b", "--format", format]);
        sandbox.ok(&["purge", "a", "--before", "30d"]);
        sandbox.ok(&["put", "b", "old", "2", "--at", "60d"]);
        assert_eq!(sandbox.run(&["sync", "a", &exec_peer("b"), "--late", "drop"]).code, code);
        assert_eq!(contents(&sandbox, "b"), expected);
    }
}

#[test]
fn a_record_from_the_future_is_named_and_the_rest_syncs() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "b", "now", "1"]);
    sandbox.ok(&["put", "b", "later", "2", "--at", "2999-01-01T00:00:00Z"]);
    let run = sandbox.run(&["sync", "a", "b"]);
    assert!(
        run.code == 1 && run.stderr.contains("\"later\"") && run.stderr.contains("clocks"),
        "{run:?}"
    );
    assert_eq!(contents(&sandbox, "a"), "now=1");
}

#[test]
fn a_tree_that_is_left_out_hides_no_other_trees_records() {
    let sandbox = with_a_late_record();
    let merging = rangekv::Options::new().merge("best", "max", |_, a, b| a.max(b).to_vec());
    drop(merging.open(sandbox.path("a")).unwrap());
    for peer in ["b", &exec_peer("b")] {
        let errors = sandbox.fails(&["sync", "a", peer]);
        assert!(
            errors.contains("held back \"old") && errors.contains("merge function"),
            "{errors}"
        );
        let (code, report) = json(&sandbox, &["sync", "a", peer]);
        assert_eq!((code, &report["failed"], &report["held_back"]), (2, &1.into(), &1.into()));
        assert_eq!(report["peers"][0]["held"][0]["key"], "old\x1b");
    }
}
