//! A signal stops a sync cleanly, and even `kill -9` loses only its last moments.

use std::time::{Duration, Instant};

use crate::fixtures::{Running, exec_peer, fill, json};
use crate::support::Sandbox;

const RECORDS: u32 = 4000;

#[test]
fn an_interrupted_sync_keeps_its_progress() {
    for signal in ["INT", "TERM", "KILL"] {
        let sandbox = Sandbox::new();
        fill(&sandbox, "b", RECORDS);
        let here = rangekv::Store::open(sandbox.path("a")).unwrap();
        let args = ["sync", "a", &exec_peer("b"), "--bwlimit", "200k", "--metrics-file", "m.prom"];
        let (sync, started) = (Running::start(&sandbox, &args), Instant::now());
        while here.is_empty().unwrap() && started.elapsed() < Duration::from_secs(30) {
            std::thread::sleep(Duration::from_millis(20));
        }

        let (code, stderr) = sync.stop(signal);
        if signal != "KILL" {
            assert!(code == Some(2) && stderr.contains("cancelled"), "{code:?} {stderr}");
            let metrics = String::from_utf8(sandbox.read("m.prom")).unwrap();
            assert!(
                metrics
                    .lines()
                    .any(|line| line.starts_with("rangekv_sync_success") && line.ends_with(" 0"))
            );
        }
        // The last commit of a writer that was killed shows only once the next has had its turn.
        drop(here.write().unwrap());
        let kept = here.len().unwrap();
        assert!((1..RECORDS.into()).contains(&kept), "{kept}");
        assert_eq!(json(&sandbox, &["sync", "a", "b"]).1["received"], u64::from(RECORDS) - kept);
    }
}
