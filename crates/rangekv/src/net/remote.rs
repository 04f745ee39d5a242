//! How to reach a peer in another process. A `Remote` holds no connection: each sync opens its own.

use std::fmt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use super::command::{Child, Ssh};
use super::connection::Connection;
use super::link::{Cipher, Link, Polled, TimedStream, WaitLimits};
use super::tcp;
use crate::error::{LinkError, Result};
use crate::mutex::lock;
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
    Tcp {
        address: String,
        secret: Secret,
    },
    Ssh(Ssh),
    /// Spawning needs `&mut`, and a `Command` cannot be cloned.
    Command(Arc<Mutex<Command>>),
}

impl Remote {
    /// The [`Server`](crate::Server) or `rangekv serve --listen` at `HOST:PORT`, which holds the
    /// same secret. The name is resolved anew for each sync.
    pub fn tcp(address: impl ToString, secret: &Secret) -> Self {
        Self(Transport::Tcp { address: address.to_string(), secret: secret.clone() })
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
        Self(Transport::Command(Arc::new(Mutex::new(command))))
    }

    pub(super) fn connect(&self, limits: WaitLimits) -> Result<Connection<'static>> {
        limits.cancel.check()?;
        match &self.0 {
            Transport::Tcp { address, secret } => {
                let socket = tcp::connect(address, &limits)?;
                let stream = Polled::socket(Arc::new(socket)).map_err(LinkError::from_io)?;
                let mut timed = TimedStream::new(Box::new(stream), limits);
                let cipher = Cipher::initiate(&mut timed, secret)?;
                timed.advanced();
                let link = Link::new(timed, Some(cipher));
                Ok(Connection { link, child: None })
            }
            Transport::Ssh(ssh) => spawn(&mut ssh.command(limits.timeout), limits),
            Transport::Command(command) => spawn(&mut lock(command), limits),
        }
    }
}

fn spawn(command: &mut Command, limits: WaitLimits) -> Result<Connection<'static>> {
    let (child, stream) = Child::spawn(command)?;
    let link = Link::new(TimedStream::new(Box::new(stream), limits), None);
    Ok(Connection { link, child: Some(child) })
}

/// Leaves out the secret, and a command's arguments and environment, which may hold one.
impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Transport::Tcp { address, .. } => f.debug_tuple("Tcp").field(address).finish(),
            Transport::Ssh(_) => f.debug_tuple("Command").field(&"ssh").finish(),
            Transport::Command(command) => {
                let command = lock(command);
                f.debug_tuple("Command").field(&command.get_program()).finish()
            }
        }
    }
}
