//! A server's connections that have no thread yet. They share one thread that never blocks on any of
//! them, their number and their stay are bounded, and a newcomer is never turned away: it takes the
//! place of the oldest in the largest crowd. So connections that do not authenticate cannot keep
//! out those that do.
//!
//! Behind a proxy an address tells nothing, all clients come at once when that restarts, and their bytes
//! may be slow to follow. So there is as much room as the limit on open files allows.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::access::Access;
use super::guest::{Client, Guest};
use crate::cancel::TICK;
use crate::error::LinkError;
use crate::net::link::await_ready;
use crate::net::platform;
use crate::net::site::Site;

/// With a full queue, still under the usual limit of 1,024 open files.
pub(super) const FEW_GUESTS: usize = 256;
const MANY_GUESTS: usize = 4096;
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);

pub(super) fn usual_room() -> usize {
    (platform::max_open_files() / 4).clamp(FEW_GUESTS, MANY_GUESTS)
}

pub(super) struct Lobby {
    site: Site,
    handshake_wait: Duration,
    max_guests: usize,
    /// Oldest first.
    guests: Vec<Guest>,
}

impl Lobby {
    pub fn new(site: Site, timeout: Duration, max_guests: usize) -> Self {
        Self { site, handshake_wait: timeout.min(HANDSHAKE_WAIT), max_guests, guests: Vec::new() }
    }

    pub fn admit(&mut self, socket: TcpStream, address: SocketAddr) {
        self.guests.extend(Guest::new(socket, address));
    }

    /// Closes as many connections as there are too many, and says how many.
    pub fn make_room(&mut self) -> usize {
        self.evict(self.guests.len().saturating_sub(self.max_guests))
    }

    /// Closes up to so many connections that have not authenticated, and says how many. It chooses among
    /// those with a hello or those without, whichever are more.
    pub fn evict(&mut self, most: usize) -> usize {
        if most == 0 {
            return 0;
        }
        let unproved = self.guests.iter().enumerate().filter(|(_, it)| !it.has_proved());
        let (with, without): (Vec<_>, Vec<_>) = unproved.partition(|(_, it)| it.awaits_proof());
        let mut crowds = HashMap::<_, usize>::new();
        // Each with how many of its crowd are no older than it, so the oldest of the largest rank highest.
        let mut ranked = Vec::new();
        for (place, guest) in
            if with.len() > without.len() { with } else { without }.into_iter().rev()
        {
            let size = crowds.entry(guest.crowd()).or_default();
            *size += 1;
            ranked.push((Reverse(*size), place));
        }
        ranked.sort_unstable();
        let mut places = Vec::from_iter(ranked.into_iter().take(most).map(|(_, place)| place));
        places.sort_unstable();
        for place in places.iter().rev() {
            let guest = self.guests.remove(*place);
            tracing::debug!(client = %guest.address, "closed a connection to make room");
        }
        places.len()
    }

    /// Takes every handshake as far as it goes without waiting.
    pub fn advance(
        &mut self,
        access: &Access,
        refused: impl Fn(Option<&str>, SocketAddr, LinkError),
    ) {
        for guest in &mut self.guests {
            if let Some(error) = guest.advance(&self.site, access, self.handshake_wait) {
                // Anyone can replay a hello, so only a proof names a client.
                let key = guest.key.take().filter(|_| matches!(error, LinkError::Busy));
                let account = key.and_then(|key| access.account(&key));
                refused(account.and_then(|it| it.name.as_deref()), guest.address, error);
            }
        }
        self.guests.retain(|guest| !guest.is_gone());
    }

    /// The authenticated client that came first.
    pub fn next_client(&mut self) -> Option<Client> {
        let place = self.guests.iter().position(Guest::has_proved)?;
        self.guests.remove(place).into_client()
    }

    /// Waits until one of `others` or a guest has input. While there are guests, it waits no longer than
    /// a tick, as their time may run out.
    pub fn wait(&mut self, others: Vec<PollFd<'_>>) -> std::io::Result<()> {
        let (first, mut files) = (others.len(), others);
        let listening = self.guests.iter().filter(|guest| !guest.has_proved());
        files.extend(listening.map(|guest| PollFd::new(guest.socket(), PollFlags::IN)));
        let outcome = await_ready(&mut files, (!self.guests.is_empty()).then_some(TICK));
        let ready = Vec::from_iter(files[first..].iter().map(|it| !it.revents().is_empty()));
        for (guest, is_ready) in self.guests.iter_mut().filter(|it| !it.has_proved()).zip(ready) {
            guest.is_ready = is_ready || outcome.is_err();
        }
        outcome.map(drop)
    }
}
