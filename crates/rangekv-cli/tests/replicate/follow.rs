//! `sync --follow`, between real processes.

use std::collections::{BTreeMap, BTreeSet};

use crate::fixtures::{Following, Running, contents, drifted, eventually, exec_peer, fill};
use crate::support::Sandbox;

fn metric(sandbox: &Sandbox, name: &str) -> f64 {
    let text = String::from_utf8(sandbox.read("m.prom")).unwrap();
    let line = text.lines().find(|line| line.starts_with(&format!("rangekv_sync_{name}{{")));
    line.expect(name).rsplit(' ').next().unwrap().parse().unwrap()
}

#[test]
fn writes_of_other_processes_travel_over_every_kind_of_peer() {
    for kind in ["path", "exec", "tcp"] {
        let sandbox = drifted();
        let (_server, tcp) = Running::serve(&sandbox, "b", &[]);
        let peer = match kind {
            "path" => "b".to_owned(),
            "exec" => exec_peer("b"),
            _ => tcp,
        };
        let args = ["a", &peer, "--secret-file", "key", "--metrics-file", "m.prom"];
        let mut following = Following::start(&sandbox, &args);
        let lines = following.until("live");
        let states: Vec<_> = lines.iter().map(|line| line["state"].as_str().unwrap()).collect();
        assert_eq!(states, ["connecting", "syncing", "live"]);
        assert_eq!((&lines[2]["peer"], &lines[2]["sent"]), (&peer.into(), &2.into()));

        sandbox.ok(&["put", "a", "from a", "1"]);
        sandbox.ok(&["del", "b", "same"]);
        sandbox.ok(&["put", "a", "early", "1", "--at", "9000000000000000"]);
        eventually(|| {
            contents(&sandbox, "a") == contents(&sandbox, "b").replace("from", "early=1 from")
        });
        eventually(|| {
            metric(&sandbox, "held_back_records") == 1.0
                && metric(&sandbox, "received_records") == 3.0
        });
        assert_eq!((metric(&sandbox, "success"), metric(&sandbox, "live")), (1.0, 1.0));
        sandbox.ok(&["compact", "a"]);
        sandbox.ok(&["compact", "b"]);

        let (code, stderr) = following.stop();
        assert_eq!((code, stderr.matches("held back \"early\"").count()), (Some(0), 1), "{stderr}");
        assert_eq!(metric(&sandbox, "live"), 0.0);
    }
}

#[test]
fn large_pushes_that_cross_in_pipes_do_not_block_each_other() {
    let sandbox = drifted();
    let mut following = Following::start(&sandbox, &["a", &exec_peer("b"), "--timeout", "20"]);
    following.until("live");
    let [a, b] = ["a", "b"].map(|name| rangekv::Store::open(sandbox.path(name)).unwrap());
    for round in 0..10 {
        a.insert("a", vec![round; 64_900]).and(b.insert("b", vec![round; 64_900])).unwrap();
        eventually(|| a.fingerprint(..).unwrap() == b.fingerprint(..).unwrap());
    }
    crate::platform::signal(&mut following.0, "TERM");
    assert!(following.1.by_ref().all(|line| !line.unwrap().contains("waiting")));
}

#[test]
fn a_missing_store_waits_for_a_peer_and_a_refusal_stops_only_its_own() {
    let sandbox = drifted();
    sandbox.ok(&["init", "other", "--scheme", "ristretto"]);
    let (late, refusing) = (exec_peer("late"), format!("{} --read-only", exec_peer("b")));
    let mut following = Following::start(&sandbox, &["new", &late]);
    assert!(following.until("waiting").pop().unwrap()["error"].as_str().unwrap().contains("late"));
    assert!(!sandbox.path("new").exists());
    sandbox.ok(&["backup", "a", "late"]);
    assert_eq!(following.until("live").pop().unwrap()["received"], 4);
    assert_eq!(contents(&sandbox, "new"), contents(&sandbox, "a"));
    drop(following);

    let mut following = Following::start(&sandbox, &["new", &refusing, "a"]);
    assert_eq!(following.until("stopped").pop().unwrap()["peer"], refusing);
    sandbox.ok(&["put", "a", "later", "1"]);
    eventually(|| contents(&sandbox, "new").contains("later"));
    let (code, stderr) = following.stop();
    assert!(code == Some(2) && stderr.contains("add --pull"), "{stderr}");
    assert!(sandbox.fails(&["sync", "a", "other", "--follow"]).contains("scheme"));
}

#[test]
fn it_refuses_a_mirror_and_evicts_only_in_a_push() {
    let sandbox = drifted();
    assert!(sandbox.fails(&["sync", "a", "b", "--follow", "--mirror"]).contains("wiped"));
    assert!(sandbox.fails(&["sync", "a", "b", "--follow", "--evict"]).contains("--push"));
    assert!(sandbox.fails(&["sync", "a", "b", "--follow", "--dry-run"]).contains("--dry-run"));
    let mut following = Following::start(&sandbox, &["a", &exec_peer("b"), "--push", "--evict"]);
    following.until("live");
    sandbox.ok(&["put", "a", "reading", "7"]);
    eventually(|| contents(&sandbox, "a").is_empty());
    assert!(contents(&sandbox, "b").contains("mine=1 reading=7"));
}

#[test]
#[cfg_attr(windows, ignore = "there is no SIGHUP")]
fn a_follower_lasts_as_long_as_its_rights() {
    for over_tcp in [true, false] {
        let sandbox = drifted();
        sandbox.ok(&["keygen", "key"]);
        let grant = |prefixes: &[&str]| {
            let grants: Vec<_> =
                prefixes.iter().map(|it| format!("{{ prefix = \"{it}\" }}")).collect();
            let rules =
                format!("[client.one]\nsecret-file = \"key\"\nread = [{}]", grants.join(","));
            sandbox.write("access.toml", rules);
        };
        grant(&["t", "c"]);
        let (mut server, tcp) = Running::listen(&sandbox, "b", &["--access", "access.toml"]);
        let exec = format!("{} --access access.toml --client one", exec_peer("b"));
        let peer = if over_tcp { &tcp } else { &exec };
        let args = ["a", peer, "--secret-file", "key", "--tree", "", "--prefix", "t"];
        assert!(sandbox.fails(&[&["sync", "--follow"], &args[..]].concat()).contains("refused"));
        let mut following = Following::start(&sandbox, &[&args[..], &["--pull"]].concat());
        following.until("live");

        grant(&["t"]);
        server.signal("HUP");
        following.until("live");
        grant(&["c"]);
        server.signal("HUP");
        let (code, stderr) = following.end();
        assert!(code == Some(2) && stderr.contains("refused"), "{stderr}");
    }
}

#[test]
fn a_blocked_follower_says_so_until_a_sync_lets_the_deletes_through() {
    let sandbox = Sandbox::new();
    fill(&sandbox, "b", 300);
    sandbox.ok(&["backup", "b", "c"]);
    let args = ["a", "b", "c", "--max-delete", "100", "--metrics-file", "m.prom"];
    let mut following = Following::start(&sandbox, &args);
    following.until("live");
    following.until("live");
    // Both peers bring these, and they count once.
    for peer in ["b", "c"] {
        sandbox.ok(&["del", peer, "--to", "00000060"]);
    }
    eventually(|| sandbox.stat("a")["records"] == 240);
    sandbox.ok(&["del", "b", "--all"]);
    let line = following.until("blocked").pop().unwrap();
    assert_eq!((&line["peer"], &line["refused_deletes"]), (&"b".into(), &240.into()));
    assert!(line["error"].as_str().unwrap().contains("and 60 have gone already"), "{line}");
    eventually(|| metric(&sandbox, "refused_deletes") == 240.0);
    assert_eq!((metric(&sandbox, "success"), metric(&sandbox, "live")), (0.0, 0.0));
    assert_eq!(sandbox.stat("a")["records"], 240);
    sandbox.ok(&["sync", "a", "b"]);
    following.until("live");
    eventually(|| metric(&sandbox, "refused_deletes") == 0.0 && metric(&sandbox, "success") == 1.0);
}

#[test]
fn its_metrics_can_lie_beside_those_of_a_job_for_the_same_peer() {
    let sandbox = drifted();
    sandbox.ok(&["sync", "a", "b", "--metrics-file", "job.prom"]);
    Following::start(&sandbox, &["a", "b", "--metrics-file", "m.prom"]).until("live");
    let text =
        String::from_utf8([sandbox.read("job.prom"), sandbox.read("m.prom")].concat()).unwrap();
    let (mut helps, mut series) = (BTreeMap::new(), BTreeSet::new());
    for line in text.lines() {
        if let Some((name, help)) = line.strip_prefix("# HELP ").and_then(|it| it.split_once(' ')) {
            assert_eq!(*helps.entry(name).or_insert(help), help);
        } else if !line.starts_with('#') {
            assert!(series.insert(line.rsplit_once(' ').unwrap().0), "{line}");
        }
    }
    assert_eq!(series.iter().filter(|it| it.starts_with("rangekv_sync_success")).count(), 2);
}

#[test]
#[cfg(unix)] // It needs `ulimit`.
fn it_keeps_trying_if_the_disk_fills_while_it_makes_its_store() {
    // There is no room for the metrics, for an empty store, or for all records.
    for blocks in [0, 8, 400] {
        let sandbox = Sandbox::new();
        fill(&sandbox, "b", 1000);
        let script = format!(
            "trap '' XFSZ; ulimit -f {blocks}; exec \"$0\" sync a b --follow --json --metrics-file m.prom"
        );
        let mut command = std::process::Command::new("sh");
        command.args(["-c", &script, crate::support::BINARY]).current_dir(sandbox.path(""));
        let mut following = Following::spawn(command);
        for _ in 0..2 {
            let line = following.until("waiting").pop().unwrap();
            assert!(line["error"].as_str().unwrap().contains("too large"), "{line}");
        }
    }
    assert!(drifted().fails(&["sync", "typo/a", "b", "--follow"]).contains("typo"));
}
