//! Things that stand between a client and its hub.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use rcgen::{Certificate, KeyPair};
use rustls::{ServerConfig, ServerConnection};
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::protocol::{Message, Role, WebSocket};

/// A listener that gives each connection a thread, until it is dropped.
pub struct Proxy {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
    is_closed: Arc<AtomicBool>,
}

impl Proxy {
    pub fn new(serve: impl Fn(TcpStream) + Send + Sync + 'static) -> Self {
        let (listener, serve) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(serve));
        let (connections, is_closed) =
            (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (address, count, stop) =
            (listener.local_addr().unwrap(), connections.clone(), is_closed.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !stop.load(SeqCst)) {
                let serve = Arc::clone(&serve);
                client.set_nodelay(true).unwrap();
                count.fetch_add(1, SeqCst);
                thread::spawn(move || serve(client));
            }
        });
        Self { address, connections, is_closed }
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

pub fn read_head(mut socket: &TcpStream) -> String {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") && socket.read_exact(&mut byte).is_ok() {
        head.extend(byte);
    }
    String::from_utf8(head).unwrap()
}

/// Answers a request with these bytes.
pub fn answer(mut client: TcpStream, response: &[u8]) {
    read_head(&client);
    let _ = client.write_all(response);
}

/// Passes the bytes on, behind a `preface` of its own.
pub fn join(client: &TcpStream, hub: SocketAddr, preface: &[u8]) {
    let mut hub = &TcpStream::connect(hub).unwrap();
    hub.set_nodelay(true).and_then(|()| hub.write_all(preface)).unwrap();
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = std::io::copy(&mut from, &mut to);
        let _ = to.shutdown(Shutdown::Write);
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(client, hub));
        copy(hub, client);
    });
}

/// Ends the client's WebSocket, and opens one of its own with none of the client's headers. It cuts the
/// bytes into other frames, pings in between, and shows `meddle` what the hub sends.
pub fn reframing(hub: SocketAddr, meddle: impl Fn(&mut [u8]) + Send + Sync + 'static) -> Proxy {
    Proxy::new(move |client| {
        let socket = TcpStream::connect(hub).unwrap();
        socket.set_nodelay(true).unwrap();
        let writer = |socket: &TcpStream, role| {
            WebSocket::from_raw_socket(socket.try_clone().unwrap(), role, None)
        };
        let (to_client, to_hub) = (writer(&client, Role::Server), writer(&socket, Role::Client));
        let from_hub = tungstenite::client(format!("ws://{hub}/"), socket).unwrap().0;
        let from_client = tungstenite::accept(client).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| reframe(from_client, to_hub, &|_| {}));
            reframe(from_hub, to_client, &meddle);
        });
    })
}

fn reframe(
    mut from: WebSocket<TcpStream>,
    mut to: WebSocket<TcpStream>,
    meddle: &dyn Fn(&mut [u8]),
) {
    let mut rng = fastrand::Rng::with_seed(1);
    while let Ok(message) = from.read() {
        let Message::Binary(bytes) = message else { continue };
        let (mut bytes, mut kind) = (bytes.to_vec(), Data::Binary);
        meddle(&mut bytes);
        while !bytes.is_empty() {
            let most = [3, 300, 70_000][rng.usize(..3)];
            let piece = Vec::from_iter(bytes.drain(..rng.usize(..most).min(bytes.len())));
            let opcode = OpCode::Data(std::mem::replace(&mut kind, Data::Continue));
            let _ = to.write(Message::Frame(Frame::message(piece, opcode, bytes.is_empty())));
            if !bytes.is_empty() && rng.u8(..8) == 0 {
                let _ = to.write(Message::Ping("there?".into()));
            }
        }
        let _ = to.flush();
    }
    let _ = to.get_ref().shutdown(Shutdown::Write);
}

/// Ends TLS with this certificate.
pub fn ending_tls(hub: SocketAddr, certificate: &Certificate, key: &KeyPair) -> Proxy {
    let key = key.serialize_der().try_into().unwrap();
    #[allow(deprecated, reason = "ring is the only provider that is built")]
    let config = ServerConfig::builder().with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![certificate.der().clone()], key).unwrap());
    Proxy::new(move |mut client| {
        let mut tls = ServerConnection::new(config.clone()).unwrap();
        if tls.complete_io(&mut client).is_ok() {
            tls.set_buffer_limit(None);
            let _ = carry(tls, client, TcpStream::connect(hub).unwrap());
        }
    })
}

fn carry(
    mut tls: ServerConnection,
    mut client: TcpStream,
    mut hub: TcpStream,
) -> std::io::Result<()> {
    let now = |result: std::io::Result<usize>| match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    };
    client.set_nonblocking(true).and(hub.set_nonblocking(true)).and(hub.set_nodelay(true))?;
    let (mut upward, mut piece, mut has_ended) = (Vec::new(), vec![0; 1 << 16], [false; 2]);
    while !(has_ended[0] && upward.is_empty() || has_ended[1] && !tls.wants_write()) {
        let from_client = now(tls.read_tls(&mut client)).unwrap_or(Some(0));
        tls.process_new_packets().map_err(std::io::Error::other)?;
        let _ = tls.reader().read_to_end(&mut upward);
        let to_hub = now(hub.write(&upward)).unwrap_or(Some(upward.len())).unwrap_or(0);
        upward.drain(..to_hub);
        let from_hub = now(hub.read(&mut piece)).unwrap_or(Some(0));
        tls.writer().write_all(&piece[..from_hub.unwrap_or(0)])?;
        let to_client = now(tls.write_tls(&mut client))?;
        has_ended = [from_client == Some(0), from_hub == Some(0)];
        if to_hub + [from_client, from_hub, to_client].into_iter().flatten().sum::<usize>() == 0 {
            thread::sleep(Duration::from_millis(1));
        }
    }
    Ok(())
}
