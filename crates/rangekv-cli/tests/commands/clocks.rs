//! Stores that were used under a fast wall clock: the warnings, and `repair-clock`.

use std::time::{Duration, SystemTime};

use rangekv::{Options, Store};

use crate::assert_says;
use crate::support::Sandbox;

fn next_year() -> SystemTime {
    SystemTime::now() + Duration::from_secs(365 * 24 * 60 * 60)
}

fn open_next_year(sandbox: &Sandbox, name: &str) -> Store {
    Options::new().clock(next_year).open(sandbox.path(name)).unwrap()
}

#[test]
fn after_one_write_under_a_fast_clock_each_write_warns_and_one_command_mends_it() {
    let sandbox = Sandbox::new();
    open_next_year(&sandbox, "a").insert("first", "1").unwrap();
    sandbox.ok(&["init", "b"]);
    sandbox.write("rows.csv", "key,value\nthird,3\n");
    let writes =
        [&["put", "a", "second", "2"][..], &["del", "a", "gone"], &["import", "a", "rows.csv"]];
    for write in writes {
        let run = sandbox.run(write);
        assert_eq!(run.code, 0);
        assert_says(&run.stderr, &["warning", "rangekv repair-clock"]);
    }
    // The library's own warning.
    assert_says(&sandbox.run(&["put", "a", "second", "2", "-v"]).stderr, &["Store::repair_clock"]);
    assert_says(&sandbox.ok(&["stat", "a"]), &["clock", "ahead"]);
    assert_eq!(sandbox.run(&["sync", "a", "b"]).code, 1);

    let before = sandbox.stat("a");
    assert_eq!(before["clock_ahead"], true);
    let foreseen = sandbox.ok(&["repair-clock", "a", "--dry-run"]);
    assert_says(&foreseen, &["store's clock  2", "wall clock     2", "would restamp 4 records"]);
    assert_eq!(sandbox.stat("a"), before);

    assert_says(&sandbox.ok(&["repair-clock", "a"]), &["restamped 4 records"]);
    sandbox.ok(&["sync", "a", "b"]);
    assert_eq!(sandbox.stat("a")["fingerprint"], sandbox.stat("b")["fingerprint"]);
    assert_eq!(sandbox.stat("a")["clock_ahead"], false);
    sandbox.ok(&["put", "a", "gone", "again"]);
    writes.iter().for_each(|write| assert_eq!(sandbox.run(write).stderr, ""));
    assert_says(&sandbox.ok(&["repair-clock", "a"]), &["nothing needs repair"]);
}

#[test]
fn after_a_purge_under_a_fast_clock_the_same_command_makes_late_keep_work() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "b", "wanted", "1"]);
    open_next_year(&sandbox, "a").purge(next_year().into()).unwrap();
    let keep = ["sync", "b", "a", "--late", "keep"];
    assert_eq!(sandbox.run(&keep).code, 1);
    assert_says(&sandbox.ok(&["repair-clock", "a"]), &["lowered 1 horizon"]);
    sandbox.ok(&keep);
    assert_eq!(sandbox.ok(&["get", "a", "wanted"]), "1");
}

#[test]
fn restamping_most_of_a_store_needs_force() {
    let sandbox = Sandbox::new();
    let mut txn = open_next_year(&sandbox, "a").write().unwrap();
    (0..101).for_each(|key| txn.insert([key], "").unwrap());
    txn.commit().unwrap();
    let before = sandbox.stat("a");
    assert_says(&sandbox.fails(&["repair-clock", "a"]), &["101 of 101", "--force"]);
    let dry_run = sandbox.run(&["repair-clock", "a", "--dry-run"]);
    assert_eq!(dry_run.code, 0);
    assert_says(&dry_run.stderr, &["--force"]);
    assert_eq!(sandbox.stat("a"), before);
    assert_says(&sandbox.ok(&["repair-clock", "a", "--force"]), &["restamped 101 records"]);
    sandbox.fails(&["repair-clock", "typo"]);
}
