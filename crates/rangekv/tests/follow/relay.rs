//! A TCP relay on loopback that can stall its links, cut them, and turn new ones away.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    target: Mutex<Option<SocketAddr>>,
    sockets: Mutex<Vec<Arc<TcpStream>>>,
    stalled: AtomicBool,
    closed: AtomicBool,
    dropped: AtomicBool,
}

impl Relay {
    pub fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), state: Arc::default() };
        let state = Arc::clone(&relay.state);
        thread::spawn(move || {
            let clients = listener.incoming().flatten().take_while(|_| !state.dropped.load(SeqCst));
            for client in clients.filter(|_| !state.closed.load(SeqCst)) {
                let target = *state.target.lock().unwrap();
                let Some(Ok(server)) = target.map(TcpStream::connect) else { continue };
                let ends = [client, server].map(Arc::new);
                let mut sockets = state.sockets.lock().unwrap();
                sockets.retain(|socket| Arc::strong_count(socket) > 1);
                sockets.extend(ends.clone());
                for side in 0..2 {
                    let (state, ends) = (Arc::clone(&state), ends.clone());
                    thread::spawn(move || state.pass(&ends[side], &ends[1 - side]));
                }
            }
        });
        relay
    }

    /// Leads new links to `target`.
    pub fn aim(&self, target: SocketAddr) {
        *self.state.target.lock().unwrap() = Some(target);
    }

    /// While it is stalled, bytes wait and no link is closed.
    pub fn stall(&self, stalled: bool) {
        self.state.stalled.store(stalled, SeqCst);
    }

    /// Cuts all links. While it is `closed`, it cuts new ones too.
    pub fn cut(&self, closed: bool) {
        self.state.closed.store(closed, SeqCst);
        for socket in self.state.sockets.lock().unwrap().drain(..) {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

impl State {
    fn pass(&self, mut from: &TcpStream, mut to: &TcpStream) {
        let (mut piece, _) = ([0; 16 << 10], to.set_nodelay(true));
        loop {
            let bytes = from.read(&mut piece).unwrap_or(0);
            while self.stalled.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            if bytes == 0 || to.write_all(&piece[..bytes]).is_err() {
                return drop(to.shutdown(Shutdown::Both));
            }
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.dropped.store(true, SeqCst);
        self.stall(false);
        self.cut(true);
        let _ = TcpStream::connect(self.address);
    }
}
