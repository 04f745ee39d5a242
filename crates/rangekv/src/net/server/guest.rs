//! One connection, from when it is accepted until it has proved a secret. It never waits, and both the
//! time and the bytes that it may take are bounded.

use std::io::{self, Read, Write};
use std::mem::{Discriminant, discriminant};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::fd::{AsFd, BorrowedFd};

use super::access::{Access, Key};
use crate::error::LinkError;
use crate::net::link::noise;
use crate::net::link::{
    Cipher, HELLO_BYTES, LINGER, NOT_NOW, PROOF_BYTES, PacketKind, Stream, unless,
};
use crate::net::site::{Opening, Site};
use crate::net::web::Entrance;

/// Most syncs are short, so a full queue is likely to have room within this time.
const THREAD_WAIT: Duration = Duration::from_secs(2);
/// A connection that sends more before its proof is closed.
const MAX_BYTES: usize = 64 << 10;
/// So many steps are made on what it has sent, and then it is the turn of the others.
const STEPS_IN_A_ROW: usize = 8;

/// A connection that has proved a secret.
pub(super) struct Client {
    pub socket: TcpStream,
    pub entrance: Entrance,
    pub address: SocketAddr,
    pub cipher: Cipher,
    pub key: Key,
}

pub(super) enum Stage {
    /// It has yet to show whether it is a link, and of which kind.
    Opening,
    AwaitsHello,
    /// If the hello came with a request, it comes once more before the proof.
    AwaitsProof {
        cipher: Cipher,
        repeated_bytes: usize,
    },
    AwaitsThread(Cipher),
    /// It has been answered or refused, and is given time to read that.
    Leaving,
    Gone,
}

pub(super) struct Guest {
    socket: Unwaiting,
    entrance: Entrance,
    /// The real one, once a proxy has told that.
    pub address: SocketAddr,
    stage: Stage,
    since: Instant,
    received: Vec<u8>,
    /// The one that its hello was made with.
    pub key: Option<Key>,
    /// Whether the socket may have input.
    pub is_ready: bool,
}

impl Guest {
    pub fn new(socket: TcpStream, address: SocketAddr) -> io::Result<Self> {
        socket.set_nonblocking(true).and(socket.set_nodelay(true))?;
        Ok(Self {
            socket: Unwaiting { socket, read_bytes: 0 },
            entrance: Entrance::default(),
            address,
            stage: Stage::Opening,
            since: Instant::now(),
            received: Vec::new(),
            key: None,
            is_ready: true,
        })
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket.socket
    }

    /// Whether it has sent a hello that fits a secret. That may be a replayed one.
    pub fn awaits_proof(&self) -> bool {
        matches!(self.stage, Stage::AwaitsProof { .. })
    }

    pub fn has_proved(&self) -> bool {
        matches!(self.stage, Stage::AwaitsThread(_))
    }

    pub fn is_gone(&self) -> bool {
        matches!(self.stage, Stage::Gone)
    }

    /// Connections from one address, at one stage and with one secret. So where a proxy gives all the
    /// same address, idle or replayed connections still push out only their like.
    pub fn crowd(&self) -> (IpAddr, Discriminant<Stage>, Option<&Key>) {
        (self.address.ip(), discriminant(&self.stage), self.key.as_ref())
    }

    pub fn into_client(self) -> Option<Client> {
        let Self { socket, entrance, address, stage: Stage::AwaitsThread(cipher), key, .. } = self
        else {
            return None;
        };
        Some(Client { socket: socket.socket, entrance, address, cipher, key: key? })
    }

    /// Goes as far as it can without waiting, for up to `patience` at each stage. Gives why it is refused.
    pub fn advance(
        &mut self,
        site: &Site,
        access: &Access,
        patience: Duration,
    ) -> Option<LinkError> {
        match self.take_input(site, access).and_then(|()| self.expire(patience)) {
            Ok(()) => return None,
            // Probes and port scans end this way, and are not worth a report.
            Err(LinkError::Closed | LinkError::Io { .. }) => self.enter(Stage::Gone),
            Err(error) => {
                self.leave();
                return Some(error);
            }
        }
        None
    }

    fn enter(&mut self, stage: Stage) {
        self.stage = stage;
        self.since = Instant::now();
        self.received.clear();
    }

    fn leave(&mut self) {
        let _ = self.socket().shutdown(Shutdown::Write);
        self.entrance = Entrance::default();
        self.enter(Stage::Leaving);
    }

    fn take_input(&mut self, site: &Site, access: &Access) -> Result<(), LinkError> {
        for _ in 0..STEPS_IN_A_ROW {
            if !std::mem::take(&mut self.is_ready) && !self.entrance.has_buffered_input() {
                break;
            }
            self.step(site, access)?;
        }
        Ok(())
    }

    fn step(&mut self, site: &Site, access: &Access) -> Result<(), LinkError> {
        match self.stage {
            Stage::Opening => match self.entrance.open(&mut self.socket, site)? {
                Opening::Unknown => {}
                Opening::From(address) => self.address = address,
                Opening::Answered => self.leave(),
                Opening::Link { hello } => {
                    (self.stage, self.is_ready) = (Stage::AwaitsHello, true);
                    // One that does not fit is refused when it comes again, as the client then listens.
                    match hello.map(|hello| self.greet(&hello, access, HELLO_BYTES)) {
                        None | Some(Err(LinkError::WrongSecret)) => {}
                        Some(greeted) => greeted?,
                    }
                }
            },
            Stage::AwaitsHello => {
                let whole = self.fill(HELLO_BYTES)?.then(|| self.received.clone());
                let greeted = noise::check_greeting(&self.received)
                    .and_then(|()| whole.map_or(Ok(()), |hello| self.greet(&hello, access, 0)));
                if greeted.is_err() {
                    let _ = self.entrance.write(&mut self.socket, &noise::refusal());
                }
                greeted?;
            }
            Stage::AwaitsProof { repeated_bytes, .. } => {
                if self.fill(repeated_bytes + PROOF_BYTES)?
                    && let Stage::AwaitsProof { mut cipher, .. } =
                        std::mem::replace(&mut self.stage, Stage::Gone)
                {
                    cipher.check_proof(&self.received[repeated_bytes..])?;
                    self.enter(Stage::AwaitsThread(cipher));
                }
            }
            Stage::Leaving => {
                self.received.clear();
                self.fill(4096)?;
            }
            Stage::AwaitsThread(_) | Stage::Gone => {}
        }
        Ok(())
    }

    fn greet(
        &mut self,
        hello: &[u8],
        access: &Access,
        repeated_bytes: usize,
    ) -> Result<(), LinkError> {
        // A hello does not say whose it is, so each key is tried.
        let fits = |key| Some((key, Cipher::respond(hello, key).transpose()?));
        let (key, response) = access.keys().find_map(fits).ok_or(LinkError::WrongSecret)?;
        let (cipher, reply) = response?;
        self.key = Some(*key);
        self.entrance.write(&mut self.socket, &reply).map_err(LinkError::from_io)?;
        self.enter(Stage::AwaitsProof { cipher, repeated_bytes });
        Ok(())
    }

    /// Reads what has arrived, up to `bytes` in all, and says whether they are all there.
    fn fill(&mut self, bytes: usize) -> Result<bool, LinkError> {
        let mut piece = vec![0; bytes - self.received.len()];
        match self.entrance.read(&mut self.socket, &mut piece).map_err(LinkError::from_io)? {
            Some(0) => return Err(LinkError::Closed),
            read => self.received.extend(&piece[..read.unwrap_or(0)]),
        }
        Ok(self.received.len() == bytes)
    }

    fn expire(&mut self, patience: Duration) -> Result<(), LinkError> {
        let waited = self.since.elapsed();
        match &mut self.stage {
            Stage::Opening | Stage::AwaitsHello | Stage::AwaitsProof { .. }
                if waited >= patience =>
            {
                self.entrance.give_up(&mut self.socket);
                Err(LinkError::Closed)
            }
            Stage::Leaving if waited >= LINGER => Err(LinkError::Closed),
            Stage::AwaitsThread(cipher) if waited >= THREAD_WAIT => {
                let busy = cipher.seal(&PacketKind::Busy.header(0))?;
                let _ = self.entrance.write(&mut self.socket, &busy);
                Err(LinkError::Busy)
            }
            _ => Ok(()),
        }
    }
}

/// A socket on which every call returns at once, and which ends after [`MAX_BYTES`].
struct Unwaiting {
    socket: TcpStream,
    read_bytes: usize,
}

impl Stream for Unwaiting {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        if self.read_bytes >= MAX_BYTES {
            return Ok(Some(0));
        }
        let read = unless(NOT_NOW, Read::read(&mut self.socket, buffer))?;
        self.read_bytes += read.unwrap_or(0);
        Ok(read)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<Option<usize>> {
        unless(NOT_NOW, Write::write(&mut self.socket, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn input(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}
