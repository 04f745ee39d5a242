//! A server knows each client by its secret, and holds it to its rights as they are now.

use std::fs;
use std::sync::mpsc;
use std::time::Duration;

use rangekv::{
    Access, Direction, Error, LinkError, Options, Remote, Rights, Secret, Server, ServerOptions,
    Store, SyncError, SyncOptions,
};

use crate::platform::remove_open;
use crate::server::stalled_during;
use crate::support::{assert_link_error, empty, secret};

fn only(name: &str, secret: &Secret, rights: Rights) -> Access {
    let mut access = Access::new();
    access.add(name, secret, rights).unwrap();
    access
}

fn serve(hub: &Store, access: &Access) -> (Server, Remote) {
    let server = ServerOptions::new().start_with_access(hub, "127.0.0.1:0", access).unwrap();
    let remote = Remote::tcp(server.local_addr(), &secret());
    (server, remote)
}

fn everything() -> Rights {
    Rights::new().read_every_tree("").write_every_tree("")
}

#[test]
fn each_of_a_thousand_clients_is_known_by_its_secret_in_either_protocol() {
    let folder = tempfile::tempdir().unwrap();
    let secret_of = |number: u32| format!("the secret of client {number}");
    let mut text = String::new();
    for number in 0..1000 {
        fs::write(folder.path().join(format!("{number}.key")), secret_of(number)).unwrap();
        text += &format!("[client.gw{number}]\nsecret-file = '{number}.key'\n");
        text += &format!("write = [{{ prefix = '{number}/' }}]\n");
    }
    fs::write(folder.path().join("access.toml"), text).unwrap();
    let access = Access::read(folder.path().join("access.toml")).unwrap();
    let ((log, logged), hub) = (mpsc::channel(), empty());
    let server = ServerOptions::new()
        .on_named_sync(move |name, _, outcome| {
            log.send((name.map(str::to_owned), outcome.is_ok())).unwrap();
        })
        .start_with_access(&hub, "127.0.0.1:0", &access)
        .unwrap();
    let remote =
        |number| Remote::tcp(server.local_addr(), &Secret::new(secret_of(number)).unwrap());

    for number in (0..1000).step_by(111) {
        let (gateway, name) = (empty(), Some(format!("gw{number}")));
        gateway.insert(format!("{number}/reading"), "1").unwrap();
        let push = SyncOptions::new().direction(Direction::Push).offer_protocol_2(number % 2 == 0);
        let own = push.trees([""]).prefix(format!("{number}/"));
        assert_eq!(gateway.reconcile_with(&remote(number), &own).unwrap().sent, 1);
        assert_eq!(logged.recv().unwrap(), (name, true));
        let error = gateway.reconcile_with(&remote(1), &own).unwrap_err().to_string();
        assert!(error.contains(r#"write prefix "1/" of the default tree"#), "{error}");
        assert_eq!(logged.recv().unwrap(), (Some("gw1".to_owned()), false));
    }
    assert_link_error!(empty().reconcile(&remote(1000)), WrongSecret);
    assert_eq!((logged.recv().unwrap(), hub.len().unwrap()), ((None, false), 10));
}

#[test]
fn new_rules_end_the_sync_of_a_client_that_has_lost_something() {
    let (less, other) = (Rights::new().read_every_tree(""), Secret::generate().unwrap());
    for (rules, goes_on) in [
        (only("renamed", &secret(), everything().read("more", "")), true),
        (only("laptop", &secret(), less.write_every_tree("key/")), false),
        (only("laptop", &other, everything()), false),
        (Access::new(), false),
    ] {
        let hub = empty();
        hub.insert("key", "so that the sync takes another turn").unwrap();
        let (server, remote) = serve(&hub, &only("laptop", &secret(), everything()));
        match stalled_during(&remote, || server.set_access(&rules)) {
            Ok(report) => assert!(goes_on && report.sent == 10, "{rules:?}"),
            Err(Error::Sync(SyncError::Denied { reason, .. })) => {
                assert!(!goes_on && reason.contains("revoked"), "{rules:?}: {reason}");
            }
            Err(error) => panic!("{rules:?}: {error}"),
        }
        assert_eq!(empty().reconcile(&remote).is_ok(), goes_on);
    }
}

#[test]
fn an_error_tells_a_client_with_rights_nothing_of_the_servers_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("confidential.rkv");
    let (hub, here) = (Options::new().lock_timeout(Duration::ZERO).open(&path).unwrap(), empty());
    here.insert("key", "value").unwrap();
    let (_server, remote) = serve(&hub, &only("laptop", &secret(), everything()));
    let import = hub.write().unwrap();
    let busy = here.reconcile(&remote).unwrap_err().to_string();
    drop(import);
    remove_open(&path);
    let gone = here.reconcile(&remote).unwrap_err().to_string();
    assert!(busy.contains("busy: another writer") && gone.contains("log"), "{busy}; {gone}");
    assert!(!(busy + &gone).contains("confidential"));
}

const SOUND: &str = "[client.a]\nsecret-file = 'a.key'\n";

fn folder_with(content: Vec<u8>) -> (tempfile::TempDir, std::path::PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    secret().write_new(folder.path().join("a.key")).unwrap();
    fs::write(folder.path().join("short.key"), "hunter2").unwrap();
    let path = folder.path().join("access.toml");
    fs::write(&path, content).unwrap();
    (folder, path)
}

#[test]
fn a_file_gives_the_same_rights_however_it_was_saved() {
    let text = format!("{SOUND}read = [{{}}, {{ tree = '*', prefix = 'é' }}]\n")
        + "[[client.a.write]]\ntree = 't'\nprefix = 'p'\n";
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect();
    for saved in
        [text.into(), marked.clone().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)]
    {
        let (_folder, path) = folder_with(saved);
        let expected = Rights::new().read("", "").read_every_tree("é").write("t", "p");
        assert_eq!(Access::read_rights(&path, "a").unwrap(), expected);
        assert!(Access::read(&path).unwrap().clients().eq(["a"]));
        assert_link_error!(Access::read_rights(&path, "b"), Access { line: None, .. });
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    let long = format!("read = [{{ tree = '{}' }}]", "t".repeat(256));
    for (rest, at, expected) in [
        (&b"read = [\n{ prefx = 'a' }]"[..], 4, "unknown key \"prefx\""),
        (b"reads = []", 3, "unknown key \"reads\""),
        (b"read = 'config'", 3, "a list of grants"),
        (b"write = ['config']", 3, "a list of grants"),
        (b"read = [{ prefix = 7 }]", 3, "text in quotes"),
        (b"read = [{ prefix = 'a }]", 3, "not valid TOML"),
        (b"\n# caf\xe9", 4, "not UTF-8"),
        (long.as_bytes(), 3, "at most 255 bytes"),
        (b"[client.a]", 3, "duplicate"),
        (b"[clients.b]", 3, "[client.NAME]"),
        (b"[client.b]", 3, "no secret-file"),
        (b"[client.db1.example]", 3, "needs quotes"),
        (b"[client.\"b\\n\"]", 3, "a client's name"),
        (b"[client.b]\nsecret-file = 'a.key'", 4, "the same secret"),
        (b"[client.b]\nsecret-file = 'b.key'", 4, "cannot read the secret file"),
        (b"[client.b]\nsecret-file = 'short.key'", 4, "shorter than 16 bytes"),
    ] {
        let (_folder, path) = folder_with([SOUND.as_bytes(), rest].concat());
        let error = Access::read(path).unwrap_err();
        let Error::Sync(SyncError::Link(LinkError::Access { line, .. })) = error else {
            panic!("{error}");
        };
        assert!(line == Some(at) && error.to_string().contains(expected), "{error}");
    }
}
