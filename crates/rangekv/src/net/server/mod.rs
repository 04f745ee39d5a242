//! A TCP server for one store. One thread accepts and authenticates, and each authenticated client
//! gets a thread of its own, on which it waits for a slot. Nothing that a client does ends the
//! server. `answer` deals with one link, and serves a caller's stream or standard input too.

mod access;
mod answer;
mod lobby;
mod roster;
mod service;
mod slots;

use std::fmt;
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

pub use self::access::Access;
use self::lobby::{Lobby, MAX_GUESTS};
use self::roster::Roster;
use self::service::{Followers, Observer, Service};
use self::slots::Slots;
use super::link::await_ready;
use super::platform::{self, WakeReader, WakeWriter};
use crate::cancel::{Cancel, TICK};
use crate::error::{LinkError, Result};
use crate::report::Report;
use crate::secret::Secret;
use crate::store::Store;
use crate::store::replica::{AuditEntry, IncomingWrite, Served};
use crate::sync::AnswerOptions;

/// Handshakes get their turn before a flood of new connections could replace them all.
const ACCEPTS_PER_TURN: usize = MAX_GUESTS / 16;

/// Answers syncs over TCP, in the background, until it is dropped. Only clients that hold its
/// [`Secret`], or one of its [`Access`], get through; there is no unauthenticated mode.
///
/// If another store is put in the place of its file, as by restoring a backup, it opens that with
/// the same options and serves it. While there is none, each client fails with
/// [`SyncError::Replaced`](crate::SyncError::Replaced).
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{Remote, Secret, Server, Store};
///
/// let secret = Secret::generate()?;
/// let served = Store::temporary()?;
/// served.insert("key", "value")?;
/// let server = Server::start(&served, "127.0.0.1:0", &secret)?;
///
/// let replica = Store::temporary()?;
/// replica.reconcile(&Remote::tcp(server.local_addr(), &secret))?;
/// assert!(replica.contains_key("key")?);
/// server.shutdown();
/// # Ok(()) }
/// ```
#[must_use = "a server stops when it is dropped"]
pub struct Server {
    address: SocketAddr,
    stop: Cancel,
    roster: Arc<Roster>,
    waker: WakeWriter,
    acceptor: Option<JoinHandle<()>>,
}

impl Server {
    /// Starts a server with the default [`ServerOptions`].
    pub fn start(
        store: &Store,
        address: impl ToSocketAddrs + ToString,
        secret: &Secret,
    ) -> Result<Self> {
        ServerOptions::new().start(store, address, secret)
    }

    /// The address that it listens on, with the real port if it was given port 0.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Replaces the server's clients and their rights. The sync of a client whose secret is gone, or
    /// who has lost a grant, ends with [`SyncError::Denied`](crate::SyncError::Denied). What it had
    /// delivered until then stays. A follower is cut off, and judged anew when it comes back.
    pub fn set_access(&self, access: &Access) {
        self.roster.replace(access.clone());
    }

    /// Closes the port, cancels the syncs under way and waits for their threads, as dropping the
    /// server does. What those syncs have committed stays, and their clients' next syncs resume.
    pub fn shutdown(self) {}
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.cancel();
        self.set_access(&Access::new());
        if let Some(acceptor) = self.acceptor.take().filter(|acceptor| !acceptor.is_finished()) {
            let _ = self.waker.write_all(&[0]);
            let _ = acceptor.join();
        }
    }
}

/// Starts a [`Server`] with other settings than those of [`Server::start`].
#[derive(Clone)]
#[must_use]
pub struct ServerOptions {
    answer: AnswerOptions,
    max_clients: usize,
    max_queued: usize,
    max_followers: usize,
    on_sync: Observer,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            answer: AnswerOptions::new(),
            max_clients: 16,
            max_queued: 512,
            max_followers: 10_000,
            on_sync: Arc::new(|_, _, _| {}),
        }
    }
}

impl ServerOptions {
    /// The settings of [`Server::start`].
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to refuse clients' records. Off by default.
    pub fn read_only(mut self, read_only: bool) -> Self {
        self.answer = self.answer.read_only(read_only);
        self
    }

    /// Whether to [compress](crate::SyncOptions::compress) for clients that ask for it, as by default.
    pub fn compress(mut self, compress: bool) -> Self {
        self.answer = self.answer.compress(compress);
        self
    }

    /// Has `check` see each write of a client's before it is committed, and accept it or refuse it with
    /// a message. A refused record is held back as [rejected](crate::HoldReason::Rejected), and the
    /// rest syncs. A write that loses to the store's record changes nothing, and is not shown.
    ///
    /// - It runs while the sync has the writer's turn. It may read the store as of the last commit, and
    ///   must not write to it. It may see a write more than once, or one that is then not committed.
    /// - If it panics, the write is refused with a fixed message, and comes again with the next sync.
    /// - A client that may not read the key is told the message only if the key has no value.
    /// - A store that is served with a check takes over no client's [purge](crate::Tree::purge).
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use rangekv::{Remote, Secret, ServerOptions, Store};
    ///
    /// let (hub, device, secret) = (Store::temporary()?, Store::temporary()?, Secret::generate()?);
    /// let server = ServerOptions::new()
    ///     .check(|write| if write.value.is_none() { Err("nothing is deleted".into()) } else { Ok(()) })
    ///     .start(&hub, "127.0.0.1:0", &secret)?;
    /// device.remove("order")?;
    /// let report = device.reconcile(&Remote::tcp(server.local_addr().to_string(), &secret))?;
    /// assert_eq!(report.held[0].message.as_deref(), Some("nothing is deleted"));
    /// # Ok(()) }
    /// ```
    pub fn check(
        mut self,
        check: impl Fn(&IncomingWrite<'_>) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.answer = self.answer.check(check);
        self
    }

    /// Tells `audit` of each write of a client's that changes the store or is held back, in batches. The
    /// commit of a batch follows only if it succeeds. So no write is missing from the audit, though a
    /// crash may take the last that it was told of. It must not write to the store.
    pub fn audit(
        mut self,
        audit: impl Fn(&[AuditEntry]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.answer = self.answer.audit(audit);
        self
    }

    /// How long a client may be silent or make no progress. See [`AnswerOptions::timeout`].
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.answer = self.answer.timeout(timeout);
        self
    }

    /// How many syncs run at once: 16 by default, and at least one. Further clients wait in a
    /// queue, and are served in the order in which they came.
    pub fn max_clients(mut self, clients: usize) -> Self {
        self.max_clients = clients.max(1);
        self
    }

    /// How many clients may wait in the queue: 512 by default. Each takes a thread and an open
    /// file. A further client waits two seconds for room, and then fails with [`LinkError::Busy`].
    pub fn max_queued(mut self, clients: usize) -> Self {
        self.max_queued = clients;
        self
    }

    /// How many [followers](Store::follow) may stay connected: 10,000 by default. Each takes a
    /// thread and an open file, and a slot only while it syncs. Further ones repeat plain syncs.
    pub fn max_followers(mut self, followers: usize) -> Self {
        self.max_followers = followers;
        self
    }

    /// Calls `observer` with the client's address when a sync has ended or been refused. For a
    /// follower it is called after the first sync, and with the totals when it leaves. It runs on
    /// the server's threads, so it must not block, or drop the server.
    pub fn on_sync(
        self,
        observer: impl Fn(SocketAddr, &Result<Report>) + Send + Sync + 'static,
    ) -> Self {
        self.on_named_sync(move |_, address, outcome| observer(address, outcome))
    }

    /// [`on_sync`](Self::on_sync), in its place, with the name that the client has in the server's
    /// [`Access`] if it has proved one.
    pub fn on_named_sync(
        mut self,
        observer: impl Fn(Option<&str>, SocketAddr, &Result<Report>) + Send + Sync + 'static,
    ) -> Self {
        self.on_sync = Arc::new(observer);
        self
    }

    /// Listens on `address`. Clients can connect as soon as this returns.
    pub fn start(
        &self,
        store: &Store,
        address: impl ToSocketAddrs + ToString,
        secret: &Secret,
    ) -> Result<Server> {
        self.start_with_access(store, address, &Access::shared(secret))
    }

    /// [`start`](Self::start), for clients that each have their own secret and rights.
    pub fn start_with_access(
        &self,
        store: &Store,
        address: impl ToSocketAddrs + ToString,
        access: &Access,
    ) -> Result<Server> {
        let started =
            TcpListener::bind(&address).and_then(|listener| self.spawn(store, listener, access));
        Ok(started.map_err(|source| LinkError::Listen { address: address.to_string(), source })?)
    }

    fn spawn(&self, store: &Store, listener: TcpListener, access: &Access) -> io::Result<Server> {
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let (wakings, waker) = platform::waker()?;
        let (stop, roster) = (Cancel::new(), Arc::new(Roster::new(access.clone())));
        let acceptor = Acceptor {
            listener,
            wakings,
            lobby: Lobby::new(self.answer.timeout),
            service: Arc::new(Service {
                served: Served::new(store),
                slots: Slots::new(self.max_clients),
                followers: Followers::new(self.max_followers),
                roster: Arc::clone(&roster),
                answer: self.answer.clone(),
                on_sync: Arc::clone(&self.on_sync),
                stop: stop.clone(),
            }),
            workers: Vec::new(),
            max_workers: self.max_clients.saturating_add(self.max_queued),
        };
        let thread = thread::Builder::new().name("rangekv-server".to_owned());
        let acceptor = Some(thread.spawn(move || acceptor.run())?);
        Ok(Server { address, stop, roster, waker, acceptor })
    }
}

impl fmt::Debug for ServerOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerOptions")
            .field("answer", &self.answer)
            .field("max_clients", &self.max_clients)
            .field("max_queued", &self.max_queued)
            .finish_non_exhaustive()
    }
}

struct Acceptor {
    listener: TcpListener,
    wakings: WakeReader,
    lobby: Lobby,
    service: Arc<Service>,
    workers: Vec<JoinHandle<()>>,
    max_workers: usize,
}

impl Acceptor {
    fn run(mut self) {
        while !self.service.stop.is_cancelled() {
            self.accept();
            self.lobby.advance(&self.service.roster.access(), |name, address, error| {
                self.service.observe(name, address, &Err(error.into()));
            });
            self.start_threads();
            self.wait();
        }
        drop((self.listener, self.lobby));
        for worker in self.workers {
            let _ = worker.join();
        }
    }

    fn accept(&mut self) {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((socket, address)) => self.lobby.admit(socket, address),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) if platform::is_out_of_files(&error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    self.lobby.evict();
                    return thread::sleep(TICK);
                }
                // Such as a connection that was reset while it waited.
                Err(error) => tracing::debug!(%error, "cannot accept a connection"),
            }
        }
    }

    fn start_threads(&mut self) {
        self.workers.retain(|worker| !worker.is_finished());
        while self.workers.len().saturating_sub(self.service.followers.count()) < self.max_workers
            && let Some(client) = self.lobby.next_client()
        {
            let (service, address) = (Arc::clone(&self.service), client.address);
            let thread = thread::Builder::new().name("rangekv-client".to_owned());
            match thread.spawn(move || service.serve(client)) {
                Ok(worker) => self.workers.push(worker),
                Err(source) => {
                    self.service.observe(None, address, &Err(LinkError::Io { source }.into()))
                }
            }
        }
    }

    fn wait(&self) {
        let mut files = vec![
            PollFd::new(&self.wakings, PollFlags::IN),
            PollFd::new(&self.listener, PollFlags::IN),
        ];
        files.extend(self.lobby.sockets().map(|socket| PollFd::new(socket, PollFlags::IN)));
        let limit = (!self.lobby.is_empty()).then_some(TICK);
        if await_ready(&mut files, limit).is_err() {
            thread::sleep(TICK);
        }
    }
}
