//! A server's connections that have no thread yet. They share one thread that never blocks on any of
//! them, their number and their stay are bounded, and a newcomer is never turned away: it takes the
//! place of the oldest in the largest crowd. So connections that do not authenticate cannot keep
//! out those that do.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use super::access::{Access, Key};
use crate::error::LinkError;
use crate::net::link::noise;
use crate::net::link::{Cipher, HELLO_BYTES, LINGER, NOT_NOW, PROOF_BYTES, PacketKind, unless};

/// With a full queue, still under the usual limit of 1,024 open files.
pub(super) const MAX_GUESTS: usize = 256;
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);
/// Most syncs are short, so a full queue is likely to have room within this time.
const THREAD_WAIT: Duration = Duration::from_secs(2);

/// A connection that has proved a secret.
pub(super) struct Client {
    pub socket: TcpStream,
    pub address: SocketAddr,
    pub cipher: Cipher,
    pub key: Key,
}

enum Stage {
    AwaitsHello,
    AwaitsProof(Cipher),
    AwaitsThread(Cipher),
    /// It has been refused, and is given time to read that.
    Leaving,
    Gone,
}

struct Guest {
    socket: TcpStream,
    address: SocketAddr,
    stage: Stage,
    since: Instant,
    received: Vec<u8>,
    /// The one that its hello was made with.
    key: Option<Key>,
}

pub(super) struct Lobby {
    handshake_wait: Duration,
    /// Oldest first.
    guests: Vec<Guest>,
}

impl Lobby {
    pub fn new(timeout: Duration) -> Self {
        Self { handshake_wait: timeout.min(HANDSHAKE_WAIT), guests: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.guests.is_empty()
    }

    /// The sockets on which input would change something.
    pub fn sockets(&self) -> impl Iterator<Item = &TcpStream> {
        let listening = |guest: &&Guest| !guest.has_proved();
        self.guests.iter().filter(listening).map(|guest| &guest.socket)
    }

    pub fn admit(&mut self, socket: TcpStream, address: SocketAddr) {
        if (socket.set_nonblocking(true).and(socket.set_nodelay(true))).is_err() {
            return;
        }
        self.guests.push(Guest {
            socket,
            address,
            stage: Stage::AwaitsHello,
            since: Instant::now(),
            received: Vec::new(),
            key: None,
        });
        if self.guests.len() > MAX_GUESTS {
            self.evict();
        }
    }

    /// Closes the oldest connection of the largest crowd that has not authenticated.
    pub fn evict(&mut self) {
        let strangers = || self.guests.iter().enumerate().filter(|(_, guest)| !guest.has_proved());
        let mut crowds = HashMap::<_, usize>::new();
        for (_, guest) in strangers() {
            *crowds.entry(guest.crowd()).or_default() += 1;
        }
        let victim = strangers().rev().max_by_key(|(_, guest)| crowds.get(&guest.crowd()));
        if let Some((place, _)) = victim {
            let guest = self.guests.remove(place);
            tracing::debug!(client = %guest.address, "closed a connection to make room");
        }
    }

    /// Takes every handshake as far as it goes without waiting.
    pub fn advance(
        &mut self,
        access: &Access,
        refused: impl Fn(Option<&str>, SocketAddr, LinkError),
    ) {
        for guest in &mut self.guests {
            let outcome = guest.listen(access);
            match outcome.and_then(|()| guest.expire(self.handshake_wait)) {
                Ok(()) => {}
                // Health checks and port scans end this way, and are not worth a report.
                Err(LinkError::Closed | LinkError::Io { .. }) => guest.enter(Stage::Gone),
                Err(error) => {
                    let _ = guest.socket.shutdown(Shutdown::Write);
                    guest.enter(Stage::Leaving);
                    // Anyone can replay a hello, so only a proof names a client.
                    let key = guest.key.filter(|_| matches!(error, LinkError::Busy));
                    let account = key.and_then(|key| access.account(&key));
                    refused(account.and_then(|it| it.name.as_deref()), guest.address, error);
                }
            }
        }
        self.guests.retain(|guest| !matches!(guest.stage, Stage::Gone));
    }

    /// The authenticated client that came first.
    pub fn next_client(&mut self) -> Option<Client> {
        let place = self.guests.iter().position(Guest::has_proved)?;
        let guest = self.guests.remove(place);
        let Stage::AwaitsThread(cipher) = guest.stage else {
            return None;
        };
        Some(Client { socket: guest.socket, address: guest.address, cipher, key: guest.key? })
    }
}

impl Guest {
    fn has_proved(&self) -> bool {
        matches!(self.stage, Stage::AwaitsThread(_))
    }

    /// Connections from one address at one stage. Telling stages apart keeps a flood of idle or
    /// replayed connections from pushing out a real one that shares their address.
    fn crowd(&self) -> (IpAddr, std::mem::Discriminant<Stage>) {
        (self.address.ip(), std::mem::discriminant(&self.stage))
    }

    fn enter(&mut self, stage: Stage) {
        self.stage = stage;
        self.since = Instant::now();
        self.received.clear();
    }

    fn listen(&mut self, access: &Access) -> Result<(), LinkError> {
        match self.stage {
            Stage::AwaitsHello => {
                let whole = self.fill(HELLO_BYTES)?;
                let greeted = noise::check_greeting(&self.received)
                    .and_then(|()| if whole { self.greet(access) } else { Ok(()) });
                if greeted.is_err() {
                    let _ = self.socket.write_all(&noise::refusal());
                }
                greeted
            }
            Stage::AwaitsProof(_) => {
                if self.fill(PROOF_BYTES)?
                    && let Stage::AwaitsProof(mut cipher) =
                        std::mem::replace(&mut self.stage, Stage::Gone)
                {
                    cipher.check_proof(&self.received)?;
                    self.enter(Stage::AwaitsThread(cipher));
                }
                Ok(())
            }
            Stage::Leaving => {
                self.received.clear();
                self.fill(4096).map(drop)
            }
            Stage::AwaitsThread(_) | Stage::Gone => Ok(()),
        }
    }

    fn greet(&mut self, access: &Access) -> Result<(), LinkError> {
        // A hello does not say whose it is, so each key is tried.
        let fits = |key| Some((key, Cipher::respond(&self.received, key).transpose()?));
        let (key, response) = access.keys().find_map(fits).ok_or(LinkError::WrongSecret)?;
        let (cipher, reply) = response?;
        self.key = Some(*key);
        // A new socket always has room for so few bytes.
        self.socket.write_all(&reply).map_err(LinkError::from_io)?;
        self.enter(Stage::AwaitsProof(cipher));
        Ok(())
    }

    /// Reads what has arrived, up to `bytes` in all, and says whether they are all there.
    fn fill(&mut self, bytes: usize) -> Result<bool, LinkError> {
        let mut piece = vec![0; bytes - self.received.len()];
        match unless(NOT_NOW, self.socket.read(&mut piece)).map_err(LinkError::from_io)? {
            Some(0) => return Err(LinkError::Closed),
            read => self.received.extend(&piece[..read.unwrap_or(0)]),
        }
        Ok(self.received.len() == bytes)
    }

    fn expire(&mut self, handshake_wait: Duration) -> Result<(), LinkError> {
        let waited = self.since.elapsed();
        match &mut self.stage {
            Stage::AwaitsHello | Stage::AwaitsProof(_) if waited >= handshake_wait => {
                Err(LinkError::Closed)
            }
            Stage::Leaving if waited >= LINGER => Err(LinkError::Closed),
            Stage::AwaitsThread(cipher) if waited >= THREAD_WAIT => {
                let _ = self.socket.write_all(&cipher.seal(&PacketKind::Busy.header(0))?);
                Err(LinkError::Busy)
            }
            _ => Ok(()),
        }
    }
}
