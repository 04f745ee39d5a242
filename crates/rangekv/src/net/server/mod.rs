//! A TCP server for one store. An `acceptor` keeps each new `guest` in its `lobby` until that has proved
//! a secret of the `access`. The client then gets a thread of its own, on which the `service` has it wait
//! for one of the `slots`. Nothing that a client does ends the server. `answer` deals with one link, and
//! serves a caller's stream or standard input too.
//!
//! For the operator, each `visit` adds to the `counters` and to the `register` of clients, and `pages`
//! show them.

mod acceptor;
mod access;
mod answer;
mod counters;
mod guest;
mod lobby;
mod pages;
mod register;
mod roster;
mod service;
mod slots;
mod visit;

use std::fmt;
use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use self::acceptor::Port;
pub use self::access::Access;
use self::lobby::Lobby;
use self::register::Register;
use self::roster::Roster;
use self::service::{Followers, Observer, Service};
use self::slots::Slots;
use super::site::{Pages, Site};
use crate::cancel::Cancel;
use crate::error::{LinkError, Result};
use crate::report::Report;
use crate::secret::Secret;
use crate::store::Store;
use crate::store::replica::{AuditEntry, IncomingWrite, Served};
use crate::sync::AnswerOptions;

/// Answers syncs over TCP, in the background, until it is dropped. Only clients that hold its
/// [`Secret`], or one of its [`Access`], get through; there is no unauthenticated mode.
///
/// With the `http` feature, the same port takes a WebSocket under any path, and `GET /healthz` tells
/// whether the store can be served.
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
    links: Port,
    metrics: Option<Port>,
    service: Arc<Service>,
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
        self.links.address
    }

    /// The same for its metrics, if it has a port for them.
    pub fn metrics_addr(&self) -> Option<SocketAddr> {
        self.metrics.as_ref().map(|port| port.address)
    }

    /// Fails, with the cause, if the store cannot be served. This is what `GET /healthz` tells.
    pub fn check_health(&self) -> Result<()> {
        self.service.check_health()
    }

    /// Its metrics in Prometheus' text format, for an application that serves its own.
    pub fn metrics(&self) -> String {
        self.service.metrics()
    }

    /// Replaces the server's clients and their rights. The sync of a client whose secret is gone, or
    /// who has lost a grant, ends with [`SyncError::Denied`](crate::SyncError::Denied). What it had
    /// delivered until then stays. A follower is cut off, and judged anew when it comes back.
    pub fn set_access(&self, access: &Access) {
        self.service.roster.replace(access.clone());
        self.service.enrol(access);
    }

    /// Closes the port, cancels the syncs under way and waits for their threads, as dropping the
    /// server does. What those syncs have committed stays, and their clients' next syncs resume.
    pub fn shutdown(self) {}
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("address", &self.links.address).finish_non_exhaustive()
    }
}

/// Each port then waits for its threads, and last the list of clients is written.
impl Drop for Server {
    fn drop(&mut self) {
        self.service.stop();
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
    max_guests: Option<usize>,
    is_proxied: bool,
    metrics_address: Option<String>,
}

impl Default for ServerOptions {
    fn default() -> Self {
        Self {
            answer: AnswerOptions::new(),
            max_clients: 16,
            max_queued: 512,
            max_followers: 10_000,
            on_sync: Arc::new(|_, _, _| {}),
            max_guests: None,
            is_proxied: false,
            metrics_address: None,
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

    /// How many connections may be in their handshakes, whatever the limit on open files is.
    #[doc(hidden)]
    pub fn max_guests(mut self, connections: usize) -> Self {
        self.max_guests = Some(connections);
        self
    }

    /// Takes each client's address from a header of the PROXY protocol, of version 1 or 2, and refuses a
    /// link that has none. Anyone can write such a header, so let only the proxy reach the port.
    #[cfg(feature = "http")]
    pub fn proxy_protocol(mut self, is_expected: bool) -> Self {
        self.is_proxied = is_expected;
        self
    }

    /// Answers `GET /metrics` on `HOST:PORT` with the server's [metrics](Server::metrics), for anyone who
    /// can reach that.
    #[cfg(feature = "http")]
    pub fn metrics_listen(mut self, address: impl ToString) -> Self {
        self.metrics_address = Some(address.to_string());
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

    /// [`start`](Self::start), for clients that each have their own secret and rights. Unless it is
    /// read-only, the server keeps a [list](Store::clients) of them in the store.
    pub fn start_with_access(
        &self,
        store: &Store,
        address: impl ToSocketAddrs + ToString,
        access: &Access,
    ) -> Result<Server> {
        let served = Arc::new(Served::new(store));
        let register = || Register::new(Arc::clone(&served), Duration::ZERO);
        let service = Arc::new(Service {
            register: (!self.answer.read_only).then(register),
            served,
            slots: Slots::new(self.max_clients),
            max_workers: self.max_clients.saturating_add(self.max_queued),
            followers: Followers::new(self.max_followers),
            roster: Roster::new(access.clone()),
            answer: self.answer.clone(),
            on_sync: Arc::clone(&self.on_sync),
            counters: Default::default(),
            stop: Cancel::new(),
        });
        let listen = |address: String, bound: io::Result<TcpListener>, site, room| {
            let lobby = Lobby::new(site, self.answer.timeout, room);
            let opened = bound.and_then(|listener| Port::open(listener, lobby, &service));
            opened.map_err(|source| LinkError::Listen { address, source })
        };
        let metrics = self.metrics_address.as_ref().map(|address| {
            let site = Site::Metrics(service.clone());
            listen(address.clone(), TcpListener::bind(address), site, lobby::FEW_GUESTS / 4)
        });
        let metrics = metrics.transpose()?;
        let site = Site::Links { is_proxied: self.is_proxied, pages: service.clone() };
        let room = self.max_guests.unwrap_or_else(lobby::usual_room);
        let links = listen(address.to_string(), TcpListener::bind(&address), site, room)?;
        service.enrol(access);
        Ok(Server { links, metrics, service })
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
