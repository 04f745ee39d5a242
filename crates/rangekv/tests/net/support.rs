//! Stores with known content, and links that misbehave.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Range;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rangekv::{Remote, Report, Secret, Server, ServerOptions, Store, SyncOptions, Version};

use crate::platform::{Socket, socket_pair};

pub type Model = BTreeMap<Vec<u8>, Vec<u8>>;

/// Asserts that a result is the given variant of `LinkError`.
macro_rules! assert_link_error {
    ($result:expr, $($variant:tt)+) => {
        match $result {
            Err(rangekv::Error::Sync(rangekv::SyncError::Link(rangekv::LinkError::$($variant)+))) => {}
            other => panic!("expected {}, got {other:?}", stringify!($($variant)+)),
        }
    };
}
pub(crate) use assert_link_error;

/// Records with random values, of which equal numbers give equal records.
pub fn model(numbers: Range<u32>, value_bytes: usize) -> Model {
    let record = |number: u32| {
        let mut value = vec![0; value_bytes];
        fastrand::Rng::with_seed(number.into()).fill(&mut value);
        (format!("key/{number:08}").into_bytes(), value)
    };
    numbers.map(record).collect()
}

pub fn store_of(model: &Model) -> Store {
    let store = Store::temporary().unwrap();
    let mut txn = store.write().unwrap();
    for (key, value) in model {
        txn.insert_at(key, value, Version::from_micros(1)).unwrap();
    }
    txn.commit().unwrap();
    store
}

pub fn empty() -> Store {
    Store::temporary().unwrap()
}

pub fn contents(store: &Store) -> Model {
    store.iter().map(Result::unwrap).map(|(key, value)| (key.to_vec(), value.to_vec())).collect()
}

pub const MINUTE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !holds() {
        assert!(started.elapsed() < MINUTE);
        thread::sleep(Duration::from_millis(5));
    }
}

/// A time-out for tests that expect to reach it.
pub fn impatient() -> SyncOptions {
    SyncOptions::new().timeout(Duration::from_millis(300))
}

pub fn secret() -> Secret {
    Secret::new("a secret that only the tests use").unwrap()
}

pub fn serve(store: &Store, options: &ServerOptions) -> (Server, Remote) {
    let server = options.start(store, "127.0.0.1:0", &secret()).unwrap();
    let remote = Remote::tcp(server.local_addr(), &secret());
    (server, remote)
}

/// A stream whose other end `store` answers.
pub fn answered_by(store: &Store) -> (Socket, JoinHandle<rangekv::Result<Report>>) {
    let (near, far) = socket_pair();
    let store = store.clone();
    (near, thread::spawn(move || store.answer(far)))
}

/// A listener that hands its first connection to `script`.
pub fn listen_once<T: Send + 'static>(
    script: impl FnOnce(TcpStream) -> T + Send + 'static,
) -> (SocketAddr, JoinHandle<T>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (address, thread::spawn(move || script(listener.accept().unwrap().0)))
}

/// Relays one connection to `target`, flipping the server's byte at `flip`. Gives all that the client
/// and the server sent.
pub fn relay(target: SocketAddr, flip: Option<usize>) -> (Remote, JoinHandle<[Vec<u8>; 2]>) {
    let (address, recording) = recorder(target, flip);
    (Remote::tcp(address, &secret()), recording)
}

/// [`relay`], for a link of any kind.
pub fn recorder(target: SocketAddr, flip: Option<usize>) -> (SocketAddr, JoinHandle<[Vec<u8>; 2]>) {
    listen_once(move |client| {
        let server = TcpStream::connect(target).unwrap();
        thread::scope(|scope| {
            let up = scope.spawn(|| pump(&client, &server, None));
            let down = pump(&server, &client, flip);
            [up.join().unwrap(), down]
        })
    })
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, flip: Option<usize>) -> Vec<u8> {
    let (mut seen, mut piece) = (Vec::new(), [0; 4096]);
    while let Ok(bytes @ 1..) = from.read(&mut piece) {
        if let Some(at) = flip.and_then(|at| at.checked_sub(seen.len())).filter(|&at| at < bytes) {
            piece[at] ^= 1;
        }
        seen.extend(&piece[..bytes]);
        if to.write_all(&piece[..bytes]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
    seen
}

/// A stream that ends after it has given `readable` bytes.
pub struct Cut {
    pub stream: Socket,
    pub readable: u64,
}

impl Read for Cut {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = (&self.stream).take(self.readable).read(buffer)?;
        self.readable -= bytes as u64;
        Ok(bytes)
    }
}

impl Write for Cut {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.stream.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
