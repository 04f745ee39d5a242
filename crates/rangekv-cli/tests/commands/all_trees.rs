//! `--all-trees`, of `stat`, `scan`, `export` and `purge`.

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

fn only_named_trees() -> Sandbox {
    let sandbox = Sandbox::new();
    for (tree, key) in [("t", "a"), ("t", "b"), ("u\tv", "a")] {
        sandbox.ok(&["put", "a", key, "1", "--tree", tree]);
    }
    sandbox
}

#[test]
fn a_store_with_only_named_trees_does_not_pass_for_empty() {
    let sandbox = only_named_trees();
    for command in ["scan", "stat", "export"] {
        let run = sandbox.run(&[command, "a"]);
        assert_eq!(run.code, 0);
        assert_says(&run.stderr, &["--all-trees"]);
        assert_eq!(sandbox.run(&[command, "a", "--all-trees"]).stderr, "");
        assert_eq!(sandbox.run(&[command, "a", "--tree", ""]).stderr, "");
    }
}

#[test]
fn a_scan_of_all_trees_is_one_listing() {
    let sandbox = only_named_trees();
    sandbox.ok(&["put", "a", "z", "0"]);
    let scan = |flags: &[&str]| sandbox.ok(&[&["scan", "a", "--all-trees"], flags].concat());
    assert_eq!(scan(&[]), "\tz\t0\nt\ta\t1\nt\tb\t1\nu\\tv\ta\t1\n");
    assert_eq!(scan(&["--reverse", "--limit", "2", "--keys-only"]), "u\\tv\ta\nt\tb\n");
    assert_eq!(scan(&["--prefix", "a", "--limit", "1"]), "t\ta\t1\n");
}

#[test]
fn an_export_of_all_trees_imports_again_with_its_trees() {
    let sandbox = only_named_trees();
    sandbox.ok(&["put", "a", "z", "0"]);
    sandbox.ok(&["del", "a", "gone", "--tree", "t"]);
    let odd = rangekv::Store::open(sandbox.path("a")).unwrap().open_tree([0xff]).unwrap();
    odd.insert([0xfe], [0xfd]).unwrap();
    sandbox.ok(&["export", "a", "--all-trees", "--with-versions", "-o", "all"]);
    assert_eq!(sandbox.run(&["import", "b", "all"]).stderr, "");
    sandbox.ok(&["diff", "a", "b"]);

    let plain = sandbox.ok(&["export", "a", "--all-trees"]);
    sandbox.write("plain", &plain);
    sandbox.ok(&["import", "c", "plain"]);
    sandbox.ok(&["import", "d", "plain", "--restore"]);
    for store in ["c", "d"] {
        assert_eq!(sandbox.ok(&["export", store, "--all-trees"]), plain);
    }
    assert_says(&sandbox.fails(&["import", "e", "all", "--tree", "t"]), &["belongs to tree"]);
    assert_says(&sandbox.fails(&["import", "b", "all", "--delete-missing"]), &["one tree"]);
    sandbox.ok(&["diff", "a", "b"]);
}

#[test]
fn the_lines_of_all_trees_keep_their_trees_whichever_fields_are_chosen() {
    let sandbox = only_named_trees();
    sandbox.ok(&["export", "a", "--all-trees", "-o", "all"]);
    let keys = |store| sandbox.ok(&["scan", store, "--all-trees", "--keys-only"]);
    for (store, flags) in
        [("b", &["--value", "value"][..]), ("c", &["--key", "key", "--value", "tree"])]
    {
        sandbox.ok(&[&["import", store, "all"], flags].concat());
        assert_eq!(keys(store), keys("a"));
    }
}

#[test]
fn each_imported_row_is_judged_by_the_horizon_of_its_own_tree() {
    let sandbox = Sandbox::new();
    for tree in ["", "t", "u"] {
        sandbox.ok(&["put", "a", "k", "v", "--tree", tree, "--at", "5"]);
    }
    sandbox.ok(&["export", "a", "--all-trees", "--with-versions", "-o", "all"]);
    sandbox.ok(&["put", "b", "other", "v", "--tree", "t"]);
    sandbox.ok(&["purge", "b", "--tree", "t", "--before", "1d"]);
    assert_says(&sandbox.run(&["import", "b", "all"]).stderr, &["1 row had a version older"]);
}

#[test]
fn a_users_field_called_tree_chooses_no_tree() {
    let row = r#"{"tree":"oak","key":"k","value":"v"}"#;
    let whole = r#"{"key":"k","tree":"oak","value":"v"}"#;
    assert_eq!(crate::import("rows.jsonl", row, &[]).0, crate::map([("k", whole)]));
}
