//! `sync --repair`, and the metrics that show damage.

use serde_json::Value;

use crate::support::Sandbox;

/// `source.rkv`, and its mirror `copy.rkv` with eight leaves of zeros.
fn damaged_mirror() -> Sandbox {
    let sandbox = Sandbox::new();
    let rows: String = (0..20_000).map(|id| format!("{id:05},row {id:05} {:90}.\n", "")).collect();
    sandbox.write("rows.csv", format!("id,text\n{rows}"));
    sandbox.ok(&["import", "source.rkv", "rows.csv", "--key", "id"]);
    sandbox.ok(&["backup", "source.rkv", "copy.rkv"]);
    let mut file = sandbox.read("copy.rkv");
    for id in (1_000..17_000).step_by(2_000) {
        let text = format!("row {id:05}");
        let at = file.windows(text.len()).position(|run| run == text.as_bytes()).unwrap();
        file[at / 4096 * 4096..][..4096].fill(0);
    }
    sandbox.write("copy.rkv", file);
    sandbox
}

fn metric(sandbox: &Sandbox, name: &str) -> u64 {
    let text = String::from_utf8(sandbox.read("m.prom")).unwrap();
    let line = text.lines().find(|line| line.starts_with(&format!("rangekv_{name}{{"))).unwrap();
    line.rsplit(' ').next().unwrap().parse().unwrap()
}

/// The exit code, the JSON, and the ranges that the metrics call repaired, lost and damaged.
fn repair(sandbox: &Sandbox, more: &[&str]) -> (i32, Value, [u64; 3]) {
    let args = ["sync", "copy.rkv", "--repair", "--json", "--metrics-file", "m.prom"];
    let run = sandbox.run(&[&args, more].concat());
    let ranges =
        ["repaired", "lost", "damaged"].map(|it| metric(sandbox, &format!("sync_{it}_ranges")));
    (run.code, serde_json::from_slice(&run.stdout).unwrap(), ranges)
}

#[test]
fn the_nightly_job_of_a_mirror_finds_and_mends_zeroed_pages() {
    let sandbox = damaged_mirror();
    let verified = sandbox.run(&["verify", "copy.rkv", "--metrics-file", "m.prom"]);
    assert!(verified.code == 1 && verified.stderr.contains("--repair"), "{verified:?}");
    assert_eq!(metric(&sandbox, "verify_damaged_ranges"), 8);

    let (code, json, ranges) = repair(&sandbox, &["source.rkv", "--mirror"]);
    assert_eq!((code, ranges), (0, [8, 0, 0]));
    let first = &json["repaired"][0];
    assert!((first["from"].as_str()..first["to"].as_str()).contains(&Some("01000")), "{json}");
    assert!((20_000..60_000).contains(&json["bytes_received"].as_u64().unwrap()), "{json}");
    sandbox.ok(&["verify", "copy.rkv"]);
    assert_eq!(sandbox.ok(&["export", "copy.rkv"]), sandbox.ok(&["export", "source.rkv"]));
}

#[test]
fn a_range_that_cannot_be_proved_exits_1() {
    let sandbox = damaged_mirror();
    sandbox.ok(&["evict", "source.rkv", "--prefix", "03000"]);
    let (code, json, ranges) = repair(&sandbox, &["source.rkv"]);
    assert_eq!((code, ranges), (1, [7, 1, 0]));
    assert_eq!(json["lost"].as_array().unwrap().len(), 1);
    sandbox.ok(&["verify", "copy.rkv"]);
    assert_eq!(sandbox.stat("copy.rkv")["records"], 19_999);
}

#[test]
fn a_peer_that_is_away_stops_the_repair_only_if_it_is_needed() {
    let sandbox = damaged_mirror();
    let (code, json, ranges) = repair(&sandbox, &["away.rkv"]);
    assert_eq!((code, ranges, metric(&sandbox, "sync_success")), (2, [0, 0, 8], 0));
    assert!(json["repair_error"].as_str().unwrap().contains("away.rkv"), "{json}");
    let (code, _, ranges) = repair(&sandbox, &["away.rkv", "source.rkv"]);
    assert_eq!((code, ranges), (2, [8, 0, 0]));
}

#[test]
fn verify_writes_its_metrics_when_it_fails_but_never_over_a_store() {
    let sandbox = Sandbox::new();
    sandbox.fails(&["verify", "missing.rkv", "--metrics-file", "m.prom"]);
    assert_eq!(metric(&sandbox, "verify_success"), 0);
    sandbox.ok(&["init", "a.rkv"]);
    assert!(sandbox.fails(&["verify", "a.rkv", "--metrics-file", "a.rkv"]).contains("is a store"));
}
