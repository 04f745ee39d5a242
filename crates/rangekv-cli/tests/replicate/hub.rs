//! What a hub's operator sees, and the way out of a client's network.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};

use crate::fixtures::{Running, eventually, json};
use crate::support::{BINARY, Sandbox, json_lines};

const ACCESS: &str = r#"
[client.ada]
secret-file = "ada.key"
read = [{ tree = "*" }]
write = [{ tree = "*" }]

[client.'bob "the\ builder"']
secret-file = "bob.key"
"#;
const BOB: &str = r#"bob "the\ builder""#;
/// It would end a JSON string and a line, and clear a terminal.
const NASTY: &str = "\"}\n{\u{1b}[2J\u{9b}\u{202e}";

fn hub() -> Sandbox {
    let sandbox = Sandbox::new();
    for args in
        [&["keygen", "ada.key"][..], &["keygen", "bob.key"], &["put", "hub", "key", "value"]]
    {
        sandbox.ok(args);
    }
    sandbox.write("access.toml", ACCESS);
    sandbox
}

fn clients(sandbox: &Sandbox) -> Value {
    json(sandbox, &["clients", "hub"]).1["clients"].take()
}

#[test]
fn clients_are_listed_while_the_server_runs_and_after_it_is_killed() {
    let sandbox = hub();
    assert!(sandbox.fails(&["clients", "hub", "--stale", "1d"]).contains("the list is empty"));
    let (server, peer) = Running::listen(&sandbox, "hub", &["--access", "access.toml"]);
    sandbox.ok(&["put", "a", NASTY, "early", "--at", "2099-01-01T00:00:00Z"]);
    assert_eq!(
        sandbox.run(&["sync", "a", &peer.replace("tcp", "ws"), "--secret-file", "ada.key"]).code,
        1
    );
    eventually(|| clients(&sandbox)[0]["held_back"] == 1);
    drop(server);

    let listed = clients(&sandbox);
    let (ada, bob) = (&listed[0], &listed[1]);
    assert!(ada["last_sync"].as_u64().unwrap() <= ada["last_contact"].as_u64().unwrap());
    assert_eq!(
        [&ada["release"], &ada["secret_file"], &ada["held"][0]["reason"]],
        [env!("CARGO_PKG_VERSION"), "ada.key", "future"]
    );
    assert_eq!(
        [&bob["name"], &bob["last_contact"], &bob["last_sync"]],
        [&json!(BOB), &Value::Null, &Value::Null]
    );
    let table = sandbox.ok(&["clients", "hub"]);
    assert!(table.lines().count() == 3 && table.contains(r#"1 (future: ""}\n{\x1b[2J"#), "{table}");

    let (code, stale) = json(&sandbox, &["clients", "hub", "--stale", "1d"]);
    assert_eq!((code, &stale["clients"]), (1, &json!([bob])));
    let purged = sandbox.run(&["purge", "hub", "--before", "1d", "--all-trees", "--json"]);
    assert!(
        purged.code == 0 && purged.stderr.contains(BOB) && !purged.stderr.contains("ada"),
        "{}",
        purged.stderr
    );
    assert_eq!(json_lines(&purged.stdout)[0]["stale_clients"], json!([BOB]));

    assert!(sandbox.fails(&["clients", "hub", "--stale", "30"]).contains("--stale"));
    sandbox.ok(&["clients", "hub", "--forget", BOB]);
    assert_eq!(sandbox.ok(&["clients", "hub", "--stale", "1d"]), "");
    assert_eq!(sandbox.run(&["purge", "hub", "--before", "1d"]).stderr, "");
}

#[test]
fn clients_that_come_by_a_forced_command_are_listed_too() {
    let sandbox = hub();
    let peer = format!("exec:\"{BINARY}\" serve hub --stdio --access access.toml --client ada");
    sandbox.ok(&["sync", "a", &peer]);
    let listed = clients(&sandbox);
    assert!(listed[0]["last_sync"].is_u64() && listed[1]["name"] == BOB, "{listed}");
    let before = sandbox.read("hub");
    sandbox.ok(&["sync", "a", &peer]);
    assert!(sandbox.read("hub") == before, "a sync right after another has cost a commit");

    // A server that has yet to read the file again does not take a newcomer off the list.
    let (_server, listening) = Running::listen(&sandbox, "hub", &["--access", "access.toml"]);
    sandbox.write("access.toml", format!("{ACCESS}[client.cy]\nread = [{{ tree = '*' }}]"));
    sandbox.ok(&["sync", "c", &peer.replace("client ada", "client cy"), "--pull"]);
    sandbox.ok(&["sync", "a", &listening, "--secret-file", "ada.key"]);
    eventually(|| clients(&sandbox)[0]["address"].is_string());
    assert_eq!(clients(&sandbox)[2]["name"], "cy");
}

#[test]
fn a_server_that_keeps_no_list_says_so() {
    let sandbox = hub();
    sandbox.ok(&["init", "old", "--format", "1"]);
    for (store, flags, why) in
        [("hub", &["--read-only"][..], "--read-only"), ("old", &[], "upgrade")]
    {
        let (mut server, _) =
            Running::listen(&sandbox, store, &[&["--access", "access.toml"], flags].concat());
        let warning = server.next_line();
        assert!(warning.contains("no list of clients") && warning.contains(why), "{warning}");
    }
    assert!(sandbox.fails(&["clients", "old"]).contains("upgrade"));
}

#[test]
#[cfg_attr(windows, ignore = "it has no SIGHUP")]
fn every_line_of_a_json_log_is_one_object() {
    let sandbox = hub();
    let serve = [
        "serve",
        "hub",
        "--listen",
        "127.0.0.1:0",
        "--access",
        "access.toml",
        "--log-format",
        "json",
    ];
    let mut server = Running::start(
        &sandbox,
        &[&serve[..], &["--metrics-listen", "127.0.0.1:0", "-vv"]].concat(),
    );
    let next = |server: &mut Running, event: &str| loop {
        let line = server.next_line();
        assert!(!line.trim_end().contains(|c: char| c.is_control() || c == '\u{202e}'), "{line:?}");
        let object: Value = serde_json::from_str(&line).expect(&line);
        assert!(["time", "level", "message"].iter().all(|name| object[name].is_string()), "{line}");
        if object["event"] != "trace" {
            assert_eq!(object["event"], event, "{line}");
            break object;
        }
    };
    let peer = format!("ws://{}", next(&mut server, "listening")["address"].as_str().unwrap());
    let mut scrape =
        TcpStream::connect(next(&mut server, "metrics")["address"].as_str().unwrap()).unwrap();

    sandbox.ok(&["put", "a", NASTY, "early", "--at", "2099-01-01T00:00:00Z"]);
    sandbox.run(&["sync", "a", &peer, "--secret-file", "ada.key"]);
    let synced = next(&mut server, "sync");
    assert_eq!(
        [&synced["client"], &synced["sent"], &synced["held_back"]],
        [&json!("ada"), &json!(1), &json!(1)]
    );
    sandbox.fails(&["sync", "a", &peer, "--secret-file", "bob.key", "--tree", NASTY]);
    assert_eq!(next(&mut server, "refused")["client"], BOB);
    for (file, level) in [(NASTY, "error"), (ACCESS, "info")] {
        sandbox.write("access.toml", file);
        server.signal("HUP");
        assert_eq!(next(&mut server, "reload")["level"], level);
    }

    let mut page = String::new();
    scrape
        .write_all(b"GET /metrics HTTP/1.1\r\n\r\n")
        .and_then(|()| scrape.read_to_string(&mut page))
        .unwrap();
    assert!(page.contains("\nrangekv_serve_syncs_total{outcome=\"denied\"} 1\n"), "{page}");
    let (code, rest) = server.stop("TERM");
    assert!(code == Some(0) && json_lines(rest).iter().all(|it| it["event"] == "trace"));

    let failure = sandbox.fails(&[&serve[..], &["--metrics-listen", "nowhere"]].concat());
    assert_eq!(json_lines(failure)[0]["level"], "error");
}

/// A proxy that answers each request with `status`, and then joins it to `hub`. Gives its port, and the
/// requests.
fn tunnel(status: &'static str, hub: String) -> (u16, mpsc::Receiver<String>) {
    let (listener, (tell, requests)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            tell.send(Vec::from_iter(lines.take_while(|line| !line.is_empty())).join("\n"))
                .unwrap();
            write!(&client, "HTTP/1.1 {status}\r\n\r\n").unwrap();
            let hub = TcpStream::connect(&hub).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| std::io::copy(&mut &hub, &mut &client));
                let _ = std::io::copy(&mut &client, &mut &hub);
                let _ = hub.shutdown(Shutdown::Both);
            });
        }
    });
    (port, requests)
}

#[test]
fn a_client_goes_through_the_proxy_of_its_environment() {
    let sandbox = hub();
    let (_server, peer) = Running::listen(&sandbox, "hub", &["--access", "access.toml"]);
    let hub = peer.strip_prefix("tcp://").unwrap();
    let sync = |proxy: &str, exempt: &str| {
        let mut command =
            sandbox.command(&["sync", "a", &format!("ws://{hub}/"), "--secret-file", "ada.key"]);
        command.env_remove("no_proxy").env_remove("https_proxy");
        let output = command.env("HTTPS_PROXY", proxy).env("NO_PROXY", exempt).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    let (port, requests) = tunnel("200 Connection established", hub.to_owned());
    assert_eq!(sync(&format!("http://ada:p%40ss@127.0.0.1:{port}"), "example.org").0, 0);
    let request = requests.recv().unwrap();
    assert!(
        request.starts_with(&format!("CONNECT {hub} HTTP/1.1"))
            && request.contains("Basic YWRhOnBAc3M="),
        "{request}"
    );
    assert_eq!(sandbox.ok(&["get", "a", "key"]), "value");
    assert_eq!(sync(&format!("127.0.0.1:{port}"), "localhost,127.0.0.0/8").0, 0);
    assert!(requests.try_recv().is_err());

    let (refusing, _requests) = tunnel("407 Who are you", hub.to_owned());
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    for (proxy, words) in [
        (format!("http://ada:hunter2@127.0.0.1:{refusing}"), "wants a user and a password"),
        (format!("http://ada:hunter2@127.0.0.1:{closed}"), "cannot connect to the proxy"),
        (format!("socks5://ada:hunter2@127.0.0.1:{port}"), "not supported"),
    ] {
        let (code, error) = sync(&proxy, "");
        assert!(
            code == 2
                && error.contains(words)
                && error.to_uppercase().contains("HTTPS_PROXY")
                && !error.contains("hunter2"),
            "{error}"
        );
    }
}
