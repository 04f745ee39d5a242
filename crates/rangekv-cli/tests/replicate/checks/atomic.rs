//! `sync --atomic`.

use super::{Hub, assert_has};
use crate::fixtures::{Following, contents, drifted, eventually};

#[test]
fn one_rejection_refuses_all_that_goes_to_that_peer() {
    let hub = Hub::with_device();
    let sandbox = &hub.sandbox;
    sandbox.ok(&["put", "hub", "h", "1"]);
    sandbox.ok(&["init", "other"]);
    let run = sandbox.run(&hub.sync(&["other", "--atomic"]));
    assert_has(
        &run.stderr,
        &["the peer committed nothing", "every other write"],
        &["store committed"],
    );
    assert_eq!((run.code, &*contents(sandbox, "hub")), (1, "h=1"));
    assert_eq!(contents(sandbox, "other"), "h=1 j=good k=bad");
}

#[test]
fn a_hand_over_evicts_all_or_nothing() {
    let hub = Hub::with_device();
    let (sandbox, flags) = (&hub.sandbox, ["--push", "--evict", "--atomic", "--rejected", "retry"]);
    let run = sandbox.run(&hub.sync(&flags));
    assert_has(&run.stderr, &["none of it was evicted"], &["revert", "retry"]);
    assert_eq!((run.code, &*contents(sandbox, "a")), (1, "j=good k=bad"));
    hub.relent();
    sandbox.ok(&hub.sync(&flags));
    assert_eq!([contents(sandbox, "a"), contents(sandbox, "hub")], ["", "j=good k=bad"]);
}

#[test]
fn a_record_from_the_future_keeps_the_rest_out_of_this_store() {
    let sandbox = drifted();
    sandbox.ok(&["put", "b", "soon", "1", "--at", "2200-01-01T00:00:00Z"]);
    let before = contents(&sandbox, "a");
    let run = sandbox.run(&["sync", "a", "b", "--atomic"]);
    assert_has(&run.stderr, &["this store committed nothing"], &["peer committed", "rejected"]);
    assert_eq!((run.code, contents(&sandbox, "a")), (1, before));
    assert_has(&sandbox.fails(&["sync", "a", "b", "--atomic", "--late", "keep"]), &["--late"], &[]);
}

#[test]
fn a_follower_reverts_a_whole_transaction() {
    let hub = Hub::start();
    let sandbox = &hub.sandbox;
    let mut follower =
        Following::start(sandbox, &hub.sync(&["--atomic", "--rejected", "revert"])[1..]);
    follower.until("live");
    sandbox.write("rows.csv", "key,value\nj,good\nk,bad\n");
    sandbox.ok(&["import", "a", "rows.csv"]);
    sandbox.ok(&["put", "a", "later", "1"]);
    eventually(|| contents(sandbox, "a") == "later=1" && contents(sandbox, "hub") == "later=1");
    assert_eq!(follower.stop().0, Some(0));
}
