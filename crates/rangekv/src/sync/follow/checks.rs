//! The check that the live phase makes now and then, so that nothing missed stays missed.
//!
//! Peers may differ for good: in a one-way link, or by records that are held back. So a side asks
//! for a comparison only if it has changed since the two last settled, or if time has made a record
//! acceptable that it held back.

use std::time::{Duration, Instant};

use super::peer_state::PeerState;
use crate::error::Result;
use crate::record::{HoldReason, Version};
use crate::report::{HeldBack, Side};
use crate::store::replica::ChangeCursor;
use crate::store::{Checkpoint, Store};
use crate::sync::terms::Terms;
use crate::sync::wire::LiveFrame;

const INTERVAL: Duration = Duration::from_secs(60);
/// Each sync sends the held-back records again, so while there are any, checks are rarer.
const INTERVAL_WITH_HELD: Duration = Duration::from_secs(60 * 60);
/// How often it looks whether its clock has caught up with something that it refused.
const CLOCK_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Checks {
    pub due_at: Instant,
    compared_at: Instant,
    /// The commit as of which the two last settled, and its digest. `None` after a sync that
    /// changed this side: what the two settled on then was never in one snapshot.
    settled: Option<(Checkpoint, [u8; 16])>,
    /// The earliest time at which this side would take a record or a horizon that it has refused.
    acceptable_at: Option<Version>,
}

impl Checks {
    /// After a sync, with the commit that it covered if it changed nothing here.
    pub fn new(
        store: &Store,
        base: Option<&ChangeCursor>,
        terms: &Terms,
        peer_state: &PeerState,
        now: Instant,
    ) -> Result<Self> {
        let refused = peer_state.horizons.iter().filter(|refused| refused.side == Side::Here);
        let mut checks = Self {
            due_at: now,
            compared_at: now,
            settled: base.map(|base| brief(base, terms)).transpose()?,
            acceptable_at: refused.map(|refused| refused.horizon).min(),
        };
        checks.note_held(store, peer_state.held_by(Side::Here));
        checks.schedule(now);
        Ok(checks)
    }

    pub fn note_held<'a>(&mut self, store: &Store, held: impl Iterator<Item = &'a HeldBack>) {
        let early =
            held.filter(|held| (held.side, held.reason) == (Side::Here, HoldReason::Future));
        let times = early.map(|held| store.accepts_from(held.version));
        self.acceptable_at = times.chain(self.acceptable_at).min();
        if self.acceptable_at.is_some() {
            self.due_at = self.due_at.min(self.compared_at + CLOCK_INTERVAL);
        }
    }

    pub fn put_off(&mut self, now: Instant) {
        if self.due_at <= now {
            self.due_at = now + CLOCK_INTERVAL;
        }
    }

    /// A check or a request for a sync, if one is due.
    pub fn poll(
        &mut self,
        store: &Store,
        terms: &Terms,
        peer_state: &PeerState,
        now: Instant,
    ) -> Result<Option<LiveFrame<'static>>> {
        if self.due_at > now {
            return Ok(None);
        }
        self.schedule(now);
        if self.acceptable_at.is_some_and(|at| at <= store.now()) {
            return Ok(Some(LiveFrame::Resync));
        }
        let holds_back = peer_state.held_back() > 0;
        if now - self.compared_at < if holds_back { INTERVAL_WITH_HELD } else { INTERVAL } {
            return Ok(None);
        }
        self.compared_at = now;
        if terms.sends(Side::There) {
            store.sweep_leftovers();
        }
        let settled = self.settled.unzip();
        if Some(store.latest_checkpoint()?) == settled.0 {
            return Ok(None);
        }
        let digest = self.settle(store, terms)?;
        let frame = if holds_back { LiveFrame::Resync } else { LiveFrame::Check(digest) };
        Ok((Some(digest) != settled.1).then_some(frame))
    }

    /// Whether the peer's check finds the two equal, and leaves nothing for a sync to clear up.
    pub fn agrees(
        &mut self,
        theirs: [u8; 16],
        store: &Store,
        terms: &Terms,
        peer_state: &PeerState,
    ) -> Result<bool> {
        Ok(self.settle(store, terms)? == theirs && peer_state.held_back() == 0)
    }

    /// A check that is not due.
    pub fn make_one(&mut self, store: &Store, terms: &Terms) -> Result<LiveFrame<'static>> {
        self.settle(store, terms).map(LiveFrame::Check)
    }

    /// From here on, either the two are found equal or a sync follows.
    fn settle(&mut self, store: &Store, terms: &Terms) -> Result<[u8; 16]> {
        Ok(self.settled.insert(brief(&store.cursor_at_latest()?, terms)?).1)
    }

    fn schedule(&mut self, now: Instant) {
        self.due_at = now + if self.acceptable_at.is_some() { CLOCK_INTERVAL } else { INTERVAL };
    }
}

fn brief(cursor: &ChangeCursor, terms: &Terms) -> Result<(Checkpoint, [u8; 16])> {
    let (hash, _) = cursor.digest(&terms.scopes, |tree| terms.left_out.contains(tree))?;
    Ok((cursor.checkpoint(), terms.salt.digest(&hash)))
}
