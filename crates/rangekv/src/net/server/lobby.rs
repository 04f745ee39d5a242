//! A server's connections that have no thread yet. They share one thread that never blocks on any of
//! them, their number and their stay are bounded, and a newcomer is never turned away: it takes the
//! place of the oldest in the largest crowd. So connections that do not authenticate cannot keep
//! out those that do.
//!
//! Behind a proxy an address tells nothing, and all clients may come at once when that restarts. So a
//! burst gets as much room as the limit on open files allows, and only those that then show no sign of
//! a secret are sent away early.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::access::Access;
use super::guest::{Client, Guest};
use crate::error::LinkError;
use crate::net::link::await_ready;
use crate::net::platform;
use crate::net::site::Site;

/// With a full queue, still under the usual limit of 1,024 open files.
pub(super) const USUAL_GUESTS: usize = 256;
const MAX_GUESTS: usize = 4096;
/// Beyond the usual number, a connection has so long for its hello.
const CROWDED_WAIT: Duration = Duration::from_millis(500);
const HANDSHAKE_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Lobby {
    site: Site,
    handshake_wait: Duration,
    max_guests: usize,
    /// Oldest first.
    guests: Vec<Guest>,
}

impl Lobby {
    pub fn new(site: Site, timeout: Duration) -> Self {
        let max_guests = match site {
            Site::Links { .. } => (platform::max_open_files() / 4).clamp(USUAL_GUESTS, MAX_GUESTS),
            Site::Metrics(_) => USUAL_GUESTS / 4,
        };
        Self { site, handshake_wait: timeout.min(HANDSHAKE_WAIT), max_guests, guests: Vec::new() }
    }

    pub fn admit(&mut self, socket: TcpStream, address: SocketAddr) {
        self.guests.extend(Guest::new(socket, address));
    }

    /// Closes one connection if there are too many, and says whether it did.
    pub fn make_room(&mut self) -> bool {
        if self.guests.len() > self.max_guests {
            return self.evict();
        }
        let is_slow = |it: &Guest| !it.awaits_proof() && it.since.elapsed() >= CROWDED_WAIT;
        self.guests.len() > USUAL_GUESTS
            && self.guests.iter().filter(|it| !it.has_proved()).count() > USUAL_GUESTS
            && self.evict_among(is_slow)
    }

    /// Closes a connection that has not authenticated: of those with a hello or those without, whichever
    /// are more.
    pub fn evict(&mut self) -> bool {
        let unproved = || self.guests.iter().filter(|it| !it.has_proved());
        let most_have_hello =
            2 * unproved().filter(|it| it.awaits_proof()).count() > unproved().count();
        self.evict_among(|guest| guest.awaits_proof() == most_have_hello)
    }

    /// Closes the oldest connection of their largest crowd.
    fn evict_among(&mut self, is_candidate: impl Fn(&Guest) -> bool) -> bool {
        let all = self.guests.iter().enumerate();
        let mut crowds = HashMap::new();
        for (place, guest) in all.filter(|(_, it)| !it.has_proved() && is_candidate(it)) {
            crowds.entry(guest.crowd()).or_insert((0, std::cmp::Reverse(place))).0 += 1;
        }
        let Some((_, oldest)) = crowds.into_values().max() else { return false };
        let guest = self.guests.remove(oldest.0);
        tracing::debug!(client = %guest.address, "closed a connection to make room");
        true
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
    /// `tick`, as their time may run out.
    pub fn wait(&mut self, others: Vec<PollFd<'_>>, tick: Duration) -> std::io::Result<()> {
        let (first, mut files) = (others.len(), others);
        let listening = self.guests.iter().filter(|guest| !guest.has_proved());
        files.extend(listening.map(|guest| PollFd::new(guest.socket(), PollFlags::IN)));
        let outcome = await_ready(&mut files, (!self.guests.is_empty()).then_some(tick));
        let ready = Vec::from_iter(files[first..].iter().map(|it| !it.revents().is_empty()));
        for (guest, is_ready) in self.guests.iter_mut().filter(|it| !it.has_proved()).zip(ready) {
            guest.is_ready = is_ready || outcome.is_err();
        }
        outcome.map(drop)
    }
}
