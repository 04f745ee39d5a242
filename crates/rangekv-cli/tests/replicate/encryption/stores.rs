//! The stores that a command makes, and syncs between stores with different keys.

use super::{shows_planted, with_keys, words};
use crate::fixtures::{Following, Running, eventually};

#[test]
fn every_store_that_is_made_with_a_key_is_encrypted() {
    let sandbox = with_keys();
    sandbox.write("rows.csv", "id,text\nplanted/key,planted/value\n");
    assert!(sandbox.run(&words("sync plain a PEER_KEY k1")).stderr.contains("but it is not"));
    sandbox.ok(&words("export plain --format sled --output sled"));
    assert!(shows_planted(&sandbox.read("plain")) && sandbox.stat("plain")["encrypted"] == false);
    for (line, may_be_empty) in [
        ("put new planted/key planted/value", true),
        ("import new rows.csv --key id --value text", true),
        ("import new sled --format sled", true),
        ("sync new plain", true),
        ("init new --copy-from plain", false),
        ("init new --copy-from a --scheme ristretto PEER_KEY k1", false),
        ("backup a new", false),
        ("salvage a new", false),
    ] {
        for is_empty in [false, true].into_iter().take(1 + usize::from(may_be_empty)) {
            is_empty.then(|| sandbox.write("new", ""));
            sandbox.ok(&words(&format!("{line} KEY k1")));
            assert!(!shows_planted(&sandbox.read("new")), "{line}");
            assert_eq!(sandbox.ok(&words("get new planted/key KEY k1")).trim(), "planted/value");
            assert!(sandbox.ok(&words("stat new --json KEY k1")).contains("\"encrypted\":true"));
            std::fs::remove_file(sandbox.path("new")).unwrap();
        }
    }
}

#[test]
fn a_copy_keeps_its_label_secret_and_says_if_it_is_plain() {
    let sandbox = with_keys();
    sandbox.ok(&words("init keyed --copy-from a --label-secret-file k2 KEY k2 PEER_KEY k1"));
    let run = sandbox.run(&words("init plain --copy-from keyed PEER_KEY k2"));
    assert!(run.code == 0 && run.stderr.contains("but the copy is not"), "{run:?}");
    sandbox.ok(&words("diff plain keyed PEER_KEY k2"));
}

#[test]
fn a_follower_and_its_server_go_on_through_a_rekey_of_both() {
    let sandbox = with_keys();
    let (_server, peer) = Running::serve(&sandbox, "a", &words("KEY k1"));
    let mut following =
        Following::start(&sandbox, &words(&format!("b {peer} --secret-file key KEY k2")));
    following.until("live");
    sandbox.ok(&words("rekey a KEY k1 --new-encryption-key-file k2"));
    sandbox.ok(&words("rekey b KEY k2 --new-encryption-key-file k1"));
    sandbox.ok(&words("put a planted/there 1 KEY k2"));
    sandbox.ok(&words("put b planted/here 1 KEY k1"));
    eventually(|| sandbox.run(&words("diff a b KEY k2 PEER_KEY k1")).code == 0);
    assert_eq!(following.stop().0, Some(0));
    assert!(!shows_planted(&[sandbox.read("a"), sandbox.read("b")].concat()));
}
