//! A loopback relay for one TCP connection, which delays bytes without limiting their rate.
//!
//! It counts round trips without knowing the protocol. Bytes are one hop deeper than the deepest
//! that had reached their sender, so the deepest reply is as many hops as the client waited for.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc;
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
    thread: JoinHandle<io::Result<Traffic>>,
}

impl Relay {
    /// Passes the first connection on to `server`, with half of `round_trip` added each way.
    pub fn start(server: SocketAddr, round_trip: Duration) -> Result<Relay> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let address = listener.local_addr()?;
        let thread = thread::spawn(move || {
            let (client, server) =
                (End::new(listener.accept()?.0)?, End::new(TcpStream::connect(server)?)?);
            let bytes = AtomicU64::new(0);
            thread::scope(|scope| {
                scope.spawn(|| forward(&client, &server, round_trip / 2, &bytes));
                forward(&server, &client, round_trip / 2, &bytes);
            });
            Ok(Traffic { bytes: bytes.into_inner(), round_trips: client.hops.into_inner() / 2 })
        });
        Ok(Relay { address, thread })
    }

    /// Waits until both ends have closed.
    pub fn finish(self) -> Result<Traffic> {
        Ok(self.thread.join().map_err(|_| anyhow!("the relay panicked"))??)
    }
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
}
