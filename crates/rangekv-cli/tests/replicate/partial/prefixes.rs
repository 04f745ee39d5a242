//! `--prefix`, given several times.

use super::{Shell, words};
use crate::fixtures::{Following, eventually};

fn hub() -> Shell {
    Shell::after(&["put hub a/1 v", "put hub b/1 v", "put hub c/1 v"])
}

#[test]
fn they_share_their_round_trips() {
    let shell = hub();
    shell.all(&["put device c/2 v", "put device b/2 v"]);
    let listed = shell.exits(1, "diff device hub --prefix c/ --prefix a/ --prefix a/1").stdout;
    assert_eq!(listed, b"only_there\ta/1\nonly_there\tc/1\nonly_here\tc/2\n");
    let report = shell.json(0, "sync device hub --prefix a/ --prefix c/ --metrics-file m.prom");
    assert_eq!((&report["sent"], &report["received"]), (&1.into(), &2.into()));
    assert_eq!([shell.keys("device"), shell.keys("hub")], ["a/1 b/2 c/1 c/2", "a/1 b/1 c/1 c/2"]);
    assert!(String::from_utf8(shell.0.read("m.prom")).unwrap().contains("[a/,a0)[c/,c0)"));
    assert_eq!(
        shell.json(0, "sync device hub --hex --prefix 612f --prefix 632f")["round_trips"],
        1
    );
}

#[test]
fn a_follower_makes_its_store_and_passes_on_just_those() {
    let shell = hub();
    let mut following = Following::start(&shell.0, &words("device hub --prefix a/ --prefix c/"));
    following.until("live");
    shell.all(&["put hub b/2 v", "put hub c/2 v", "put device b/3 v", "put device a/3 v"]);
    eventually(|| shell.keys("device") == "a/1 a/3 b/3 c/1 c/2");
    eventually(|| shell.keys("hub") == "a/1 a/3 b/1 b/2 c/1 c/2");
    assert_eq!(following.stop(), (Some(0), "made a new store at device\n".into()));
}

#[test]
fn the_limit_on_deletes_counts_them_together() {
    let shell = hub();
    shell.all(&["sync device hub", "del hub --all"]);
    shell.exits(2, "sync device hub --prefix a/ --prefix c/ --max-delete 1");
    assert_eq!(shell.keys("device"), "a/1 b/1 c/1");
    shell.ok("sync device hub --prefix a/ --prefix c/ --max-delete 2");
    assert_eq!(shell.keys("device"), "b/1");
}

#[test]
fn other_commands_refuse_a_second_one() {
    let shell = hub();
    for command in ["scan hub", "stat hub", "export hub", "del hub", "evict hub", "restore hub hub"]
    {
        let error = shell.exits(2, &format!("{command} --prefix a/ --prefix b/")).stderr;
        assert!(error.contains("'--prefix <P>' cannot be used multiple times"), "{error}");
    }
}

#[test]
fn a_local_write_in_a_range_that_is_only_pulled_is_counted() {
    let shell = hub();
    let pull = "sync device hub --pull --prefix a/ --prefix b/";
    assert_eq!(shell.json(0, pull)["unsent"], 0);
    shell.all(&["put device a/1 edited", "put device b/2 v", "put device c/2 v"]);
    let note = "note: 2 local writes not sent, in ranges that are only pulled\n";
    assert_eq!(shell.exits(0, pull).stderr, note);
    assert_eq!(shell.json(0, pull)["peers"][0]["unsent"], 2);
}
