//! What a hub's port does with HTTP from anyone, with a proxy's header, and with crowds.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use rangekv::{Remote, Server, ServerOptions, Store};

use super::proxies::{Proxy, join, read_head};
use super::{answer_to, get, ws};
use crate::server::connect_and_send;
use crate::support::{MINUTE, empty, model, secret, serve, store_of};

const UPGRADE: &str = "GET /healthz HTTP/1.1\r\nconnection: keep-alive, Upgrade\r\nupgrade: WebSocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\n";

#[test]
fn health_follows_the_file_and_tells_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let [path, away] = ["hub.rkv", "away.rkv"].map(|name| folder.path().join(name));
    let store = Store::open(&path).unwrap();
    let (server, _) = serve(&store, &ServerOptions::new());
    let health = || get(server.local_addr(), "/healthz?probe=1");
    let writing = store.write().unwrap();
    assert_eq!(health(), (200, "ok\n".into()));
    drop(writing);
    assert!(answer_to(server.local_addr(), "HEAD /healthz HTTP/1.0\n\n").ends_with("\r\n\r\n"));
    assert_eq!(get(server.local_addr(), "/metrics").0, 404);

    if std::fs::rename(&path, &away).is_ok() {
        assert_eq!(health(), (503, "unavailable\n".into()));
        std::fs::rename(&away, &path).unwrap();
        assert_eq!(health().0, 200);
    }
    std::fs::File::options().write(true).open(&path).unwrap().write_all(&[0; 64]).unwrap();
    assert_eq!(health(), (503, "unavailable\n".into()));
}

#[test]
fn a_request_is_bounded_in_size_and_time() {
    let (server, remote) =
        serve(&empty(), &ServerOptions::new().timeout(Duration::from_millis(500)));
    let with = |headers: String| format!("GET /healthz HTTP/1.1\r\n{headers}\r\n");
    for (request, status) in [
        (with(format!("Cookie: {}\r\n", "a".repeat(12_000))), 200),
        (with(format!("Cookie: {}\r\n", "a".repeat(17_000))), 431),
        (with("A: b\r\n".repeat(200)), 431),
        (with("no colon\r\n".into()), 400),
        ("POST /healthz HTTP/1.1\r\nContent-Length: 99999999999\r\n\r\n".into(), 405),
        ("GET /healthz HTTP/1.1\r\n".into(), 408),
        (UPGRADE.replace("upgrade: WebSocket\r\n", ""), 426),
        (UPGRADE.replace("13", "8"), 426),
    ] {
        let answer = answer_to(server.local_addr(), request);
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{status}: {answer}");
    }
    // The answer to the key of RFC 6455's example. The hub hangs up when no hello comes.
    assert!(answer_to(server.local_addr(), UPGRADE).contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    empty().reconcile(&remote).unwrap();

    // Frames that bring nothing end a connection too, long before its time is up.
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (mut flood, mut sent) = (connect_and_send(server.local_addr(), UPGRADE.as_bytes()), 0);
    flood.set_write_timeout(Some(MINUTE)).unwrap();
    while flood.write_all(&[0x8a, 0x80, 0, 0, 0, 0].repeat(1000)).is_ok() {
        sent += 6000;
        assert!(sent < 64 << 20);
    }
}

#[test]
fn a_proxy_that_drops_the_upgrade_is_named_on_both_sides() {
    let (server, seen) = observed(ServerOptions::new());
    let hub = server.local_addr();
    let proxy = Proxy::new(move |client| {
        join(&client, hub, read_head(&client).replace("Upgrade: websocket\r\n", "").as_bytes())
    });
    let error = empty().reconcile(&ws(proxy.address)).unwrap_err().to_string();
    assert!(error.contains("426") && error.contains("headers Upgrade and Connection"), "{error}");
    assert!(seen.recv().unwrap().1.unwrap_err().contains("headers Upgrade and Connection"));
}

#[test]
fn strangers_at_the_clients_own_address_keep_nobody_out() {
    let (server, _) =
        serve(&store_of(&model(0..10, 10)), &ServerOptions::new().max_clients(1).max_guests(256));
    let (hub, mut strangers) = (server.local_addr(), Vec::new());
    // A distant client: more strangers come within its round trip than the hub has room for.
    let slow = Proxy::new(move |client| {
        let (request, mut hub) = (read_head(&client), std::net::TcpStream::connect(hub).unwrap());
        hub.write_all(request.as_bytes()).unwrap();
        thread::sleep(Duration::from_secs(1));
        thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &client, &mut &hub));
            let _ = std::io::copy(&mut &hub, &mut &client);
            let _ = hub.shutdown(std::net::Shutdown::Both);
        });
    });
    thread::scope(|scope| {
        let client = scope.spawn(|| empty().reconcile(&ws(slow.address)));
        crate::support::eventually(|| slow.connections() == 1);
        thread::sleep(Duration::from_millis(100));
        for _ in 0..300 {
            strangers.push(connect_and_send(hub, UPGRADE.as_bytes()));
        }
        assert_eq!(get(hub, "/healthz").0, 200);
        assert_eq!(client.join().unwrap().unwrap().received, 10);
    });
    strangers[0].set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    assert!(strangers[0].read_to_end(&mut Vec::new()).is_ok(), "the oldest made room");
    assert!(super::metrics::value(&server, "refusals_total{reason=\"crowd\"}") >= 44.0);
}

#[test]
#[cfg(target_os = "linux")] // It needs more open files than other systems allow by default.
fn a_crowd_of_clients_behind_a_slow_proxy_all_get_in() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    const CLIENTS: usize = 300;
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let (server, _) = serve(&empty(), &ServerOptions::new());
    let (hub, all_have_come) = (server.local_addr(), std::sync::Barrier::new(CLIENTS));
    let proxy = Proxy::new(move |client| {
        let mut socket = connect_and_send(hub, &[]);
        all_have_come.wait();
        thread::sleep(Duration::from_secs(1));
        socket.write_all(read_head(&client).as_bytes()).unwrap();
        let _ = socket.peek(&mut [0]);
        all_have_come.wait();
        thread::scope(|scope| {
            scope.spawn(|| std::io::copy(&mut &client, &mut &socket));
            let _ = std::io::copy(&mut &socket, &mut &client);
            let _ = client.shutdown(std::net::Shutdown::Both);
        });
    });
    let (store, remote) = (empty(), ws(proxy.address));
    thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| store.diff(&remote).unwrap());
        }
    });
}

type Seen = mpsc::Receiver<(SocketAddr, Result<(), String>)>;

fn observed(options: ServerOptions) -> (Server, Seen) {
    let (tell, seen) = mpsc::channel();
    let tell = Mutex::new(tell);
    let options = options.on_sync(move |address, outcome| {
        let _ = tell
            .lock()
            .unwrap()
            .send((address, outcome.as_ref().map(drop).map_err(ToString::to_string)));
    });
    (serve(&empty(), &options).0, seen)
}

#[test]
fn the_proxy_protocol_gives_the_real_address() {
    let (server, seen) = observed(ServerOptions::new().proxy_protocol(true));
    let hub = server.local_addr();
    let binary = |command: u8, rest: &[u8]| {
        [b"\r\n\r\n\0\r\nQUIT\n", &[0x20 | command, 0x11, 0, rest.len() as u8][..], rest].concat()
    };
    let addresses = [192, 0, 2, 7, 192, 0, 2, 1, 0, 9, 1, 187];
    for (header, source) in [
        (b"PROXY TCP4 192.0.2.5 192.0.2.1 4000 443\r\n".to_vec(), "192.0.2.5:4000"),
        (b"PROXY TCP6 2001:db8::5 2001:db8::1 4000 443\r\n".to_vec(), "[2001:db8::5]:4000"),
        (b"PROXY UNKNOWN\r\n".to_vec(), "127.0.0.1:"),
        (binary(1, &[&addresses[..], &[4, 0, 2, 0, 0]].concat()), "192.0.2.7:9"),
        (binary(0, &addresses), "127.0.0.1:"),
    ] {
        let health = answer_to(hub, [&header, &b"GET /healthz HTTP/1.1\r\n\r\n"[..]].concat());
        assert!(health.starts_with("HTTP/1.1 200"), "{health}");
        let in_pieces = header.clone();
        let dripping = Proxy::new(move |client| {
            let (start, rest) = in_pieces.split_at(9);
            let socket = connect_and_send(hub, start);
            thread::sleep(Duration::from_millis(20));
            (&socket).write_all(rest).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| std::io::copy(&mut &client, &mut &socket));
                let _ = std::io::copy(&mut &socket, &mut &client);
            });
        });
        let proxy = Proxy::new(move |client| join(&client, hub, &header));
        for remote in
            [ws(proxy.address), Remote::tcp(proxy.address, &secret()), ws(dripping.address)]
        {
            empty().reconcile(&remote).unwrap();
            let (address, outcome) = seen.recv().unwrap();
            assert!(
                address.to_string().starts_with(source) && outcome.is_ok(),
                "{address}: {outcome:?}"
            );
        }
    }
}

#[test]
fn a_header_is_needed_where_it_is_expected_and_believed_nowhere_else() {
    let (server, seen) = observed(ServerOptions::new().proxy_protocol(true));
    let hub = server.local_addr();
    let malformed =
        Proxy::new(move |client| join(&client, hub, b"PROXY TCP4 192.0.2.500 192.0.2.1 1 1\r\n"));
    for remote in [ws(hub), Remote::tcp(hub, &secret()), ws(malformed.address)] {
        empty().reconcile(&remote).unwrap_err();
        assert!(seen.recv().unwrap().1.unwrap_err().starts_with("refused before the handshake"));
    }
    assert_eq!(get(hub, "/healthz").0, 200);

    let (server, seen) = observed(ServerOptions::new());
    let hub = server.local_addr();
    let proxy =
        Proxy::new(move |client| join(&client, hub, b"PROXY TCP4 192.0.2.5 192.0.2.1 1 1\r\n"));
    empty().reconcile(&ws(proxy.address)).unwrap_err();
    let (address, outcome) = seen.recv().unwrap();
    assert!(address.ip().is_loopback() && outcome.unwrap_err().contains("does not expect"));
}
