//! Sends arbitrary bytes, over loopback, to a server's ports or in answer to a client's request for a
//! WebSocket. The first byte says which, and the second where the bytes are cut in two.

#![no_main]

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::LazyLock;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use rangekv::{Remote, Secret, Server, ServerOptions, Store};
use rangekv_fuzz::sim::SimDisk;
use rangekv_fuzz::{STORE, options, write_seeds};
use tungstenite::handshake::derive_accept_key;

/// Stands in an answer for the value that fits the client's request.
const ACCEPT: &[u8] = b"@accept@";
/// No answer to a stranger is longer.
const MAX_ANSWER_BYTES: usize = 80 << 10;

struct World {
    store: Store,
    secret: Secret,
    /// Without and with the PROXY protocol.
    servers: [Server; 2],
    impostor: TcpListener,
}

static WORLD: LazyLock<World> = LazyLock::new(|| {
    let (store, secret) =
        (options(&SimDisk::default()).open(STORE).unwrap(), Secret::new([7; 32]).unwrap());
    let start = |is_proxied| {
        let options = ServerOptions::new().proxy_protocol(is_proxied).metrics_listen("127.0.0.1:0");
        let options =
            options.on_sync(|_, outcome| check(outcome.as_ref().expect_err("a stranger got in")));
        options.start(&store, "127.0.0.1:0", &secret).unwrap()
    };
    World {
        servers: [false, true].map(start),
        impostor: TcpListener::bind("127.0.0.1:0").unwrap(),
        store,
        secret,
    }
});

fn check(error: &rangekv::Error) {
    assert!(!error.to_string().contains(char::is_control), "the peer's text is not escaped");
}

/// Sends `input`, hangs up, and waits until the other side has too.
fn say(mut socket: &TcpStream, input: &[u8], cut: u8) {
    let (first, second) = input.split_at(usize::from(cut).min(input.len()));
    let _ = socket.set_nodelay(true).and_then(|()| socket.write_all(first));
    std::thread::yield_now();
    let _ = socket.write_all(second).and_then(|()| socket.shutdown(Shutdown::Write));
    socket.set_read_timeout(Some(Duration::from_secs(8))).unwrap();
    let mut answer = Vec::new();
    let waited =
        socket.read_to_end(&mut answer).is_err_and(|it| it.kind() == ErrorKind::WouldBlock);
    assert!(!waited && answer.len() <= MAX_ANSWER_BYTES);
}

/// Has a client ask for a WebSocket, and answers it. Gives its request.
fn answer_a_client(input: &[u8], cut: u8) -> String {
    let World { store, secret, impostor, .. } = &*WORLD;
    let remote =
        Remote::websocket(&format!("ws://{}/", impostor.local_addr().unwrap()), secret).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| check(&store.diff(&remote).expect_err("an impostor was believed")));
        let socket = impostor.accept().unwrap().0;
        let lines = BufReader::new(&socket).lines().map(Result::unwrap);
        let request =
            String::from_iter(lines.take_while(|it| !it.is_empty()).map(|it| it + "\r\n"));
        let key =
            request.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")).unwrap();
        let mut input = input.to_vec();
        if let Some(at) = input.windows(ACCEPT.len()).position(|it| it == ACCEPT) {
            input.splice(at..at + ACCEPT.len(), derive_accept_key(key.as_bytes()).bytes());
        }
        say(&socket, &input, cut);
        request + "\r\n"
    })
}

fn seeds() -> Vec<Vec<u8>> {
    let (request, hello) = (answer_a_client(&[], 0), [&b"RKV\x01"[..], &[9; 66]].concat());
    let masked = [
        &[0x89, 0x81, 1, 2, 3, 4, 5, 0x82, 0xc6, 0, 0, 0, 0],
        &hello[..],
        &[0x88, 0x80, 0, 0, 0, 0],
    ]
    .concat();
    let plain = request
        .lines()
        .filter(|line| !line.starts_with("Rangekv"))
        .map(|it| it.to_owned() + "\r\n");
    let requests = [
        [request.as_bytes(), &masked].concat(),
        [String::from_iter(plain).as_bytes(), &masked].concat(),
        b"GET /healthz?a HTTP/1.1\r\nHost: hub\r\n\r\n".into(),
        b"HEAD /metrics HTTP/1.0\r\n\r\n".into(),
        hello.clone(),
    ];
    let openings: [&[u8]; 5] = [
        &[0, 9],
        &[2, 9],
        b"\x01\x09PROXY TCP4 192.0.2.5 192.0.2.1 4000 443\r\n",
        b"\x01\x09PROXY TCP6 2001:db8::5 ::1 4000 443\r\n",
        b"\x01\x09\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x10\xc0\0\x02\x05\xc0\0\x02\x01\0\x09\x01\xbb\x04\0\x01\0",
    ];
    let mut seeds = Vec::from_iter(
        openings.iter().flat_map(|it| requests.iter().map(|request| [it, &request[..]].concat())),
    );
    seeds.push(
        [
            &b"\x03\x09HTTP/1.1 101 OK\r\nSec-WebSocket-Accept: @accept@\r\n\r\n\x89\x01a\x82\x46"
                [..],
            &hello,
        ]
        .concat(),
    );
    seeds.push(
        b"\x03\x09HTTP/1.1 103 Hints\r\n\r\nHTTP/1.1 302 Found\r\nLocation: /login\r\n\r\n".into(),
    );
    seeds
}

fuzz_target!(init: write_seeds("http", seeds()), |input: &[u8]| {
    let [side, cut, input @ ..] = input else { return };
    let [plain, proxied] = &WORLD.servers;
    let ports: [Option<SocketAddr>; 4] =
        [Some(plain.local_addr()), Some(proxied.local_addr()), plain.metrics_addr(), None];
    match ports[usize::from(side % 4)] {
        Some(port) => say(&TcpStream::connect(port).unwrap(), input, *cut),
        None => drop(answer_a_client(input, *cut)),
    }
});
