//! A loopback relay for TCP connections, which delays bytes without limiting their rate.
//!
//! It counts round trips without knowing the protocol. Bytes are one hop deeper than the deepest
//! that had reached their sender, so the deepest reply is as many hops as the client waited for.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

/// What passed through a relay.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub bytes: u64,
    pub round_trips: u64,
}

pub struct Relay {
    pub address: SocketAddr,
    finished: Arc<AtomicBool>,
    thread: JoinHandle<io::Result<Traffic>>,
}

impl Relay {
    /// Passes each connection on to `server`, with half of `round_trip` added each way.
    pub fn start(server: SocketAddr, round_trip: Duration) -> Result<Relay> {
        Relay::start_on(TcpListener::bind("127.0.0.1:0")?, server, round_trip)
    }

    /// The same on a port of the caller's, which can thus stay the same from one relay to the next.
    pub fn start_on(
        listener: TcpListener,
        server: SocketAddr,
        round_trip: Duration,
    ) -> Result<Relay> {
        let address = listener.local_addr()?;
        let finished = Arc::new(AtomicBool::new(false));
        let is_finished = Arc::clone(&finished);
        let thread = thread::spawn(move || {
            thread::scope(|scope| {
                let mut connections = Vec::new();
                loop {
                    let client = listener.accept()?.0;
                    if is_finished.load(SeqCst) {
                        break;
                    }
                    connections.push(scope.spawn(move || pass_on(client, server, round_trip / 2)));
                }
                let mut total = Traffic::default();
                for connection in connections {
                    let traffic = connection.join().map_err(|_| io::Error::other("a panic"))??;
                    total.bytes += traffic.bytes;
                    total.round_trips += traffic.round_trips;
                }
                Ok(total)
            })
        });
        Ok(Relay { address, finished, thread })
    }

    /// Waits until both ends have closed, and gives the sum over all connections.
    pub fn finish(self) -> Result<Traffic> {
        self.finished.store(true, SeqCst);
        // Wakes the thread. If that has failed and closed the port, its error is the one to give.
        let _waker = TcpStream::connect(self.address);
        Ok(self.thread.join().map_err(|_| anyhow!("the relay panicked"))??)
    }
}

fn pass_on(client: TcpStream, server: SocketAddr, delay: Duration) -> io::Result<Traffic> {
    let (client, server) = (End::new(client)?, End::new(TcpStream::connect(server)?)?);
    let bytes = AtomicU64::new(0);
    thread::scope(|scope| {
        scope.spawn(|| forward(&client, &server, delay, &bytes));
        forward(&server, &client, delay, &bytes);
    });
    Ok(Traffic { bytes: bytes.into_inner(), round_trips: client.hops.into_inner() / 2 })
}

struct End {
    stream: TcpStream,
    /// The depth of the deepest bytes delivered to this end.
    hops: AtomicU64,
}

impl End {
    fn new(stream: TcpStream) -> io::Result<End> {
        stream.set_nodelay(true)?;
        Ok(End { stream, hops: AtomicU64::new(0) })
    }
}

/// A failed read or write ends the direction as a close would; the sync's own result reports it.
fn forward(from: &End, to: &End, delay: Duration, bytes: &AtomicU64) {
    // Unbounded on purpose: a bound on the bytes in flight would be a bandwidth limit.
    let (sender, in_flight) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut buffer = vec![0; 256 << 10];
            while let Ok(length @ 1..) = (&from.stream).read(&mut buffer) {
                bytes.fetch_add(length as u64, SeqCst);
                let chunk =
                    (Instant::now() + delay, from.hops.load(SeqCst) + 1, buffer[..length].to_vec());
                if sender.send(chunk).is_err() {
                    break;
                }
            }
        });
        for (due, hops, chunk) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.hops.fetch_max(hops, SeqCst);
            if (&to.stream).write_all(&chunk).is_err() {
                break;
            }
        }
        let _ = to.stream.shutdown(Shutdown::Write);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_exchanges_however_many_writes_they_take() {
        const REQUEST_BYTES: usize = 1 << 20;
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let round_trip = Duration::from_millis(20);
        let relay = Relay::start(listener.local_addr().unwrap(), round_trip).unwrap();
        let server = thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            while stream.read_exact(&mut vec![0; REQUEST_BYTES]).is_ok() {
                stream.write_all(b"o").unwrap();
                stream.write_all(b"k").unwrap();
            }
        });
        let mut client = TcpStream::connect(relay.address).unwrap();
        let start = Instant::now();
        for _ in 0..3 {
            client.write_all(&vec![7; REQUEST_BYTES]).unwrap();
            client.read_exact(&mut [0; 2]).unwrap();
        }
        assert!(start.elapsed() >= 3 * round_trip);
        client.write_all(b"bye").unwrap();
        drop(client);
        server.join().unwrap();
        let traffic = relay.finish().unwrap();
        assert_eq!((traffic.round_trips, traffic.bytes), (3, 3 * (REQUEST_BYTES as u64 + 2) + 3));
    }

    #[test]
    fn adds_up_overlapping_connections_and_leaves_the_port_fit_for_another_relay() {
        let [listener, port] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let server = listener.local_addr().unwrap();
        for connections in [2, 1] {
            let relay = Relay::start_on(port.try_clone().unwrap(), server, Duration::ZERO).unwrap();
            let mut open = Vec::new();
            for _ in 0..connections {
                let mut client = TcpStream::connect(relay.address).unwrap();
                client.write_all(b"?").unwrap();
                let mut stream = listener.accept().unwrap().0;
                stream.read_exact(&mut [0]).unwrap();
                stream.write_all(b"ok").unwrap();
                client.read_exact(&mut [0; 2]).unwrap();
                open.push((client, stream));
            }
            drop(open);
            let traffic = relay.finish().unwrap();
            assert_eq!((traffic.round_trips, traffic.bytes), (connections, 3 * connections));
        }
    }
}
