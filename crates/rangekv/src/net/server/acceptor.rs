//! The thread that listens on one port, and gives each client that proves a secret a thread of its own.

use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use rustix::event::{PollFd, PollFlags};

use super::lobby::{FEW_GUESTS, Lobby};
use super::service::Service;
use crate::cancel::TICK;
use crate::error::LinkError;
use crate::net::platform::{self, WakeReader, WakeWriter};

/// Handshakes get their turn before a flood of new connections could replace them all.
const ACCEPTS_PER_TURN: usize = FEW_GUESTS / 16;
/// How many connections the system may keep waiting. The standard library asks for only 128.
const BACKLOG: i32 = 4096;

/// An open port. Dropping it stops its service, and waits for all of the port's threads.
pub(super) struct Port {
    pub address: SocketAddr,
    service: Arc<Service>,
    waker: WakeWriter,
    thread: Option<JoinHandle<()>>,
}

impl Port {
    pub fn open(listener: TcpListener, lobby: Lobby, service: &Arc<Service>) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // Not every system takes a new backlog.
        let _ = rustix::net::listen(&listener, BACKLOG);
        let (address, (wakings, waker)) = (listener.local_addr()?, platform::waker()?);
        let service = Arc::clone(service);
        let acceptor =
            Acceptor { listener, wakings, lobby, service: service.clone(), workers: Vec::new() };
        let thread = thread::Builder::new().name("rangekv-server".to_owned());
        Ok(Self { address, service, waker, thread: Some(thread.spawn(move || acceptor.run())?) })
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.service.stop();
        if let Some(thread) = self.thread.take().filter(|thread| !thread.is_finished()) {
            let _ = self.waker.write_all(&[0]);
            let _ = thread.join();
        }
    }
}

struct Acceptor {
    listener: TcpListener,
    wakings: WakeReader,
    lobby: Lobby,
    service: Arc<Service>,
    workers: Vec<JoinHandle<()>>,
}

impl Acceptor {
    fn run(mut self) {
        while !self.service.stop.is_cancelled() {
            self.accept();
            self.lobby.advance(&self.service.roster.access(), |name, address, error| {
                self.service.refuse(name, address, error);
            });
            self.start_threads();
            self.service.counters.count_evictions(self.lobby.make_room());
            let ours = vec![
                PollFd::new(&self.wakings, PollFlags::IN),
                PollFd::new(&self.listener, PollFlags::IN),
            ];
            if self.lobby.wait(ours).is_err() {
                thread::sleep(TICK);
            }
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
                    self.service.counters.count_evictions(self.lobby.evict(1));
                    return thread::sleep(TICK);
                }
                // Such as a connection that was reset while it waited.
                Err(error) => tracing::debug!(%error, "cannot accept a connection"),
            }
        }
    }

    fn start_threads(&mut self) {
        self.workers.retain(|worker| !worker.is_finished());
        while self.workers.len().saturating_sub(self.service.followers.count())
            < self.service.max_workers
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
}
