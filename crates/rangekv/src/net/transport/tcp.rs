//! Opening and closing TCP connections, neither of which may outlast its time limit.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use crate::cancel::TICK;
use crate::error::{LinkError, Result};
use crate::net::link::{LINGER, WaitLimits};

/// How long an address has to itself before the next is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);

/// Resolves `address` and connects to it. That runs on a thread, because a name lookup can be
/// neither timed out nor cancelled; a thread that is given up on ends by itself.
pub(super) fn connect(address: &str, limits: &WaitLimits) -> Result<TcpStream> {
    let failed = |source| LinkError::Connect { address: address.to_owned(), source };
    let (sender, outcome) = mpsc::sync_channel(1);
    let (target, timeout, started) = (address.to_owned(), limits.timeout, Instant::now());
    std::thread::Builder::new()
        .name("rangekv-connect".to_owned())
        .spawn(move || {
            let candidates = target.to_socket_addrs();
            drop(sender.send(candidates.and_then(|candidates| first_of(candidates, timeout))));
        })
        .map_err(failed)?;
    loop {
        limits.cancel.check()?;
        match outcome.recv_timeout(TICK) {
            Ok(socket) => return Ok(socket.map_err(failed)?),
            Err(RecvTimeoutError::Timeout) if started.elapsed() < timeout => {}
            Err(_) => return Err(failed(ErrorKind::TimedOut.into()).into()),
        }
    }
}

/// The first connection that any candidate gives, so that a dead IPv6 route does not delay IPv4.
fn first_of(
    candidates: impl IntoIterator<Item = SocketAddr>,
    timeout: Duration,
) -> io::Result<TcpStream> {
    let (sender, outcomes) = mpsc::channel();
    let mut failure = io::Error::new(ErrorKind::NotFound, "the name has no address");
    for candidate in alternate(candidates) {
        let sender = sender.clone();
        std::thread::Builder::new().name("rangekv-connect".to_owned()).spawn(move || {
            drop(sender.send(TcpStream::connect_timeout(&candidate, timeout.max(TICK))));
        })?;
        match outcomes.recv_timeout(HEAD_START) {
            Ok(Ok(socket)) => return Ok(socket),
            Ok(Err(error)) => failure = error,
            Err(_) => {}
        }
    }
    drop(sender);
    outcomes.iter().find_map(|outcome| outcome.map_err(|error| failure = error).ok()).ok_or(failure)
}

/// The first of each family of addresses, then the second of each, and so on.
fn alternate(candidates: impl IntoIterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    let (mut candidates, mut seen) = (Vec::from_iter(candidates), [0, 0]);
    candidates.sort_by_cached_key(|candidate| {
        let seen = &mut seen[usize::from(candidate.is_ipv6())];
        *seen += 1;
        *seen
    });
    candidates
}

/// Closes a connection whose peer may still be sending. Closing with unread input would reset the
/// connection, and a reset can destroy our last frame before the peer reads it.
pub(crate) fn linger(mut socket: &TcpStream) {
    let started = Instant::now();
    let mut discarded = [0; 16 << 10];
    let mut drain = || -> io::Result<()> {
        socket.shutdown(Shutdown::Write)?;
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(LINGER))?;
        while started.elapsed() < LINGER && socket.read(&mut discarded)? > 0 {}
        Ok(())
    };
    // The sync has failed already, and with a better error than this could give.
    let _ = drain();
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    #[test]
    fn a_silent_first_address_does_not_hold_up_the_second() {
        let [silent, live] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [first, second] = [&silent, &live].map(|listener| listener.local_addr().unwrap());
        // A listener whose backlog is full answers nothing.
        while TcpStream::connect_timeout(&first, Duration::from_millis(300)).is_ok() {}
        // Tried in turn, the first would take all of the hour, or half.
        let socket = first_of([first, second], Duration::from_secs(3600)).unwrap();
        assert_eq!(socket.peer_addr().unwrap(), second);

        drop(live);
        let refused = first_of([second, second], Duration::from_secs(3600)).unwrap_err();
        assert_eq!(refused.kind(), ErrorKind::ConnectionRefused);
    }

    #[test]
    fn the_families_take_turns() {
        let all = ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"].map(|it| it.parse().unwrap());
        assert_eq!(alternate(all), [all[0], all[3], all[1], all[2]]);
    }
}
