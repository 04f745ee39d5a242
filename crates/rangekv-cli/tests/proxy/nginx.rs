//! Devices reach the hub through nginx, which ends TLS.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::process::{Process, succeed, wait_for};
use crate::site::{Site, assert_fails, loopback, substitute};

/// nginx closes a WebSocket that has been silent for 60 seconds.
const IDLE_SPELL: Duration = Duration::from_secs(70);
const LARGE_VALUE_BYTES: usize = 40_000_000;

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_first_copy_has_what_is_granted() {
    let site = Site::new();
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    site.folder.ok(&["put", "hub.rkv", "user/ada/note", "milk"]);
    site.folder.ok(&["put", "hub.rkv", "user/bob/note", "tea"]);

    succeed(&mut site.sync(&[]));
    assert_eq!(site.folder.ok(&["scan", "phone.rkv"]), "user/ada/note\tmilk\n");
    assert_eq!(site.folder.ok(&["scan", "phone.rkv", "--tree", "settings"]), "currency\tEUR\n");
    assert_eq!(site.await_event("sync")["client"], "ada");
    assert_eq!(site.get(&format!("https://{}/healthz", loopback(site.nginx_port))), "ok\n");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_follower_keeps_its_link_through_an_idle_spell() {
    let site = Site::new();
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    let follower = follow(&site);
    pass_writes_both_ways(&site, "before");
    // nginx logs a WebSocket when it ends.
    let links = || (follower.output().matches("connecting").count(), site.text("access.log"));
    let before = links();
    assert_ne!(before.0, 0);

    thread::sleep(IDLE_SPELL);
    pass_writes_both_ways(&site, "after");
    assert_eq!(links(), before, "it has reconnected");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_follower_returns_after_a_restart_of_nginx_or_of_the_hub() {
    let site = Site::new();
    let (hub, nginx) = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    let follower = follow(&site);

    drop(nginx);
    site.folder.ok(&["put", "hub.rkv", "user/ada/meanwhile", "1"]);
    wait_for("a try while nginx is down", || follower.output().contains("refused"));
    let _nginx = site.start_nginx("nginx.conf");
    await_key(&site, "phone.rkv", "user/ada/meanwhile");
    pass_writes_both_ways(&site, "nginx");

    drop(hub);
    wait_for("a try while the hub is down", || follower.output().contains("status 502"));
    let _hub = site.start_hub(&[]);
    pass_writes_both_ways(&site, "hub");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_reload_of_nginx_moves_a_follower_to_a_new_worker() {
    let site = Site::new();
    let (_hub, mut nginx) = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    let follower = follow(&site);
    let tries = || follower.output().matches("connecting").count();
    let before = tries();

    nginx.signal(Signal::HUP);
    wait_for("the old worker to let go", || tries() > before);
    pass_writes_both_ways(&site, "reloaded");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_large_value_passes_each_way() {
    let site = Site::new();
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    // Random, so that compression cannot make it small.
    let (mut value, mut random) = (vec![0; LARGE_VALUE_BYTES], fastrand::Rng::with_seed(1));
    for (from, to) in [("hub.rkv", "phone.rkv"), ("phone.rkv", "hub.rkv")] {
        let key = format!("user/ada/{from}");
        random.fill(&mut value);
        assert_eq!(site.folder.run_with_input(&["put", from, &key], &value).code, 0);
        succeed(&mut site.sync(&[]));
        assert!(site.folder.run(&["get", to, &key]).stdout == value, "{to} has another value");
    }
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn a_refused_client_is_told_why_and_changes_nothing() {
    let site = Site::new();
    let _servers = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    site.folder.ok(&["keygen", "stranger.key"]);
    site.folder.ok(&["put", "phone.rkv", "user/bob/note", "forged"]);

    assert_fails(&mut site.sync(&[("ada.key", "stranger.key")]), &["authentication failed"]);
    let beyond = [("--granted", "--push --prefix user/bob/")];
    assert_fails(&mut site.sync(&beyond), &["refused", "user/ada/"]);
    wait_for("both refusals in the log", || site.events("refused").len() == 2);

    // All of them have nginx's address, and the refusals must not count against the next.
    succeed(&mut site.sync(&[]));
    assert_eq!(site.folder.ok(&["scan", "hub.rkv"]), "");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn an_error_names_the_status() {
    let site = Site::new();
    let nginx = site.start_nginx("nginx.conf");
    assert_fails(&mut site.sync(&[]), &["status 502", "cannot reach the hub"]);

    let _hub = site.start_hub(&[]);
    assert_fails(&mut site.sync(&[("/sync", "/other")]), &["status 404", "no hub is at this path"]);

    drop(nginx);
    let header = "proxy_set_header Upgrade $http_upgrade;";
    let lacking = substitute(site.nginx_configuration("nginx.conf"), &[(header, "")]);
    let _nginx = site.start_nginx_with(&lacking);
    assert_fails(&mut site.sync(&[]), &["status 426", "Upgrade and Connection"]);
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn an_error_names_the_fault_of_a_certificate() {
    let site = Site::new();
    let (_hub, nginx) = (site.start_hub(&[]), site.start_nginx("nginx.conf"));
    site.make_authority("other");
    assert_fails(&mut site.sync(&[("ca.pem", "other.pem")]), &["not from a trusted authority"]);
    // A system without roots says so in other words.
    assert_fails(&mut site.sync(&[("--ca-file ca.pem", "")]), &["certificate", "CA file"]);

    drop(nginx);
    site.certify("DNS:other.example");
    let _nginx = site.start_nginx("nginx.conf");
    assert_fails(&mut site.sync(&[]), &["for another name", "other.example"]);
    assert_eq!(site.text("access.log"), "", "a request was sent all the same");
}

#[test]
#[ignore = "needs nginx; run .ci/servers"]
fn the_stream_module_passes_the_address_of_a_device_on() {
    let site = Site::new();
    let _servers = (site.start_hub(&["--proxy-protocol"]), site.start_nginx("nginx-stream.conf"));
    site.folder.ok(&["put", "phone.rkv", "user/ada/note", "milk"]);
    succeed(&mut site.sync(&[]));
    assert_eq!(site.folder.ok(&["scan", "hub.rkv"]), "user/ada/note\tmilk\n");

    // On loopback it is the port that tells the device's socket from nginx's own.
    wait_for("nginx to log the link", || site.text("access.log").ends_with('\n'));
    let log = site.text("access.log");
    assert_eq!(site.await_event("sync")["address"], log.split(' ').next().unwrap());

    let hub = loopback(site.hub_port);
    let direct = [(&*site.url(""), &*format!("ws://{hub}")), ("--ca-file ca.pem", "")];
    assert_fails(&mut site.sync(&direct), &["status 400"]);
    assert!(site.await_event("refused")["error"].to_string().contains("PROXY protocol"));
    assert_eq!(site.get(&format!("http://{hub}/healthz")), "ok\n");
    assert_eq!(site.get(&format!("https://{}/healthz", loopback(site.nginx_port))), "ok\n");
}

fn follow(site: &Site) -> Process {
    let follower = Process::start(site.sync(&[]).arg("--follow"), site.folder.path("follower.log"));
    wait_for("the follower to be live", || follower.output().contains(": live"));
    follower
}

#[track_caller]
fn pass_writes_both_ways(site: &Site, name: &str) {
    for (from, to) in [("hub.rkv", "phone.rkv"), ("phone.rkv", "hub.rkv")] {
        let key = format!("user/ada/{name}/{from}");
        site.folder.ok(&["put", from, &key, "1"]);
        await_key(site, to, &key);
    }
}

#[track_caller]
fn await_key(site: &Site, store: &str, key: &str) {
    wait_for(key, || site.folder.run(&["get", store, key]).code == 0);
}
