//! The alert rules are right, and they fit the metrics of a real hub.

use std::fs::{self, File};

use serde_json::Value;

use crate::process::{Process, free_port, program, succeed, wait_for};
use crate::site::{Site, from_guide, in_repository, loopback};

const RULES: &str = "docs/reference/alerts.yml";
const CASES: &str = "crates/rangekv-cli/tests/proxy/alerts.test.yml";

#[test]
#[ignore = "needs promtool; run .ci/servers"]
fn each_rule_for_a_hub_fires_only_when_it_should() {
    succeed(program("promtool").args(["check", "rules", "--lint-fatal"]).arg(in_repository(RULES)));
    succeed(program("promtool").args(["test", "rules"]).arg(in_repository(CASES)));

    let (rules, cases) = (read(RULES), read(CASES));
    let names = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: RangekvHub"));
    let names = Vec::from_iter(names);
    assert!(!names.is_empty());
    for name in names {
        assert!(cases.contains(&format!("alertname: RangekvHub{name}\n")), "{name} has no case");
    }
}

#[test]
#[ignore = "needs promtool; run .ci/servers"]
fn a_hub_has_every_series_that_the_rules_name() {
    let site = Site::new();
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    // There is no oldest sync until a client has synced.
    succeed(&mut site.sync(&[]));
    let page = || site.get(&format!("http://{}/metrics", loopback(site.metrics_port)));
    wait_for("the list to have the sync", || page().contains("_unsynced_clients 1\n"));

    let page = page();
    site.folder.write("metrics.txt", &page);
    let file = File::open(site.folder.path("metrics.txt")).unwrap();
    succeed(program("promtool").args(["check", "metrics"]).stdin(file));

    let wanted = series_in(&read(RULES));
    assert!(!wanted.is_empty());
    for start in wanted {
        assert!(page.lines().any(|line| line.starts_with(&start)), "no {start:?} in:\n{page}");
    }
}

#[test]
#[ignore = "needs Prometheus; run .ci/servers"]
fn prometheus_scrapes_a_hub_and_applies_the_rules() {
    let (site, port) = (Site::new(), free_port());
    let hub = site.start_hub(&[]);
    let target = [("127.0.0.1:7401", &*loopback(site.metrics_port))];
    site.folder.write("prometheus.yml", from_guide("prometheus.yml", &target));
    site.folder.write("alerts.yml", read(RULES));
    succeed(site.program("promtool").args(["check", "config", "prometheus.yml"]));

    let mut command = site.program("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    command.arg(format!("--web.listen-address={}", loopback(port)));
    let prometheus = Process::start(&mut command, site.folder.path("prometheus.log"));
    wait_for("Prometheus to start", || prometheus.output().contains("Server is ready"));
    let is_pending = |name: &str| {
        let page = site.get(&format!("http://{}/api/v1/alerts", loopback(port)));
        let page: Value = serde_json::from_str(&page).unwrap();
        let alerts = page["data"]["alerts"].as_array().unwrap();
        alerts.iter().any(|alert| alert["labels"]["alertname"] == name)
    };

    wait_for("an alert from the hub's metrics", || is_pending("RangekvHubClientNeverSynced"));
    assert!(!is_pending("RangekvHubDown"));
    drop(hub);
    wait_for("an alert that the hub is down", || is_pending("RangekvHubDown"));
}

fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap()
}

/// How a line of the metrics starts, for each series of a hub that `rules` select. A selector has one
/// label at most, as in `name{label=~"one|other"}`.
fn series_in(rules: &str) -> Vec<String> {
    let mut series = Vec::new();
    for (at, _) in rules.match_indices("rangekv_serve_") {
        let end = rules[at..].find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap();
        let (name, rest) = rules[at..].split_at(end);
        if let Some(selector) = rest.strip_prefix('{') {
            let label = selector.split('=').next().unwrap();
            let values = selector.split('"').nth(1).unwrap().split('|');
            series.extend(values.map(|value| format!("{name}{{{label}=\"{value}\"}} ")));
        } else if rules.contains(&format!("{name}{{")) {
            series.push(format!("{name}{{"));
        } else {
            series.push(format!("{name} "));
        }
    }
    series
}
