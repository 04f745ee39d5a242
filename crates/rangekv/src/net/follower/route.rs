//! A follower's way to its peer, which may outlast a secret. If the secret's file gets another, the next
//! link tries that first, and the known one serves until the peer has taken the new.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::peer::LastingPeer;

/// How often a live link looks at the file.
const LOOK_INTERVAL: Duration = Duration::from_secs(2);

pub(super) struct Route {
    /// With the secret that has last been taken, or else the first.
    peer: RefCell<LastingPeer>,
    has_led_there: Cell<bool>,
    /// The key of the last new secret that was tried.
    tried: Cell<Option<[u8; 32]>>,
    looked_at: Cell<Instant>,
}

impl Route {
    pub fn new(peer: LastingPeer) -> Self {
        let (has_led_there, tried) = Default::default();
        Self { peer: peer.into(), has_led_there, tried, looked_at: Instant::now().into() }
    }

    pub fn known(&self) -> LastingPeer {
        self.peer.borrow().clone()
    }

    /// Has `connect` use a link, with the known secret if a new one is refused.
    pub fn follow(&self, mut connect: impl FnMut(&LastingPeer) -> Result<()>) -> Result<()> {
        if let Some((peer, key)) = self.renewed() {
            self.tried.set(Some(key));
            match connect(&peer) {
                Err(Error::Sync(SyncError::Link(LinkError::WrongSecret))) => {}
                outcome => return outcome,
            }
        }
        connect(&self.known())
    }

    /// Notes that `peer` has got through the handshake.
    pub fn note_reached(&self, peer: &LastingPeer) {
        self.peer.replace(peer.clone());
        self.has_led_there.set(true);
    }

    pub fn has_led_there(&self) -> bool {
        self.has_led_there.get()
    }

    /// Whether a new link is worth making, since the file has a secret that has not been tried.
    pub fn has_untried_secret(&self) -> bool {
        if self.looked_at.get().elapsed() < LOOK_INTERVAL {
            return false;
        }
        self.looked_at.set(Instant::now());
        self.renewed().is_some_and(|(_, key)| self.tried.get() != Some(key))
    }

    fn renewed(&self) -> Option<(LastingPeer, [u8; 32])> {
        let LastingPeer::Remote(remote) = &*self.peer.borrow() else { return None };
        remote.renewed().map(|(remote, key)| (LastingPeer::Remote(remote), key))
    }
}
