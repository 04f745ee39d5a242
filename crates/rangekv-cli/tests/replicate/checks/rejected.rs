//! `sync --rejected`.

use serde_json::json;

use super::{Hub, MESSAGE, assert_has};
use crate::fixtures::{Following, contents, eventually, json};
use crate::support::json_lines;

#[test]
fn a_rejected_record_is_held_with_its_message_until_it_is_retried() {
    let hub = Hub::with_device();
    let sandbox = &hub.sandbox;
    let (code, report) = json(sandbox, &hub.sync(&["--metrics-file", "metrics"]));
    let held = &report["peers"][0]["held"][0];
    assert_eq!((code, &held["reason"], &held["message"]), (1, &json!("rejected"), &json!(MESSAGE)));
    let metrics = String::from_utf8(sandbox.read("metrics")).unwrap();
    let is_one = |name| metrics.lines().any(|it| it.starts_with(name) && it.ends_with(" 1"));
    assert!(is_one("rangekv_sync_held_back_records{"), "{metrics}");

    hub.relent();
    let run = sandbox.run(&hub.sync(&[]));
    let words = [r#"held back "k": it was rejected: "no\n\x1b[2J\xc2\x9b""#, "retry", "revert"];
    assert_has(&run.stderr, &words, &["future", "clock", "--late", "atomic"]);
    assert_eq!((run.code, &*contents(sandbox, "hub")), (1, "j=good"));
    sandbox.ok(&hub.sync(&["--rejected", "retry"]));
    assert_eq!(contents(sandbox, "hub"), "j=good k=bad");
}

#[test]
fn a_revert_puts_the_hubs_document_back_and_saves_the_loser() {
    let hub = Hub::start();
    let (sandbox, revert) = (&hub.sandbox, ["--rejected", "revert", "--save-replaced", "saved"]);
    sandbox.ok(&["patch", "hub", "k", r#"{"n":"good"}"#]);
    sandbox.ok(&hub.sync(&[]));
    sandbox.ok(&["patch", "a", "k", r#"{"n":"bad"}"#]);
    let (code, report) = json(sandbox, &hub.sync(&revert));
    assert_eq!((code, &report["reverted"], &report["held_back"]), (0, &json!(1), &json!(0)));
    assert_eq!(report["peers"][0]["reverted_records"][0]["message"], MESSAGE);
    assert_eq!(sandbox.ok(&["get", "a", "k"]), r#"{"n":"good"}"#);
    assert_eq!(json_lines(sandbox.read("saved"))[0]["value"], json!({ "n": "bad" }));

    sandbox.ok(&["patch", "a", "new", r#"{"n":"bad"}"#]);
    let run = sandbox.run(&hub.sync(&revert));
    assert_has(&run.stderr, &[r#"reverted "new": it was rejected: "no\n"#], &["hint"]);
    assert_has(&String::from_utf8(run.stdout).unwrap(), &["reverted 1"], &["held"]);
    assert_has(&sandbox.fails(&hub.sync(&["--push", "--rejected", "revert"])), &["--push"], &[]);
}

#[test]
fn what_a_revert_gave_up_is_restored_without_what_had_lost_anyway() {
    let hub = Hub::start();
    let (sandbox, restore) = (&hub.sandbox, ["import", "a", "saved", "--restore", "--reverted"]);
    for (key, value) in [("gone", "old"), ("theirs", "old"), ("theirs", "new")] {
        sandbox.ok(&["put", "hub", key, value]);
        sandbox.ok(&hub.sync(&["--save-replaced", "saved"]));
    }
    assert_has(&sandbox.fails(&restore), &["no row says that it was reverted"], &[]);
    sandbox.ok(&["put", "hub", "theirs", "newest"]);
    sandbox.ok(&["put", "a", "mine", "bad"]);
    sandbox.ok(&["del", "a", "gone"]);
    sandbox.ok(&hub.sync(&["--atomic", "--rejected", "revert", "--save-replaced", "saved"]));
    assert_eq!(contents(sandbox, "a"), "gone=old theirs=newest");
    sandbox.ok(&restore);
    assert_eq!(contents(sandbox, "a"), "mine=bad theirs=newest");
}

#[test]
fn a_follower_lists_what_is_rejected_or_reverts_it() {
    let hub = Hub::with_device();
    let mut follower = Following::start(&hub.sandbox, &hub.sync(&[])[1..]);
    let mut lines = follower.1.by_ref().flat_map(|line| json_lines(line.unwrap()));
    assert_eq!(lines.find(|line| line["held"].is_array()).unwrap()["held"][0]["message"], MESSAGE);
    assert_has(&follower.stop().1, &["it was rejected"], &["future"]);

    let flags = ["--rejected", "revert", "--save-replaced", "saved"];
    let mut follower = Following::start(&hub.sandbox, &hub.sync(&flags)[1..]);
    follower.until("live");
    hub.sandbox.ok(&["put", "a", "j", "bad too"]);
    eventually(|| contents(&hub.sandbox, "a") == "j=good");
    let saved = json_lines(hub.sandbox.read("saved"));
    assert_eq!(Vec::from_iter(saved.iter().map(|line| &line["value"])), ["bad", "bad too"]);
}
