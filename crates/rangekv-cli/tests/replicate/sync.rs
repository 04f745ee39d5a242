//! `sync` in each of its modes, with peers that work and peers that do not.

use crate::fixtures::{Running, contents, drifted, exec_peer, fill, json};
use crate::platform::SLEEP;
use crate::support::{BINARY, Sandbox};

const A: &str = "changed=new mine=1 same=0 touched=3";
const B: &str = "changed=old same=0 theirs=2 touched=3";
const MERGED: &str = "changed=new mine=1 same=0 theirs=2 touched=3";

#[test]
fn each_direction_and_scope_moves_only_its_part() {
    for (flags, moved, a, b) in [
        ([].as_slice(), (2, 2), MERGED, MERGED),
        (&["--pull"], (0, 2), MERGED, B),
        (&["--push"], (2, 0), A, MERGED),
        (&["--prefix", "t"], (0, 2), MERGED, B),
        (
            &["--from", "d", "--to", "theirs"],
            (1, 0),
            A,
            "changed=old mine=1 same=0 theirs=2 touched=3",
        ),
    ] {
        for peer in ["b", &exec_peer("b")] {
            let sandbox = drifted();
            let (code, report) = json(&sandbox, &[&["sync", "a", peer], flags].concat());
            assert_eq!(
                (code, &report["sent"], &report["received"]),
                (0, &moved.0.into(), &moved.1.into())
            );
            assert_eq!([contents(&sandbox, "a"), contents(&sandbox, "b")], [a, b], "{flags:?}");
        }
    }
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn the_summary_is_one_line_and_its_bytes_are_the_pipes() {
    let sandbox = drifted();
    let peer = format!("exec:tee up | '{BINARY}' serve b --stdio | tee down");
    let (_, report) = json(&sandbox, &["sync", "a", &peer]);
    assert_eq!(report["bytes_sent"], sandbox.read("up").len());
    assert_eq!(report["bytes_received"], sandbox.read("down").len());

    let line = sandbox.ok(&["sync", "a", "b"]);
    assert!(
        line.starts_with("b: sent 0 records, received 0; ") && line.lines().count() == 1,
        "{line}"
    );
}

#[test]
fn only_the_chosen_trees_move() {
    let sandbox = Sandbox::new();
    for tree in ["", "x", "y"] {
        sandbox.ok(&["put", "b", "key", "value", "--tree", tree]);
    }
    let run = sandbox.run(&["sync", "a", "b", "--tree", "", "--tree", "y", "--tree", "typo"]);
    assert!(run.code == 0 && run.stderr.contains("no tree \"typo\""), "{run:?}");
    assert_eq!(sandbox.run(&["diff", "a", "b"]).stdout, b"only_there\tkey\tx\n");
}

#[test]
fn a_peer_that_is_down_does_not_stop_the_others() {
    let sandbox = drifted();
    sandbox.ok(&["init", "c"]);
    let (code, report) = json(&sandbox, &["sync", "a", "exec:exit 9", "b", "typo", "c"]);
    assert_eq!((code, &report["failed"], &report["sent"]), (2, &2.into(), &7.into()));
    assert!(report["peers"][0]["error"].as_str().unwrap().contains(": 9)"));
    assert!(report["peers"][0].get("sent").is_none() && report["peers"][1]["sent"] == 2);
    assert_eq!([contents(&sandbox, "b"), contents(&sandbox, "c")], [MERGED, MERGED]);
    assert_eq!(sandbox.names(), ["a", "b", "c"]);

    let errors = sandbox.fails(&["sync", "a", "exec:exit 9", "typo"]);
    assert!(
        errors.contains("error: exec:exit 9: ") && errors.contains("error: typo: "),
        "{errors}"
    );
}

#[test]
fn a_missing_store_is_made_with_the_peers_scheme() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["keygen", "label"]);
    sandbox.ok(&["init", "b", "--scheme", "ristretto", "--label-secret-file", "label"]);
    sandbox.ok(&["put", "b", "key", "value"]);
    assert!(sandbox.fails(&["sync", "a", &exec_peer("b")]).contains("--label-secret-file"));
    assert!(sandbox.fails(&["sync", "a", &exec_peer("typo")]).contains("no store at typo"));
    assert_eq!(sandbox.names(), ["b", "label"]);

    sandbox.ok(&["sync", "a", &exec_peer("b"), "--label-secret-file", "label"]);
    sandbox.ok(&["sync", "c", "b"]);
    for replica in ["a", "c"] {
        assert_eq!(sandbox.stat(replica)["fingerprint"], sandbox.stat("b")["fingerprint"]);
    }
}

#[test]
fn bad_peers_and_flags_are_named() {
    let sandbox = drifted();
    for (args, cause) in [
        (["ftp://localhost/a"].as_slice(), "unknown kind of peer"),
        (&["tcp://localhost"], "host and a port"),
        (&["tcp://localhost:1"], "--secret-file"),
        (&["exec: "], "empty"),
        (&[&format!("exec:echo Welcome&& {SLEEP}")], "it sent \"Welc\""),
        (&[&format!("exec:{SLEEP}"), "--timeout", "0.2"], "silent"),
        (&["b", "--timeout", "0"], "more than zero"),
        (&["b", "--bwlimit", "100"], "bytes a second"),
        (&["b", "--pull", "--push"], "cannot be used with"),
    ] {
        let error = sandbox.fails(&[&["sync", "a"], args].concat());
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(contents(&sandbox, "a"), A);
}

#[test]
fn a_peer_that_cannot_commit_says_why_while_it_is_being_sent_to() {
    let sandbox = Sandbox::new();
    fill(&sandbox, "a", 12_000);
    let there = rangekv::Store::open(sandbox.path("b")).unwrap();
    let (_server, tcp) = Running::serve(&sandbox, "b", &["--lock-timeout", "0.1"]);
    let _turn = there.write().unwrap();
    for peer in [tcp, exec_peer("b --lock-timeout 0.1")] {
        let error = sandbox.fails(&["sync", "a", &peer, "--secret-file", "key"]);
        assert!(error.contains("the peer failed: ") && error.contains("busy"), "{error}");
    }
}

#[test]
#[cfg_attr(windows, ignore = "its script needs a Unix shell")]
fn a_peer_that_stops_reading_times_out() {
    let sandbox = Sandbox::new();
    fill(&sandbox, "a", 2000);
    sandbox.ok(&["init", "b"]);
    let peer = format!("exec:(dd bs=1 count=1000; exec sleep 20) | '{BINARY}' serve b --stdio");
    assert!(sandbox.fails(&["sync", "a", &peer, "--timeout", "1"]).contains("silent"));
}

#[test]
fn a_push_makes_no_store() {
    let sandbox = drifted();
    assert!(sandbox.fails(&["sync", "typo", "b", "--push"]).contains("no store at typo"));
    assert_eq!(sandbox.names(), ["a", "b"]);
}
