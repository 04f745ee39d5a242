//! A pull tells of deletes that can no longer reach it, and `--mirror` carries them out. Any sync
//! can be given a limit on its deletes.

use crate::fixtures::{contents, drifted, exec_peer, fill, json};
use crate::support::Sandbox;

#[test]
fn a_delete_that_was_purged_is_named_by_a_pull_and_done_by_a_mirror() {
    let sandbox = Sandbox::new();
    sandbox.ok(&["put", "source", "gone\x1b", "1", "--at", "60d"]);
    sandbox.ok(&["put", "source", "stays", "2"]);
    assert!(sandbox.run(&["sync", "copy", "source", "--pull"]).stderr.contains("made a new store"));
    sandbox.ok(&["del", "source", "gone\x1b", "--at", "40d"]);
    sandbox.ok(&["purge", "source", "--before", "30d"]);
    let peer = exec_peer("source") + " --read-only";

    let run = sandbox.run(&["sync", "copy", &peer, "--pull", "--metrics-file", "m.prom"]);
    assert!(
        run.code == 0 && run.stderr.contains(r"gone\x1b") && run.stderr.contains("rangekv del")
    );
    assert!(!run.stderr.contains("new store") && !run.stderr.contains("mirror"));
    let metrics = String::from_utf8(sandbox.read("m.prom")).unwrap();
    let is_one =
        |line: &str| line.starts_with("rangekv_sync_stranded_records") && line.ends_with(" 1");
    assert!(metrics.lines().any(is_one), "{metrics}");
    let (code, report) = json(&sandbox, &["sync", "source", "copy", "--push"]);
    assert_eq!((code, &report["stranded"]), (0, &1.into()));
    assert_eq!(report["peers"][0]["stranded_records"][0]["side"], "there");

    let run = sandbox.run(&["sync", "copy", &peer, "--mirror", "--dry-run"]);
    assert_eq!((run.code, &run.stdout[..]), (1, &b"only_here\tgone\\x1b\n"[..]));
    let (code, report) = json(&sandbox, &["sync", "copy", &peer, "--mirror"]);
    assert_eq!((code, &report["removed"], &report["stranded"]), (0, &1.into(), &0.into()));
    assert_eq!(sandbox.stat("copy")["fingerprint"], sandbox.stat("source")["fingerprint"]);
}

#[test]
fn local_edits_lose_and_the_source_is_not_written() {
    let sandbox = drifted();
    let source = sandbox.read("b");
    for store in ["a", "new"] {
        sandbox.ok(&["sync", store, "b", "--mirror"]);
        assert_eq!(contents(&sandbox, store), "changed=old same=0 theirs=2 touched=3");
    }
    assert!(sandbox.read("b") == source);
}

#[test]
fn a_wrong_source_wipes_nothing_until_the_limit_is_raised() {
    let sandbox = Sandbox::new();
    fill(&sandbox, "copy", 300);
    sandbox.ok(&["put", "wrong", "key", "value"]);
    let before = sandbox.read("copy");
    for dry_run in [&[][..], &["--dry-run"]] {
        let error =
            sandbox.fails(&[&["sync", "copy", &exec_peer("wrong"), "--mirror"], dry_run].concat());
        assert!(error.contains("300 of the 300") && error.contains("--max-delete"), "{error}");
    }
    assert!(sandbox.read("copy") == before);
    sandbox.ok(&["sync", "copy", &exec_peer("wrong"), "--mirror", "--max-delete", "300"]);
    assert_eq!(contents(&sandbox, "copy"), "key=value");
}

#[test]
fn flags_that_make_no_sense_and_a_mistyped_store_are_refused() {
    let sandbox = drifted();
    for flags in [&["b", "--mirror"][..], &["--mirror", "--push"], &["--max-delete", "-1"]] {
        sandbox.fails(&[&["sync", "a", "b"], flags].concat());
    }
    assert!(sandbox.fails(&["sync", "typo", "b", "--no-create"]).contains("typo"));
    assert_eq!(sandbox.names(), ["a", "b"]);
    assert_eq!(contents(&sandbox, "a"), "changed=new mine=1 same=0 touched=3");
}

/// The store `a` with 300 keys, and for each range a peer that has deleted those.
fn with_peers_that_deleted(ranges: &[(&str, &str, &str)]) -> Sandbox {
    let sandbox = Sandbox::new();
    fill(&sandbox, "a", 300);
    for (peer, from, to) in ranges {
        sandbox.ok(&["backup", "a", peer]);
        sandbox.ok(&["del", peer, "--from", from, "--to", to]);
    }
    sandbox
}

#[test]
fn any_sync_takes_a_limit_and_says_what_it_refused() {
    let sandbox = with_peers_that_deleted(&[("b", "0", "1")]);
    let peer = exec_peer("b");
    for flag in ["--max-delete", "--max-delete-total"] {
        for more in [&["--pull"][..], &["--dry-run"], &["--metrics-file", "m.prom"]] {
            let error = sandbox.fails(&[&["sync", "a", &peer, flag, "299"], more].concat());
            assert!(
                error.contains("300 of the 300") && error.contains(&format!("{flag} N")),
                "{error}"
            );
        }
    }
    let metrics = String::from_utf8(sandbox.read("m.prom")).unwrap();
    assert!(metrics.lines().any(|it| it.contains("refused_deletes{") && it.ends_with(" 300")));
    assert_eq!(sandbox.stat("a")["records"], 300);
    sandbox.ok(&["sync", "a", &peer, "--max-delete", "300", "--max-delete-total", "300"]);
    assert_eq!(sandbox.stat("a")["records"], 0);
}

#[test]
fn several_peers_share_one_limit_and_a_key_counts_once() {
    let ranges = [("b", "0", "00000060"), ("c", "00000040", "00000100"), ("sound", "x", "y")];
    let sandbox = with_peers_that_deleted(&ranges);
    sandbox.ok(&["put", "sound", "new", "1"]);
    let sync = ["sync", "a", "b", "c", "sound", "--max-delete"];
    assert!(sandbox.fails(&[&sync[..], &["99", "-n"]].concat()).contains("remove 100 of"));
    let (_, foreseen) = json(&sandbox, &[&sync[..], &["99", "-n"]].concat());
    assert_eq!(foreseen["peers"][1]["refused_deletes"], 100);
    let (code, report) = json(&sandbox, &[&sync[..], &["99"]].concat());
    assert_eq!((code, &report["failed"]), (2, &2.into()));
    assert_eq!(report["peers"][0]["refused_deletes"], 100);
    assert_eq!(sandbox.stat("a")["records"], 301);
    sandbox.ok(&[&sync[..], &["100"]].concat());
    assert_eq!(sandbox.stat("a")["records"], 201);
}
