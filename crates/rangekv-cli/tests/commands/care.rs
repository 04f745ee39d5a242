//! purge, verify, compact, backup and salvage.

use crate::support::Sandbox;
use crate::{assert_says, contents};

const RECORDS: usize = 3000;

/// A sandbox whose `a.rkv` has the keys `k0000` and up, each with a value that names it.
pub fn numbered_store() -> Sandbox {
    let sandbox = Sandbox::new();
    let rows: String = (0..RECORDS).map(|n| format!("k{n:04},value {n:04}{:100}\n", "")).collect();
    let args = ["import", "a.rkv", "-", "--columns", "key,value", "--at", "1000"];
    let run = sandbox.run_with_input(&args, rows.as_bytes());
    assert_eq!(run.code, 0, "{}", run.stderr);
    sandbox
}

/// Flips a bit in the value of `k2000`.
pub fn damage(sandbox: &Sandbox) {
    let mut file = sandbox.read("a.rkv");
    let copies: Vec<_> =
        (0..file.len()).filter(|&at| file[at..].starts_with(b"value 2000")).collect();
    assert!(!copies.is_empty());
    copies.into_iter().for_each(|at| file[at] ^= 1);
    sandbox.write("a.rkv", file);
}

#[test]
fn verify_and_any_other_command_say_that_unsynced_commits_were_dropped() {
    let sandbox = Sandbox::new();
    let deferred = rangekv::Options::new().durability(rangekv::Durability::Deferred);
    let store = deferred.open(sandbox.path("a.rkv")).unwrap();
    store.insert("key", "value").unwrap();
    // A copy that has the root slots, and not the pages that they lead to.
    sandbox.write("copy.rkv", &sandbox.read("a.rkv")[..16 << 10]);
    let verify = sandbox.run(&["verify", "copy.rkv"]);
    assert_eq!(verify.code, 0);
    assert_says(&sandbox.ok(&["verify", "copy.rkv"]), &["no damage, but unsynced commits"]);
    for run in [verify, sandbox.run(&["scan", "copy.rkv"])] {
        assert_eq!(run.stderr.matches("warning: unsynced commits were dropped").count(), 1);
    }
    assert_says(&sandbox.run(&["put", "copy.rkv", "key", "value"]).stderr, &["were dropped"]);
    assert_says(&sandbox.ok(&["verify", "copy.rkv"]), &["is sound"]);
}

#[test]
fn purge_drops_only_older_tombstones_and_refuses_the_future() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "live", "v", "--at", "90d"]);
    sandbox.ok(&["del", "a.rkv", "old", "--at", "60d"]);
    sandbox.ok(&["del", "a.rkv", "recent"]);
    assert_says(
        &sandbox.fails(&["purge", "a.rkv", "--before", "2999-01-01T00:00:00Z"]),
        &["future"],
    );
    assert!(sandbox.stat("a.rkv")["horizon"].is_null());
    assert_says(&sandbox.ok(&["purge", "a.rkv", "--before", "30d"]), &["1 tombstone"]);
    let stat = sandbox.stat("a.rkv");
    assert_eq!((&stat["records"], &stat["tombstones"]), (&1.into(), &1.into()));
    assert!(stat["horizon"].is_u64());
}

#[test]
fn verify_and_salvage_name_the_range_that_was_lost() {
    let sandbox = numbered_store();
    let mut expected = contents(&sandbox, "a.rkv");
    sandbox.ok(&["verify", "a.rkv"]);
    sandbox.ok(&["backup", "a.rkv", "healthy.rkv"]);
    damage(&sandbox);
    assert_says(&sandbox.fails(&["get", "a.rkv", "k2000"]), &["salvage"]);
    let verify = sandbox.run(&["verify", "a.rkv"]);
    assert_eq!(verify.code, 1);
    let found = String::from_utf8(verify.stdout).unwrap();
    let quoted: Vec<_> = found.split('"').skip(1).step_by(2).collect();
    let lost = quoted[0]..quoted[1];
    assert!(lost.contains(&"k2000"), "{found}");

    assert_says(&sandbox.ok(&["salvage", "a.rkv", "b.rkv"]), &[lost.start, lost.end]);
    expected.remove("k2000");
    assert!(contents(&sandbox, "b.rkv") == expected);
    sandbox.ok(&["verify", "b.rkv"]);

    let original = sandbox.stat("healthy.rkv");
    sandbox.ok(&["sync", "b.rkv", "healthy.rkv"]);
    assert_eq!(sandbox.stat("b.rkv")["fingerprint"], original["fingerprint"]);
}

#[test]
fn damage_that_keeps_a_store_from_opening_is_a_finding() {
    let sandbox = numbered_store();
    let mut file = sandbox.read("a.rkv");
    file[4096..3 * 4096].fill(0x55);
    sandbox.write("a.rkv", file);
    assert_eq!(sandbox.run(&["verify", "a.rkv"]).code, 1);
}

#[test]
fn backup_and_salvage_never_overwrite() {
    let sandbox = numbered_store();
    sandbox.ok(&["backup", "a.rkv", "b.rkv"]);
    assert_eq!(sandbox.stat("b.rkv")["fingerprint"], sandbox.stat("a.rkv")["fingerprint"]);
    sandbox.write("taken", "mine");
    for command in ["backup", "salvage"] {
        assert_says(&sandbox.fails(&[command, "a.rkv", "taken"]), &["taken", "exists"]);
    }
    assert_eq!(sandbox.read("taken"), b"mine");
}

#[test]
fn compact_shrinks_the_file_and_keeps_the_records() {
    let sandbox = numbered_store();
    sandbox.run_with_input(&["put", "a.rkv", "big"], &vec![1; 4 << 20]);
    sandbox.ok(&["del", "a.rkv", "big"]);
    let before = sandbox.stat("a.rkv");
    sandbox.ok(&["compact", "a.rkv"]);
    let after = sandbox.stat("a.rkv");
    assert_eq!(after["fingerprint"], before["fingerprint"]);
    assert!(after["file_bytes"].as_u64() < Some(1 << 20), "{after}");
}

#[test]
fn salvage_names_the_store_of_doubtful_records() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "a.rkv", "k", "v", "--tree", "only-mention"]);
    let mut file = sandbox.read("a.rkv");
    let names_the_tree = |page: &&mut [u8]| page.windows(12).any(|bytes| bytes == b"only-mention");
    file.chunks_mut(4096).filter(names_the_tree).for_each(|page| page.fill(0));
    sandbox.write("a.rkv", file);
    let output = sandbox.ok(&["salvage", "a.rkv", "b.rkv"]);
    let last = output.lines().last().unwrap();
    assert_says(last, &["b.rkv.doubtful", "healthy peer"]);
    assert!(!last.contains("bookkeeping"), "{output}");
    let tree = sandbox.ok(&["trees", "b.rkv.doubtful"]);
    assert_eq!(sandbox.ok(&["get", "b.rkv.doubtful", "k", "--tree", tree.trim()]), "v");
}
