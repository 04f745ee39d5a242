//! Giving way to another sync that brings this store the same records.
//!
//! A side that finds most of a turn in its store already lets the other sync get on, and then has
//! both sides compare again, from new snapshots. Nothing is locked, so a sync that hangs holds up
//! no other for long.

use std::time::{Duration, Instant};

use rangekv_reconcile::Violation;

use super::Exchange;
use crate::error::Result;
use crate::store::replica::Forest;
use crate::sync::ledger::Ending;
use crate::sync::transfer::{Receiver, Sender};
use crate::sync::wire::{Message, MessageKind, Protocol, Purpose};

/// What the message says: to compare again, or that a mirror's trial has failed.
const COMPARE: u8 = 0;
pub(super) const QUIT: u8 = 1;

/// A session compares no more often than this.
const MAX_COMPARISONS: u32 = 64;
/// Fewer needless bytes in a turn are not worth a pause.
const LEAST_NEEDLESS_BYTES: usize = 64 << 10;
/// The other sync counts as over once the store has not changed for between one and two of these. The
/// time is random, so that of several that give way, one goes on first.
const QUIET: Duration = Duration::from_millis(1200);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

pub(super) struct Crowding {
    longest_pause: Duration,
    /// What the peer's turn has brought, and how much the store had found it had before that turn.
    turn_bytes: usize,
    had_bytes: usize,
    comparisons: u32,
    /// Whether the initiator has given its trial up.
    pub has_quit: bool,
}

impl Crowding {
    pub fn new(timeout: Duration) -> Self {
        let longest_pause = LONGEST_PAUSE.min(timeout / 3);
        Self { longest_pause, turn_bytes: 0, had_bytes: 0, comparisons: 1, has_quit: false }
    }

    pub fn count(&mut self, kind: MessageKind, body: &[u8]) {
        if matches!(kind, MessageKind::Requested | MessageKind::Records | MessageKind::Pieces) {
            self.turn_bytes = self.turn_bytes.saturating_add(body.len());
        }
    }
}

impl Exchange {
    /// At the end of the peer's turn, once all that it brought is committed.
    pub(super) fn give_way_if_crowded(&mut self, ending: Ending) -> Result<()> {
        let (crowding, had_bytes) = (&mut self.crowding, self.context.ledger.ours.had_bytes);
        let needless_bytes = had_bytes - std::mem::replace(&mut crowding.had_bytes, had_bytes);
        let is_needless = needless_bytes
            >= LEAST_NEEDLESS_BYTES.max(std::mem::take(&mut crowding.turn_bytes) / 3);
        let is_crowded = std::mem::take(&mut self.receiver.inbox.is_crowded) || is_needless;
        let has_more = ending == Ending::More
            || self.receiver.awaits_records()
            || self.receiver.inbox.len() > 0;
        let can_compare = self.context.terms.protocol == Protocol::Three
            && self.job.syncs()
            && self.detour.is_none()
            && crowding.comparisons < MAX_COMPARISONS;
        if is_crowded && has_more && can_compare && self.new_snapshot()?.is_some() {
            tracing::debug!(needless_bytes, "another sync brings the same records");
            self.await_quiet()?;
            if let Some(forest) = self.new_snapshot()? {
                self.compare_again(Some(forest), true)?;
                self.detour = Some(Message::new(MessageKind::Again, vec![COMPARE]));
            }
        }
        Ok(())
    }

    pub(super) fn handle_again(&mut self, body: &[u8]) -> Result<()> {
        let is_trial = self.acquaintance.would_pull && self.request.purpose == Purpose::Pull;
        match body {
            [QUIT] if is_trial && !self.context.terms.initiator => {
                self.crowding.has_quit = true;
                self.compare_again(None, false)
            }
            [COMPARE]
                if self.crowding.comparisons < MAX_COMPARISONS
                    && self.context.trial.allows_writes() =>
            {
                let forest = self.new_snapshot()?;
                self.compare_again(forest, false)
            }
            _ => Err(Violation::Unasked("a new comparison").into()),
        }
    }

    /// Until the store has stopped changing in scope, or has as many records as the peer.
    fn await_quiet(&self) -> Result<()> {
        let (context, started) = (&self.context, Instant::now());
        let (quiet, mut last) = (QUIET.mul_f64(1.0 + fastrand::f64()), (None, started));
        while started.elapsed() < self.crowding.longest_pause && last.1.elapsed() < quiet {
            let (digest, records) =
                context.store.cursor_at_latest()?.digest(&context.terms.scopes, |_| false)?;
            let (ours, theirs) = (context.terms.ours.records, context.terms.theirs.records);
            if ours < theirs / 2 && records >= theirs {
                break;
            }
            let state = Some((digest, context.store.leftover_bytes()?));
            last = if state == last.0 { last } else { (state, Instant::now()) };
            context.cancel.sleep(LOOK_INTERVAL)?;
        }
        Ok(())
    }

    /// `None` if what the peer was told of this store does not hold for it.
    fn new_snapshot(&self) -> Result<Option<Forest>> {
        let terms = &self.context.terms;
        let (mut forest, inventory) =
            Forest::open(&self.context.store, &terms.scopes, terms.initiator)?;
        forest.leave_out(|tree| terms.left_out.contains(tree));
        Ok(terms.ours.still_holds(&inventory).then_some(forest))
    }

    /// Drops all that is under way, on the new `forest` or else on the old one.
    fn compare_again(&mut self, forest: Option<Forest>, opens: bool) -> Result<()> {
        if let Some(forest) = forest {
            *self.context.forest() = forest;
            self.acquaintance.start_over(&self.context);
        } else {
            self.context.reconciler.set_mut().set_aside(self.context.store.scheme(), Vec::new())?;
        }
        self.job.start_over(&mut self.context);
        (self.sender, self.receiver, self.listing) =
            (Sender::new(self.job.cargo()), Receiver::default(), None);
        (self.found, self.crowding.comparisons) =
            (self.context.ledger.records, self.crowding.comparisons + 1);
        self.last_item.clear();
        self.reset_reconciler(opens)
    }
}
