//! Sockets for `ureq`, whose own cannot be cancelled. Nothing here waits for more than a [`TICK`]
//! without looking at the call's limits.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use rangekv::{Cancel, FileCall};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, Either};
use ureq::unversioned::transport::{LazyBuffers, NextTimeout, Transport};

pub(super) const TICK: Duration = Duration::from_millis(25);
/// How long one of a host's addresses is tried alone before the next joins it, as in RFC 8305.
const HEAD_START: Duration = Duration::from_millis(250);
/// As many as `ureq` has room for.
const MAX_ADDRESSES: usize = 16;

pub(super) fn check_cancel(cancel: &Cancel) -> io::Result<()> {
    // Not `Interrupted`, which readers take as a reason to read again.
    if cancel.is_cancelled() { Err(io::Error::other("the call was cancelled")) } else { Ok(()) }
}

/// The limits of the call that is using a connection, which outlives the call.
#[derive(Clone, Debug)]
pub(super) struct Limits(Arc<Mutex<FileCall>>);

impl Limits {
    pub fn new(call: &FileCall) -> Self {
        Self(Arc::new(Mutex::new(call.clone())))
    }

    pub fn set(&self, call: &FileCall) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = call.clone();
    }

    fn start_wait(&self) -> Wait {
        let call = self.0.lock().unwrap_or_else(PoisonError::into_inner).clone();
        Wait { call, started: Instant::now() }
    }
}

/// One wait for the host.
struct Wait {
    call: FileCall,
    started: Instant,
}

impl Wait {
    fn check(&self) -> io::Result<()> {
        check_cancel(&self.call.cancel)?;
        if self.started.elapsed() > self.call.timeout {
            return Err(ErrorKind::TimedOut.into());
        }
        Ok(())
    }
}

/// Finds hosts and connects to them. The system's calls for that cannot be stopped, so they run on
/// threads of their own, which end by themselves if the call no longer waits for them.
#[derive(Debug)]
pub(super) struct Network(pub Limits);

/// Gives every reason for having no connection the same kind.
fn unreachable(why: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::ConnectionRefused, why.to_string())
}

fn spawn(work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    thread::Builder::new().name("rangekv-connect".into()).spawn(work).map(drop).map_err(unreachable)
}

impl Resolver for Network {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let name = (uri.scheme().zip(uri.authority()))
            .and_then(|(scheme, authority)| DefaultResolver::host_and_port(scheme, authority))
            .ok_or_else(|| unreachable("the address has no host"))?;
        let (wait, (sender, results)) = (self.0.start_wait(), mpsc::channel());
        spawn(move || drop(sender.send(name.to_socket_addrs())))?;
        let found = loop {
            match results.recv_timeout(TICK) {
                Ok(found) => break found.map_err(unreachable)?,
                Err(_) => wait.check()?,
            }
        };
        let mut addresses = self.empty();
        found.take(MAX_ADDRESSES).for_each(|address| addresses.push(address));
        Ok(addresses)
    }
}

impl<In: Transport> Connector<In> for Network {
    type Out = Either<In, Socket>;

    fn connect(
        &self,
        details: &ConnectionDetails,
        to_proxy: Option<In>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        if let Some(transport) = to_proxy {
            return Ok(Some(Either::A(transport)));
        }
        let stream = connect_to_any(&details.addrs, &self.0.start_wait())?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Some(Either::B(Socket {
            stream,
            buffers: buffers(details.config),
            limits: self.0.clone(),
            sending_time: Duration::ZERO,
            is_refusing: false,
        })))
    }
}

pub(super) fn buffers(config: &Config) -> LazyBuffers {
    LazyBuffers::new(config.input_buffer_size(), config.output_buffer_size())
}

fn connect_to_any(addresses: &[SocketAddr], wait: &Wait) -> io::Result<TcpStream> {
    let (sender, results) = mpsc::channel();
    let (mut tried, mut failed) = (0, 0);
    let mut last_error = unreachable("its name has no address");
    while failed < addresses.len() {
        wait.check()?;
        let is_due = tried == failed || wait.started.elapsed() > HEAD_START * tried as u32;
        if let Some(&address) = addresses.get(tried).filter(|_| is_due) {
            // Longer than the wait, so that silence is reported as such.
            let (sender, timeout) = (sender.clone(), wait.call.timeout.saturating_add(HEAD_START));
            spawn(move || drop(sender.send(TcpStream::connect_timeout(&address, timeout))))?;
            tried += 1;
        }
        match results.recv_timeout(TICK) {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => (failed, last_error) = (failed + 1, unreachable(error)),
            Err(_) => {}
        }
    }
    Err(last_error)
}

#[derive(Debug)]
pub(super) struct Socket {
    stream: TcpStream,
    buffers: LazyBuffers,
    limits: Limits,
    /// How long the request took to send. Its last bytes are then still in the system's buffers, and
    /// leave unseen at the same pace, so the answer may take that much longer than the time-out.
    sending_time: Duration,
    /// Whether the host has stopped taking the request. Its answer may say why, so that is still read.
    is_refusing: bool,
}

impl Socket {
    /// Waits for a tick at most, if `error` only says that the socket was not ready.
    fn pause(&self, error: io::Error, ready_for: PollFlags, wait: &Wait) -> io::Result<()> {
        if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) {
            return Err(error);
        }
        wait.check()?;
        let tick = Timespec { tv_sec: 0, tv_nsec: TICK.subsec_nanos() as _ };
        match poll(&mut [PollFd::new(&self.stream, ready_for)], Some(&tick)) {
            Ok(_) | Err(rustix::io::Errno::INTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

impl Transport for Socket {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, bytes: usize, _: NextTimeout) -> Result<(), ureq::Error> {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset};
        let (mut wait, started, mut sent) = (self.limits.start_wait(), Instant::now(), 0);
        while sent < bytes && !self.is_refusing {
            check_cancel(&wait.call.cancel)?;
            match self.stream.write(&self.buffers.output()[sent..bytes]) {
                Ok(0) => self.is_refusing = true,
                Ok(more) => (sent, wait.started) = (sent + more, Instant::now()),
                Err(error) => match error.kind() {
                    BrokenPipe | ConnectionAborted | ConnectionReset => self.is_refusing = true,
                    _ => self.pause(error, PollFlags::OUT, &wait)?,
                },
            }
        }
        self.sending_time += started.elapsed();
        Ok(())
    }

    fn await_input(&mut self, _: NextTimeout) -> Result<bool, ureq::Error> {
        let mut wait = self.limits.start_wait();
        let allowance = std::mem::take(&mut self.sending_time);
        wait.call.timeout = wait.call.timeout.saturating_add(allowance);
        loop {
            check_cancel(&wait.call.cancel)?;
            match self.stream.read(self.buffers.input_append_buf()) {
                Ok(bytes) => {
                    self.buffers.input_appended(bytes);
                    return Ok(bytes > 0);
                }
                Err(error) => self.pause(error, PollFlags::IN, &wait)?,
            }
        }
    }

    fn is_open(&mut self) -> bool {
        let is_quiet = |error: io::Error| error.kind() == ErrorKind::WouldBlock;
        !self.is_refusing && self.stream.peek(&mut [0]).is_err_and(is_quiet)
    }
}
