//! `serve --access`, over TCP and on standard input.

use crate::fixtures::{Running, exec_peer, fill};
use crate::support::Sandbox;

const GATEWAY: &str = r#"
[client.gateway-7]
secret-file = "gateway-7.key"
read = [{ tree = "config" }]
write = [{ tree = "readings", prefix = "gw7/" }]
"#;
const ADMIN: &str = "[client.admin]\nsecret-file = 'admin.key'\nread = [{ tree = '*' }]\n";

/// The access file is not in the working directory, since its secrets' paths are relative to it.
fn hub_and_gateway() -> Sandbox {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("etc")).unwrap();
    sandbox.write("etc/access.toml", [GATEWAY, ADMIN].concat());
    sandbox.ok(&["keygen", "etc/gateway-7.key"]);
    sandbox.ok(&["keygen", "etc/admin.key"]);
    sandbox.ok(&["put", "hub", "interval", "5", "--tree", "config"]);
    sandbox.ok(&["put", "gateway", "gw7/1", "21.5", "--tree", "readings"]);
    sandbox
}

fn gateway_keeps_to_its_grants(sandbox: &Sandbox, peer: &str) {
    let sync = ["sync", "gateway", peer, "--secret-file", "etc/gateway-7.key"];
    let error = sandbox.fails(&sync);
    assert!(error.contains(r#"may read tree "config", and write prefix "gw7/""#), "{error}");
    sandbox.ok(&[&sync[..], &["--pull", "--tree", "config"]].concat());
    sandbox.ok(&[&sync[..], &["--push", "--tree", "readings", "--prefix", "gw7/"]].concat());
    assert_eq!(sandbox.ok(&["get", "gateway", "interval", "--tree", "config"]), "5");
    assert_eq!(sandbox.ok(&["get", "hub", "gw7/1", "--tree", "readings"]), "21.5");
}

#[test]
fn over_tcp_a_client_is_known_by_its_secret_and_named_in_the_log() {
    let sandbox = hub_and_gateway();
    let (server, peer) = Running::listen(&sandbox, "hub", &["--access", "etc/access.toml"]);
    gateway_keeps_to_its_grants(&sandbox, &peer);
    let (_, log) = server.stop("TERM");
    assert_eq!(log.matches("gateway-7 at 127.0.0.1:").count(), 3, "{log}");
}

#[test]
fn on_standard_input_a_client_is_known_by_a_flag_and_no_secret_is_read() {
    let sandbox = hub_and_gateway();
    std::fs::remove_file(sandbox.path("etc/admin.key")).unwrap();
    let serve = |flags| exec_peer(&format!("hub --access etc/access.toml {flags}"));
    gateway_keeps_to_its_grants(&sandbox, &serve("--client gateway-7"));
    for (peer, expected) in [
        (serve(""), "--client NAME"),
        (serve("--client nobody"), "there is no client"),
        (exec_peer("hub --client admin"), "--access"),
    ] {
        let error = sandbox.fails(&["diff", "gateway", &peer]);
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
#[cfg_attr(windows, ignore = "there is no SIGHUP")]
fn sighup_keeps_the_old_rules_for_a_bad_file_and_ends_a_revoked_sync() {
    let sandbox = hub_and_gateway();
    fill(&sandbox, "hub", 3000);
    let (mut server, peer) = Running::listen(&sandbox, "hub", &["--access", "etc/access.toml"]);
    sandbox.write("etc/access.toml", GATEWAY.replace("prefix", "prefx"));
    server.signal("HUP");
    let line = server.next_line();
    assert!(line.contains("access.toml, line 5: ") && line.contains("old rules stay"), "{line}");

    let pull = ["sync", "copy", &peer, "--secret-file", "etc/admin.key", "--pull"];
    let slow = Running::start(&sandbox, &[&pull[..], &["--bwlimit", "100k"]].concat());
    // It is made once the server has answered.
    while !sandbox.path("copy").exists() {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    sandbox.write("etc/access.toml", GATEWAY);
    server.signal("HUP");
    let log = server.next_line() + &server.next_line();
    assert!(log.contains("again: 1 client") && log.contains("admin at "), "{log}");
    assert!(log.contains("revoked"), "{log}");
    assert_eq!(slow.stop("0").0, Some(2));
    assert!(sandbox.fails(&pull).contains("unknown or revoked"));
    gateway_keeps_to_its_grants(&sandbox, &peer);
}
