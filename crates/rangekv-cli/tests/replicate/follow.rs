//! `sync --follow`, between real processes.

use std::io::{BufRead, BufReader, Lines, Read};
use std::process::{Child, ChildStdout, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::fixtures::{Running, contents, drifted, exec_peer};
use crate::support::Sandbox;

/// A follower in the background, which is killed if the test ends first.
struct Following(Child, Lines<BufReader<ChildStdout>>);

impl Following {
    fn start(sandbox: &Sandbox, args: &[&str]) -> Self {
        let mut command = sandbox.command(&[&["sync", "--follow", "--json"], args].concat());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    /// The lines up to the first with this state.
    fn until(&mut self, state: &str) -> Vec<Value> {
        let mut lines: Vec<Value> = Vec::new();
        while lines.last().is_none_or(|line| line["state"] != state) {
            lines.push(serde_json::from_str(&self.1.next().expect(state).unwrap()).unwrap());
        }
        lines
    }

    /// Gives the exit code and standard error.
    fn end(mut self) -> (Option<i32>, String) {
        let mut stderr = String::new();
        self.0.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        (self.0.wait().unwrap().code(), stderr)
    }

    fn stop(mut self) -> (Option<i32>, String) {
        crate::platform::signal(&mut self.0, "TERM");
        self.end()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[track_caller]
fn eventually(holds: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline);
        std::thread::sleep(Duration::from_millis(20));
    }
}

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
