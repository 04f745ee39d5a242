//! Giving a key, giving none, and giving the wrong one.

use super::{KEY, PEER_KEY, with_keys, words};
use crate::support::Run;

#[test]
fn every_command_names_a_missing_or_wrong_key_and_touches_nothing() {
    let sandbox = with_keys();
    sandbox.ok(&words("put plain key value"));
    sandbox.write("rows.csv", "id\n1\n");
    let (before, names) = (sandbox.read("a"), sandbox.names());
    let lines = "get a k|put a k v|del a k|scan a|stat a|trees a|export a|verify a|compact a|upgrade a|\
                 backup a new|salvage a new|import a rows.csv --key id|purge a --before 1d|\
                 evict a --all|drop-tree a t|repair-clock a|restore a plain|diff a plain|sync a plain|\
                 sync a plain --repair|sync a plain --follow|serve a --stdio|\
                 rekey a --new-encryption-key-file k2";
    for line in lines.split('|') {
        for (key, cause) in [("", "no key was given"), (" KEY k2", "the key is wrong")] {
            let error = sandbox.fails(&words(&format!("{line}{key}")));
            assert!(
                error.contains(cause) && error.contains(KEY) && !error.contains("damage"),
                "{line}: {error}"
            );
        }
    }
    for line in [
        "sync plain a",
        "diff plain a",
        "restore plain a",
        "init new --copy-from a",
        "sync new a KEY k1",
    ] {
        for (key, cause) in [("", "no key was given"), (" PEER_KEY k2", "the key is wrong")] {
            let error = sandbox.fails(&words(&format!("{line}{key}")));
            assert!(error.contains(cause) && error.contains(PEER_KEY), "{line}: {error}");
        }
    }
    assert!(sandbox.read("a") == before && sandbox.names() == names);
}

#[test]
fn a_key_that_would_protect_nothing_is_refused() {
    let sandbox = with_keys();
    sandbox.ok(&words("init plain --format 2"));
    sandbox.write("short", "a password\n");
    let names = sandbox.names();
    for (line, cause) in [
        ("put plain k v KEY k1", "is not encrypted"),
        ("sync a plain KEY k1 PEER_KEY k1", "is not encrypted"),
        ("rekey plain --new-encryption-key-file k1", "--copy-from"),
        ("sync a exec:false KEY k1 PEER_KEY k1", "a PEER that is a path"),
        ("backup plain new PEER_KEY k1", "unexpected argument"),
        ("init new PEER_KEY k1", "--copy-from"),
        ("init new --format 2 KEY k1", "needs format 3"),
        ("init new --copy-from plain KEY k1", "rangekv upgrade"),
        ("put new k v KEY short", "shorter than 32 bytes"),
        ("put new k v KEY absent", "cannot read the key file"),
        ("rekey a KEY k1 --new-encryption-key-file a", "is no key"),
        ("put new k v KEY ", "a value is required"),
        ("rekey a KEY k1 --new-encryption-key-file short", "shorter than 32 bytes"),
    ] {
        let error = sandbox.fails(&words(line));
        assert!(error.contains(cause), "{line}: {error}");
    }
    assert_eq!(sandbox.names(), names);
}

#[test]
fn the_variable_is_the_flag_s_default() {
    let sandbox = with_keys();
    let succeeds = |file: &str, line: &str| {
        let mut command = sandbox.command(&words(line));
        command.env("RANGEKV_ENCRYPTION_KEY_FILE", file).output().unwrap().status.success()
    };
    assert!(succeeds("k1", "get a planted/key") && !succeeds("k2", "get a planted/key"));
    assert!(succeeds("absent", "get a planted/key KEY k1") && !succeeds("absent", "put b k v"));
    assert!(
        succeeds("k3", "keygen k3") && succeeds("k3", "put b k v") && succeeds("", "put c k v")
    );
    assert_eq!(sandbox.ok(&words("get b k KEY k3")), sandbox.ok(&words("get c k")));
}

#[cfg(unix)] // Windows has no /dev/stdin.
#[test]
fn a_key_may_come_through_a_pipe() {
    let sandbox = with_keys();
    for line in [
        "sync b a KEY k2 PEER_KEY /dev/stdin --repair",
        "sync a b KEY /dev/stdin PEER_KEY k2 --repair",
    ] {
        let run = sandbox.run_with_input(&words(line), &sandbox.read("k1"));
        assert_eq!(run.code, 0, "{run:?}");
    }
    let before = sandbox.read("a");
    for line in ["put a planted/key", "import a -", "import a /dev/fd/0", "serve a --stdio"] {
        let run =
            sandbox.run_with_input(&words(&format!("{line} KEY /dev/stdin")), &sandbox.read("k1"));
        assert!(run.code == 2 && run.stderr.contains("also the command's input"), "{run:?}");
    }
    assert!(sandbox.read("a") == before);
}

#[test]
fn no_output_replaces_a_key_file_or_an_encrypted_store() {
    let sandbox = with_keys();
    sandbox.ok(&words("init b KEY k2"));
    let before = ["k1", "k2", "b"].map(|name| sandbox.read(name));
    for line in [
        "export a --output ./k1",
        "export a --output b",
        "verify a --metrics-file k1",
        "sync a b PEER_KEY k2 --metrics-file k1",
        "sync a b PEER_KEY k2 --save-replaced k2",
    ] {
        assert!(
            sandbox.fails(&words(&format!("{line} KEY k1"))).contains("left untouched"),
            "{line}"
        );
    }
    assert!(["k1", "k2", "b"].map(|name| sandbox.read(name)) == before);
}

#[test]
fn rekey_changes_the_key_and_no_log_shows_either() {
    let sandbox = with_keys();
    let mut said = String::new();
    for (line, wanted) in [
        ("rekey a KEY k1 --new-encryption-key-file k1", 0),
        ("rekey a KEY k1 --new-encryption-key-file k2", 0),
        ("get a planted/key KEY k1", 2),
        ("sync b a KEY k1 PEER_KEY k2", 0),
    ] {
        let Run { code, stdout, stderr } = sandbox.run(&words(&format!("{line} -vvv")));
        assert_eq!(code, wanted, "{stderr}");
        said += &(String::from_utf8(stdout).unwrap() + &stderr);
    }
    assert!(
        said.starts_with("a already has that key") && said.contains("changed the key of a"),
        "{said}"
    );
    for key in ["k1", "k2"] {
        assert!(!said.contains(std::str::from_utf8(&sandbox.read(key)[..16]).unwrap()));
    }
}

#[test]
fn a_key_in_the_wrong_place_is_not_shown() {
    let sandbox = with_keys();
    let hex = String::from_utf8(sandbox.read("k1")).unwrap();
    for key in [hex.trim(), "3q2+7/3q2+7/3q2+7/3q2+7/3q2+7/3q2+7/3q2+7w0="] {
        for line in [
            format!("get a k KEY {key}"),
            format!("sync b a --json PEER_KEY {key}"),
            format!("rekey a KEY k1 --new-encryption-key-file {key}"),
            "import a k1 KEY k1".to_owned(),
        ] {
            let Run { code, stdout, stderr } = sandbox.run(&words(&line));
            assert!(
                code == 2 && !(String::from_utf8(stdout).unwrap() + &stderr).contains(&key[..16]),
                "{stderr}"
            );
        }
    }
}

#[test]
fn a_job_whose_key_file_is_gone_reports_its_failure() {
    let sandbox = with_keys();
    sandbox.ok(&words("init plain"));
    for line in ["sync a plain --json", "sync a plain --json --repair", "verify a"] {
        for (key, success) in [("k1", true), ("gone", false)] {
            let run = sandbox.run(&words(&format!("{line} --metrics-file m.prom KEY {key}")));
            let metrics = String::from_utf8(sandbox.read("m.prom")).unwrap();
            let found = metrics.lines().find(|it| it.contains("_success{")).unwrap();
            assert_eq!((run.code == 0, found.ends_with(" 1")), (success, success), "{line}");
            assert_eq!(run.stdout.starts_with(b"{"), line.contains("--json"));
        }
    }
}
