//! `stat --all-trees` and `purge --all-trees`.

use serde_json::Value;

use crate::assert_says;
use crate::support::Sandbox;

fn stat(sandbox: &Sandbox, store: &str) -> Value {
    serde_json::from_str(&sandbox.ok(&["stat", store, "--all-trees", "--json"])).unwrap()
}

#[test]
fn the_fingerprint_of_all_trees_agrees_with_diff() {
    let sandbox = Sandbox::new();
    let assert_equal = |equal: bool| {
        let [a, b] = ["a", "b"].map(|store| stat(&sandbox, store)["fingerprint"].clone());
        assert_eq!((a == b, sandbox.run(&["diff", "a", "b"]).code == 0), (equal, equal));
    };
    sandbox.ok(&["put", "a", "k", "v", "--tree", "t"]);
    sandbox.ok(&["init", "b"]);
    assert_equal(false);
    sandbox.ok(&["sync", "a", "b"]);
    assert_equal(true);
    sandbox.ok(&["del", "a", "k", "--tree", "u", "--at", "5"]);
    assert_equal(false);
    let counts = stat(&sandbox, "a");
    assert_eq!([&counts["records"], &counts["tombstones"]], [1, 1]);
    // That leaves an empty tree and three horizons.
    assert_says(&sandbox.ok(&["purge", "a", "--before", "1d", "--all-trees"]), &["1 tombstone"]);
    assert_equal(true);
    sandbox.fails(&["stat", "a", "--all-trees", "--tree", "t"]);
}

#[test]
fn a_purge_of_all_trees_names_those_that_it_skips() {
    let sandbox = Sandbox::new();
    let options = rangekv::Options::new().merge("best", "max", |_, a, b| a.max(b).to_vec());
    options.open(sandbox.path("a")).unwrap().open_tree("best").unwrap().remove("k").unwrap();
    let said = sandbox.ok(&["purge", "a", "--before", "1d", "--all-trees"]);
    assert_says(&said, &["purged 0 tombstones", "skipped tree \"best\""]);
    assert_eq!(stat(&sandbox, "a")["tombstones"], 1);
}
