//! `del` of a range, `evict` and `drop-tree`.

use crate::support::Sandbox;
use crate::{assert_says, contents, map};

fn two_replicas() -> Sandbox {
    let sandbox = Sandbox::new();
    for key in ["a/1", "a/2", "b/1"] {
        sandbox.ok(&["put", "a.rkv", key, "v"]);
    }
    sandbox.ok(&["put", "a.rkv", "k", "v", "--tree", "t"]);
    sandbox.ok(&["sync", "b.rkv", "a.rkv"]);
    sandbox
}

#[test]
fn a_deleted_range_spreads_and_an_evicted_one_comes_back() {
    let sandbox = two_replicas();
    assert_eq!(sandbox.ok(&["del", "a.rkv", "--prefix", "a/"]), "deleted 2 records\n");
    assert_eq!(sandbox.ok(&["evict", "a.rkv", "--from", "b"]), "evicted 1 record\n");
    assert_eq!(contents(&sandbox, "a.rkv"), map([]));
    for (store, warns) in [("a.rkv", 1), ("b.rkv", 0)] {
        for trees in ["--tree=", "--all-trees"] {
            let purge = sandbox.run(&["purge", store, "--before", "30d", trees]);
            assert_eq!((purge.code, purge.stderr.matches("no horizon").count()), (0, warns));
        }
    }
    sandbox.ok(&["sync", "b.rkv", "a.rkv"]);
    for store in ["a.rkv", "b.rkv"] {
        assert_eq!(contents(&sandbox, store), map([("b/1", "v")]));
    }
}

#[test]
fn an_empty_scope_is_not_everything() {
    for command in ["del", "evict"] {
        let sandbox = two_replicas();
        for scope in [&["--prefix", ""][..], &["--from", ""], &["--prefix=", "--hex"]] {
            assert_says(&sandbox.fails(&[&[command, "a.rkv"], scope].concat()), &["--all"]);
        }
        let others: [&[&str]; 5] = [
            &[],
            &["--all", "--prefix", "a"],
            &["a/1", "--all"],
            &["--all", "--at", "5"],
            &["--all", "--tree", "typo"],
        ];
        others
            .iter()
            .for_each(|flags| drop(sandbox.fails(&[&[command, "a.rkv"], *flags].concat())));
        sandbox.fails(&[command, "typo.rkv", "--all"]);
        assert_eq!(sandbox.names(), ["a.rkv", "b.rkv"]);
        assert_says(&sandbox.ok(&[command, "a.rkv", "--all"]), &["3 records"]);
        assert_eq!(sandbox.ok(&["scan", "a.rkv", "--tree", "t"]), "k\tv\n");
    }
}

#[test]
fn a_dropped_tree_is_gone_until_the_next_sync() {
    let sandbox = two_replicas();
    let application = rangekv::Store::open(sandbox.path("a.rkv")).unwrap();
    sandbox.ok(&["drop-tree", "a.rkv", "t"]);
    application.open_local_tree("own").unwrap().insert("k", "v").unwrap();
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), "");
    assert_says(&sandbox.fails(&["drop-tree", "a.rkv", "own"]), &["no tree named"]);
    assert_says(&sandbox.fails(&["drop-tree", "a.rkv", ""]), &["default tree"]);
    sandbox.ok(&["sync", "a.rkv", "b.rkv"]);
    assert_eq!(sandbox.ok(&["trees", "a.rkv"]), "t\n");
    assert_eq!(sandbox.ok(&["trees", "a.rkv", "--local"]), "own\n");
    sandbox.ok(&["drop-tree", "a.rkv", "own", "--local"]);
    assert!(application.local_tree_names().unwrap().is_empty());
}

#[cfg(unix)] // It needs `ulimit`.
#[test]
fn a_range_too_wide_for_a_full_disk_says_to_narrow_it_and_that_works() {
    let sandbox = Sandbox::new();
    let rows: String = (0..10_000).map(|number| format!("{number:04},v\n")).collect();
    sandbox.write("rows.csv", format!("key,value\n{rows}"));
    sandbox.ok(&["import", "a.rkv", "rows.csv", "--value", "value"]);
    let del = |scope: &str| {
        let blocks = sandbox.read("a.rkv").len() / 512;
        let script = format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" del \"$1\" {scope}");
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_rangekv")]).arg(sandbox.path("a.rkv"));
        shell.output().unwrap()
    };
    assert_says(&String::from_utf8_lossy(&del("--all").stderr), &["a narrower range"]);
    assert_eq!(del("--prefix 00").stdout, b"deleted 100 records\n");
}
