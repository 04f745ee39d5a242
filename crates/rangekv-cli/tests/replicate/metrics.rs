//! `--metrics-file` is written however a sync ends, and stays well-formed whatever the names.

use crate::fixtures::{drifted, json};
use crate::support::Sandbox;

fn samples(sandbox: &Sandbox, metric: &str) -> Vec<String> {
    let text = String::from_utf8(sandbox.read("m.prom")).unwrap();
    let name = format!("rangekv_sync_{metric}");
    assert!(text.contains(&format!("# TYPE {name} gauge\n")), "{text}");
    text.lines().filter_map(|line| line.strip_prefix(&name)).map(str::to_owned).collect()
}

#[test]
fn each_peer_has_one_series() {
    let sandbox = drifted();
    sandbox.fails(&[
        "sync",
        "a",
        "b",
        "no\"such\\\n",
        "b",
        "--from",
        "d",
        "--metrics-file",
        "m.prom",
    ]);
    assert_eq!(
        samples(&sandbox, "success"),
        [
            r#"{store="a",peer="b",scope="[d,)"} 1"#,
            r#"{store="a",peer="no\"such\\\\\\n",scope="[d,)"} 0"#
        ]
    );
    assert_eq!(samples(&sandbox, "received_records"), [r#"{store="a",peer="b",scope="[d,)"} 2"#]);
    assert_eq!(sandbox.names(), ["a", "b", "m.prom"]);
}

#[test]
fn a_store_that_cannot_be_opened_replaces_the_last_success() {
    let sandbox = drifted();
    sandbox.ok(&["sync", "a", "b", "--metrics-file", "m.prom"]);
    sandbox.write("a", "not a store");
    sandbox.fails(&["sync", "a", "b", "--metrics-file", "m.prom"]);
    assert_eq!(samples(&sandbox, "success"), [r#"{store="a",peer="b",scope=""} 0"#]);
}

#[test]
fn a_file_that_cannot_be_written_is_an_error_after_the_sync() {
    let sandbox = drifted();
    assert!(
        sandbox.fails(&["sync", "a", "b", "--metrics-file", "typo/m.prom"]).contains("typo/m.prom")
    );
    sandbox.ok(&["diff", "a", "b"]);
}

#[test]
fn no_store_or_secret_is_replaced_and_nothing_is_synced() {
    let sandbox = drifted();
    sandbox.ok(&["init", "other"]);
    sandbox.ok(&["keygen", "key"]);
    sandbox.ok(&["keygen", "label"]);
    // On Windows a symbolic link takes a privilege, and another case gives a file a second name.
    let link = if cfg!(unix) { "link" } else { "KEY" };
    #[cfg(unix)] // As above.
    crate::platform::symlink("key", sandbox.path(link)).unwrap();
    let files = || sandbox.names().iter().map(|name| sandbox.read(name)).collect::<Vec<_>>();
    let before = files();
    let secrets = ["--secret-file", "key", "--label-secret-file", "label"];
    let cases = ["a", "b", "other", "key", link, "label"].map(|file| ("a", file));
    for (store, file) in cases.into_iter().chain([("new", "./new")]) {
        let error =
            sandbox.fails(&[&["sync", store, "b", "--metrics-file", file][..], &secrets].concat());
        assert!(error.contains("give --metrics-file another path"), "{error}");
        assert!(files() == before, "{file}");
    }
}

#[test]
fn a_refused_horizon_is_in_the_metrics_and_the_json() {
    const MICROS: u64 = 32_000_000_000_000_000;
    let sandbox = Sandbox::new();
    let later = std::time::UNIX_EPOCH + std::time::Duration::from_micros(MICROS);
    let fast = rangekv::Options::new().clock(move || later).open(sandbox.path("b")).unwrap();
    fast.open_tree("t").unwrap().purge(later.into()).unwrap();
    let (_, report) = json(&sandbox, &["sync", "a", "b", "--metrics-file", "m.prom"]);
    assert_eq!(report["refused_horizons"], 1);
    let refused = serde_json::json!([{ "tree": "t", "horizon": MICROS, "side": "here" }]);
    assert_eq!(report["peers"][0]["horizons"], refused);
    assert_eq!(samples(&sandbox, "refused_horizons"), [r#"{store="a",peer="b",scope=""} 1"#]);
}
