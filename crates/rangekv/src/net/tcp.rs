//! Opening and closing TCP connections, neither of which may outlast its time limit.

use std::io::{self, ErrorKind, Read};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::link::stream::TICK;
use super::link::timed::WaitLimits;
use crate::error::Result;
use crate::error::link::LinkError;

/// How long a failed connection stays open, for the peer to read why it failed.
pub(super) const LINGER: Duration = Duration::from_secs(1);

/// Resolves `address` and connects to it. That runs on a thread, because a name lookup can be
/// neither timed out nor cancelled; a thread that is given up on ends by itself.
pub(super) fn connect(address: &str, limits: &WaitLimits) -> Result<TcpStream> {
    let failed = |source| LinkError::Connect { address: address.to_owned(), source };
    let (sender, outcome) = mpsc::sync_channel(1);
    let (target, timeout, started) = (address.to_owned(), limits.timeout, Instant::now());
    std::thread::Builder::new()
        .name("rangekv-connect".to_owned())
        .spawn(move || drop(sender.send(try_each(&target, timeout))))
        .map_err(failed)?;
    loop {
        limits.check_cancel()?;
        match outcome.recv_timeout(TICK) {
            Ok(socket) => return Ok(socket.map_err(failed)?),
            Err(RecvTimeoutError::Timeout) if started.elapsed() < timeout => {}
            Err(_) => return Err(failed(ErrorKind::TimedOut.into()).into()),
        }
    }
}

/// Shares the time among a name's addresses, so that a dead IPv6 route leaves some for IPv4.
fn try_each(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let candidates: Vec<_> = address.to_socket_addrs()?.collect();
    let mut outcome = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
    for candidate in &candidates {
        let share = timeout / candidates.len() as u32;
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(candidate, share.max(TICK)));
    }
    outcome
}

/// Closes a connection whose peer may still be sending. Closing with unread input would reset the
/// connection, and a reset can destroy our last frame before the peer reads it.
pub(super) fn linger(mut socket: &TcpStream) {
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
