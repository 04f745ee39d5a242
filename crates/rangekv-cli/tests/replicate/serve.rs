//! `serve` over TCP and on standard input, beside other users of its store.

use std::path::MAIN_SEPARATOR;
use std::process::Stdio;

use crate::fixtures::{Running, contents, drifted, exec_peer};
use crate::platform::{assert_private, failing_once, remove_open, replace_open};

#[test]
fn other_commands_work_beside_a_server() {
    let sandbox = drifted();
    let (server, peer) = Running::serve(&sandbox, "b", &[]);
    sandbox.ok(&["put", "b", "beside", "4"]);
    sandbox.ok(&["sync", "a", &peer, "--secret-file", "key"]);
    assert_eq!(sandbox.ok(&["get", "b", "mine"]), "1");
    sandbox.ok(&["sync", "b", "a"]);
    sandbox.ok(&["backup", "b", "copy"]);
    sandbox.ok(&["sync", "new", &peer, "--secret-file", "key"]);
    for store in ["a", "b", "copy", "new"] {
        assert_eq!(
            contents(&sandbox, store),
            "beside=4 changed=new mine=1 same=0 theirs=2 touched=3"
        );
    }
    let (code, log) = server.stop("TERM");
    assert!(code == Some(0) && log.contains(": sent 3 records, received 2; "), "{code:?} {log}");
}

#[test]
fn only_the_same_secret_gets_in() {
    let sandbox = drifted();
    let (server, peer) = Running::serve(&sandbox, "b", &[]);
    assert_private(&sandbox.path("key"));
    assert!(sandbox.fails(&["keygen", "key"]).contains("exists"));
    sandbox.ok(&["keygen", "other"]);
    assert!(
        sandbox
            .fails(&["sync", "a", &peer, "--secret-file", "other"])
            .contains("unknown or revoked")
    );

    sandbox.write("edited", [sandbox.read("key").trim_ascii(), b"\r\n"].concat());
    sandbox.ok(&["sync", "a", &peer, "--secret-file", "edited"]);
    assert!(server.stop("INT").1.contains("unknown or revoked"));
}

#[test]
fn a_read_only_server_is_never_written() {
    let sandbox = drifted();
    let before = sandbox.read("b");
    let (_server, tcp) = Running::serve(&sandbox, "b", &["--read-only"]);
    for peer in [tcp, exec_peer("b --read-only")] {
        assert!(sandbox.fails(&["sync", "a", &peer, "--secret-file", "key"]).contains("--pull"));
        sandbox.ok(&["sync", "a", &peer, "--secret-file", "key", "--pull"]);
    }
    assert_eq!(sandbox.ok(&["get", "a", "theirs"]), "2");
    assert!(sandbox.read("b") == before);
}

#[test]
fn there_is_no_listening_without_a_secret_or_a_store() {
    let sandbox = drifted();
    sandbox.write("weak", "hunter2\n");
    assert!(sandbox.fails(&["serve", "b", "--listen", "127.0.0.1:0"]).contains("--secret-file"));
    assert!(
        sandbox
            .fails(&["serve", "b", "--listen", "127.0.0.1:0", "--secret-file", "weak"])
            .contains("keygen")
    );
    assert!(sandbox.fails(&["serve", "typo", "--stdio"]).contains("typo"));
}

#[test]
fn a_silent_client_on_standard_input_times_out() {
    let sandbox = drifted();
    let (reader, _writer) = std::io::pipe().unwrap();
    let mut command = sandbox.command(&["serve", "b", "--stdio", "--timeout", "0.2"]);
    let output = command.stdin(reader).stderr(Stdio::piped()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
    assert!(String::from_utf8(output.stderr).unwrap().contains("silent"));
}

#[test]
fn a_server_serves_the_file_that_replaces_its_own_and_exits_if_there_is_none() {
    let sandbox = drifted();
    let (server, peer) = Running::serve(&sandbox, "b", &[]);
    let sync = ["sync", "a", &peer, "--secret-file", "key"];
    sandbox.ok(&["compact", "b"]);
    sandbox.ok(&sync);
    sandbox.ok(&["put", "restored", "from the backup", "5"]);
    replace_open(&sandbox.path("restored"), &sandbox.path("b"));
    sandbox.ok(&sync);
    assert_eq!(sandbox.ok(&["get", "a", "from the backup"]), "5");
    assert_eq!(contents(&sandbox, "a"), contents(&sandbox, "b"));

    remove_open(&sandbox.path("b"));
    let gone = format!("{MAIN_SEPARATOR}b was deleted, moved or replaced");
    assert!(sandbox.fails(&sync).contains(&gone));
    // Signal 0 is none.
    let (code, log) = server.stop("0");
    assert!(code == Some(2) && log.contains("restart the server"), "{code:?} {log}");
    assert!(!sandbox.path("b").exists());
}

#[test]
fn twenty_clients_at_once_all_finish_though_an_import_outlasts_their_time_out() {
    let sandbox = drifted();
    let (_server, tcp) = Running::serve(&sandbox, "b", &["--timeout", "3"]);
    let peers = [vec![tcp; 20], vec![exec_peer("b --timeout 3")]].concat();
    let names: Vec<_> = (0..peers.len()).map(|number| format!("client{number}")).collect();
    names.iter().for_each(|name| drop(sandbox.ok(&["put", name, name, "here"])));
    let served = rangekv::Store::open(sandbox.path("b")).unwrap();
    let import = served.write().unwrap();
    let start = |(name, peer): (&String, &String)| {
        let mut sync = sandbox.command(&["sync", name, peer, "--secret-file", "key"]);
        sync.args(["--timeout", "3"]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap()
    };
    let clients: Vec<_> = names.iter().zip(&peers).map(start).collect();
    std::thread::sleep(std::time::Duration::from_secs(5));
    drop(import);
    let mut said = String::new();
    for output in clients.into_iter().map(|client| client.wait_with_output().unwrap()) {
        said += str::from_utf8(&output.stderr).unwrap();
        assert!(output.status.success(), "{said}");
    }
    assert!(said.contains("the server is busy; waiting at place 1 in its queue"), "{said}");
    assert!(names.iter().all(|name| served.contains_key(name).unwrap()));
}

#[test]
fn retries_outlast_a_link_that_fails_at_first() {
    let sandbox = drifted();
    let peer = format!("exec:{}", failing_once(exec_peer("b").strip_prefix("exec:").unwrap()));
    sandbox.ok(&["sync", "a", &peer, "--retries", "1"]);
    assert_eq!(contents(&sandbox, "a"), contents(&sandbox, "b"));
}
