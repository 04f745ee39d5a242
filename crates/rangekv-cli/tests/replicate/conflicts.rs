//! Conflicts can be seen before a sync, and their losers saved during it.

use serde_json::{Value, json};

use crate::fixtures::{self, contents, drifted};
use crate::support::Sandbox;

fn lines(text: &[u8]) -> Vec<Value> {
    let text = str::from_utf8(text).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The saved lines, each of which must say when it was replaced, without that time.
fn saved(sandbox: &Sandbox) -> Vec<Value> {
    let mut lines = lines(&sandbox.read("saved"));
    for line in &mut lines {
        line.as_object_mut().unwrap().remove("replaced_at").unwrap();
    }
    lines
}

#[test]
fn the_list_has_both_versions_and_the_winner() {
    let sandbox = drifted();
    sandbox.ok(&["put", "a", "tie", "x", "--at", "1", "--tree", "t"]);
    sandbox.ok(&["put", "b", "tie", "y", "--at", "1", "--tree", "t"]);
    let run = sandbox.run(&["diff", "a", "b", "--list"]);
    let line = |tree, key, kind, [here, there]: [Option<u64>; 2], winner: Option<&str>| json!({ "tree": tree, "key": key, "kind": kind, "version_here": here, "version_there": there, "winner": winner });
    let expected = [
        line("", "changed", "different", [Some(2), Some(1)], Some("here")),
        line("", "mine", "only_here", [Some(1), None], Some("here")),
        line("", "theirs", "only_there", [None, Some(1)], Some("there")),
        line("", "touched", "version_only", [Some(1), Some(2)], Some("there")),
        line("t", "tie", "different", [Some(1), Some(1)], None),
    ];
    assert_eq!((run.code, lines(&run.stdout)), (1, expected.to_vec()));
}

#[test]
fn losers_are_added_to_the_file_after_its_last_whole_line() {
    let sandbox = drifted();
    let (_, report) = fixtures::json(&sandbox, &["sync", "b", "a", "--save-replaced", "saved"]);
    let first = json!({ "tree": "", "key": "changed", "value": "old", "version": 1 });
    assert_eq!((&report["replaced"], saved(&sandbox)), (&1.into(), vec![first.clone()]));

    let whole = sandbox.read("saved");
    for before in [&[&whole[..], b"{\"tree\":\"\",\"ke"].concat(), &whole[..whole.len() - 1]] {
        sandbox.write("saved", before);
        sandbox.ok(&["put", "b", "stray", "1", "--tree", "t", "--at", "5"]);
        sandbox.ok(&["sync", "b", "a", "--mirror", "--save-replaced", "saved"]);
        let second = json!({ "tree": "t", "key": "stray", "value": "1", "version": 5 });
        assert_eq!(saved(&sandbox), [first.clone(), second]);
    }
}

#[test]
fn no_other_file_is_added_to_and_nothing_is_synced() {
    let sandbox = drifted();
    sandbox.write("notes", "my notes");
    for file in ["a", "b", "notes", ".", "typo/saved"] {
        sandbox.fails(&["sync", "b", "a", "--save-replaced", file]);
    }
    sandbox.fails(&["sync", "b", "a", "--save-replaced", "x", "--metrics-file", "./x"]);
    assert_eq!(sandbox.read("notes"), b"my notes");
    assert_eq!(contents(&sandbox, "b"), "changed=old same=0 theirs=2 touched=3");
}
