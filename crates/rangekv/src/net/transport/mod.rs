//! How to reach a peer in another process: by `tcp`, with or without a WebSocket on it, or through
//! a `command` such as `ssh`. A `Remote` holds no connection, as each sync opens its own.
//! `address` reads one as a user writes it.

mod address;
mod command;
mod ssh;
mod tcp;

use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::{Duration, Instant};
use std::{fmt, io};

use self::command::Child;
use self::ssh::Ssh;
pub(super) use self::tcp::linger;
use super::link::{Initiator, LINGER, Link, Polled, Stream, TimedStream, WaitLimits};
use super::web::Endpoint;
use crate::error::{LinkError, Result};
use crate::secret::Secret;

/// A peer in another process or on another machine. Each sync with it makes a new connection, on
/// which time-outs and cancellation always work.
///
/// ```no_run
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{Remote, Secret, Store};
///
/// let store = Store::open("a.rkv")?;
/// store.reconcile(&Remote::tcp("db1.example:7400", &Secret::read("sync.key")?))?;
/// store.reconcile(&Remote::ssh("ssh://backup@db2.example/var/lib/app/a.rkv")?)?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Remote(Transport);

#[derive(Clone)]
enum Transport {
    Tcp { address: String, secret: Secret },
    WebSocket { endpoint: Endpoint, secret: Secret },
    Ssh(Ssh),
    Command(Arc<SharedCommand>),
}

/// Spawning needs `&mut`, and a `Command` cannot be cloned.
struct SharedCommand {
    program: String,
    /// With its arguments.
    line: String,
    command: Mutex<Command>,
}

impl SharedCommand {
    /// The wait has a limit, since a child of `fork` may find the mutex locked for good.
    fn lock(&self, limits: &WaitLimits) -> Result<MutexGuard<'_, Command>> {
        let started = Instant::now();
        while started.elapsed() <= limits.timeout.max(LINGER) {
            match self.command.try_lock() {
                Ok(command) => return Ok(command),
                Err(TryLockError::Poisoned(poisoned)) => return Ok(poisoned.into_inner()),
                Err(TryLockError::WouldBlock) => limits.cancel.sleep(Duration::from_millis(1))?,
            }
        }
        let source = io::Error::other(
            "another thread is starting it, or was when this process was forked; make a new `Remote`",
        );
        Err(LinkError::Spawn { program: self.program.clone(), source }.into())
    }
}

impl Remote {
    /// The [`Server`](crate::Server) or `rangekv serve --listen` at `HOST:PORT`, which holds the
    /// same secret. The name is resolved anew for each sync.
    pub fn tcp(address: impl ToString, secret: &Secret) -> Self {
        Self(Transport::Tcp { address: address.to_string(), secret: secret.clone() })
    }

    /// The same server at `ws://HOST[:PORT][/PATH]`, or behind a proxy that ends TLS at
    /// `wss://HOST[:PORT][/PATH]`. The link is encrypted inside, as that of [`tcp`](Self::tcp) is, so no
    /// proxy can read or change it.
    ///
    /// Each connection goes through the proxy that `HTTPS_PROXY` names, unless `NO_PROXY` covers the host.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use rangekv::{Remote, Secret, Server, Store};
    ///
    /// let (hub, secret) = (Store::temporary()?, Secret::generate()?);
    /// let server = Server::start(&hub, "127.0.0.1:0", &secret)?;
    /// let remote = Remote::websocket(&format!("ws://{}/sync", server.local_addr()), &secret)?;
    /// Store::temporary()?.reconcile(&remote)?;
    /// # Ok(()) }
    /// ```
    #[cfg(feature = "http")]
    pub fn websocket(address: &str, secret: &Secret) -> Result<Self> {
        Ok(Self(Transport::WebSocket { endpoint: Endpoint::new(address)?, secret: secret.clone() }))
    }

    /// Trusts the certificates of a PEM file in place of the system's roots. It reads the file at once,
    /// and changes nothing for a peer that uses no TLS.
    #[cfg(feature = "http")]
    pub fn ca_file(mut self, path: impl AsRef<std::path::Path>) -> Result<Self> {
        let roots = super::web::Roots::read(path.as_ref())?;
        if let Transport::WebSocket { endpoint, .. } = &mut self.0 {
            endpoint.roots = Some(roots);
        }
        Ok(self)
    }

    /// The store at `ssh://[USER@]HOST[:PORT]/PATH`, reached by running `rangekv serve --stdio`
    /// there through the user's own `ssh`, with the sync's time-out.
    ///
    /// The path is absolute, or relative to the remote home if it starts with `/~/`. It is taken
    /// literally: no percent-decoding, and no expansion by a shell.
    pub fn ssh(address: &str) -> Result<Self> {
        Ok(Self(Transport::Ssh(Ssh::new(address)?)))
    }

    /// A command whose standard input and output reach `rangekv serve --stdio` or
    /// [`Store::answer_stdio`](crate::Store::answer_stdio).
    ///
    /// The end of its standard error is quoted in the error if it exits early or times out, and is
    /// logged otherwise. A command that has not ended soon after the sync is killed.
    pub fn command(command: Command) -> Self {
        let program = command.get_program().to_string_lossy().into_owned();
        let line = format!("{program:?} {:?}", Vec::from_iter(command.get_args()));
        Self(Transport::Command(Arc::new(SharedCommand {
            program,
            line,
            command: Mutex::new(command),
        })))
    }

    /// What tells it from other peers. It may hold a secret, and so is only ever hashed.
    pub(crate) fn address(&self) -> String {
        match &self.0 {
            Transport::Tcp { address, .. } => address.clone(),
            Transport::WebSocket { endpoint, .. } => endpoint.to_string(),
            Transport::Ssh(ssh) => format!("{:?}", ssh.0),
            Transport::Command(command) => command.line.clone(),
        }
    }

    /// Does `work` on a new link. However that ends, no socket or process is left behind.
    pub(crate) fn reach<T>(
        &self,
        limits: WaitLimits,
        work: impl FnOnce(&mut Link<'_>) -> Result<T>,
    ) -> Result<T> {
        limits.cancel.check()?;
        let connect = |address: &str| -> Result<Box<dyn Stream>> {
            let socket = Arc::new(tcp::connect(address, &limits)?);
            Ok(Box::new(Polled::socket(socket).map_err(LinkError::from_io)?))
        };
        let (mut child, pipes) = match &self.0 {
            Transport::Tcp { address, secret } => {
                return work(&mut encrypt(secret, &limits, |_| connect(address))?);
            }
            Transport::WebSocket { endpoint, secret } => {
                let open = |hello: &[u8]| endpoint.open(connect, hello, &limits);
                return work(&mut encrypt(secret, &limits, open)?);
            }
            Transport::Ssh(ssh) => Child::spawn(&mut ssh.command(limits.timeout))?,
            Transport::Command(command) => Child::spawn(&mut *command.lock(&limits)?)?,
        };
        let mut link = Link::new(TimedStream::new(Box::new(pipes), limits), None);
        let mut outcome = work(&mut link);
        if let Err(error) = &mut outcome {
            child.explain_time_out(error);
        }
        // The end of its input is what tells a command to exit.
        drop(link);
        match outcome {
            Ok(_) => child.finish(),
            Err(error) => return Err(child.explain(error)),
        }
        outcome
    }
}

/// Makes the handshake on the stream that `open` gives, which is shown the hello beforehand.
fn encrypt(
    secret: &Secret,
    limits: &WaitLimits,
    open: impl FnOnce(&[u8]) -> Result<Box<dyn Stream>>,
) -> Result<Link<'static>> {
    let initiator = Initiator::new(secret)?;
    let mut timed = TimedStream::new(open(&initiator.hello)?, limits.clone());
    let cipher = initiator.run(&mut timed)?;
    timed.advanced();
    Ok(Link::new(timed, Some(cipher)))
}

/// Leaves out the secret, and a command's arguments and environment, which may hold one.
impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Transport::Tcp { address, .. } => f.debug_tuple("Tcp").field(address).finish(),
            Transport::WebSocket { endpoint, .. } => {
                f.debug_tuple("WebSocket").field(&endpoint.to_string()).finish()
            }
            Transport::Ssh(_) => f.debug_tuple("Command").field(&"ssh").finish(),
            Transport::Command(command) => {
                f.debug_tuple("Command").field(&command.program).finish()
            }
        }
    }
}
