//! Comparing again, from new snapshots.
//!
//! A side that finds most of a turn in its store already lets the other sync get on first. Nothing is
//! locked, so a sync that hangs holds up no other for long. The other reason to compare again is `overtaking`.

use std::time::{Duration, Instant};

use rangekv_reconcile::{Reconciler, Violation};

use super::Exchange;
use crate::error::{Error, Result};
use crate::store::replica::Forest;
use crate::sync::ledger::Ending;
use crate::sync::transfer::{Context, Receiver, Sender};
use crate::sync::wire::{Message, MessageKind, Protocol, Purpose};

/// What the message says: to compare again, that a mirror's trial has failed, or to compare again
/// while the streams stay open.
const COMPARE: u8 = 0;
pub(super) const QUIT: u8 = 1;
const OVERTAKE: u8 = 2;

/// A session compares no more often than this, except to overtake.
const MAX_COMPARISONS: u32 = 64;
/// Fewer needless bytes in a turn are not worth a pause.
const LEAST_NEEDLESS_BYTES: usize = 64 << 10;
/// The other sync counts as over once it has brought nothing for between one and two of these. The
/// time is random, so that of several that give way, one goes on first.
const QUIET: Duration = Duration::from_millis(1200);
const LONGEST_PAUSE: Duration = Duration::from_secs(20);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// This side's part in a new comparison.
pub(super) enum Start {
    Opens,
    Answers,
    /// After lists. If they have missed anything, the descent begins three turns late, and must cost
    /// only two.
    AnswersLate,
}

#[derive(Default)]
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
        Self { longest_pause: LONGEST_PAUSE.min(timeout / 3), comparisons: 1, ..Self::default() }
    }

    pub fn count(&mut self, kind: MessageKind, body: &[u8]) {
        if matches!(kind, MessageKind::Requested | MessageKind::Records | MessageKind::Pieces) {
            self.turn_bytes = self.turn_bytes.saturating_add(body.len());
        }
    }
}

impl Exchange {
    /// At the end of the peer's turn, once all that it brought is committed.
    pub(super) fn compare_again_if_due(&mut self, ending: Ending) -> Result<()> {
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
        if ending == Ending::Settled && can_compare && self.context.has_rejections_to_weigh() {
            // A whole is reverted as it was sent, without what has been written since.
            let forest = if self.context.terms.is_atomic { None } else { self.new_snapshot()? };
            if self.context.weigh_rejections(forest.is_none())? {
                self.compare_again(forest, COMPARE, Start::Opens)?;
                self.detour = Some(Message::new(MessageKind::Again, vec![COMPARE]));
            }
            return Ok(());
        }
        let is_crowded = is_crowded && !self.context.terms.is_atomic;
        let code = if can_compare && is_crowded && has_more && self.new_snapshot()?.is_some() {
            tracing::debug!(needless_bytes, "another sync brings the same records");
            self.await_quiet()?;
            COMPARE
        } else if self.keeps_writes_waiting()? {
            OVERTAKE
        } else {
            return Ok(());
        };
        if let Some(forest) = self.new_snapshot()? {
            self.compare_again(Some(forest), code, Start::Opens)?;
            self.detour = Some(Message::new(MessageKind::Again, vec![code]));
        }
        Ok(())
    }

    pub(super) fn handle_again(&mut self, body: &[u8]) -> Result<()> {
        let is_trial = self.acquaintance.would_pull && self.request.purpose == Purpose::Pull;
        match body {
            [QUIT] if is_trial && !self.context.terms.initiator => {
                self.crowding.has_quit = true;
                self.compare_again(None, QUIT, Start::Answers)
            }
            [COMPARE]
                if self.crowding.comparisons < MAX_COMPARISONS
                    && self.context.trial.allows_writes() =>
            {
                self.compare_again(self.new_snapshot()?, COMPARE, Start::Answers)
            }
            [OVERTAKE] if self.may_overtake() => {
                self.compare_again(self.new_snapshot()?, OVERTAKE, Start::Answers)
            }
            _ => Err(Violation::Unasked("a new comparison").into()),
        }
    }

    /// Until no other sync adds to the store, or that has as many records as the peer.
    fn await_quiet(&self) -> Result<()> {
        let (Context { store, terms, cancel, .. }, started) = (&*self.context, Instant::now());
        let (quiet, mut moved_at) = (QUIET.mul_f64(1.0 + fastrand::f64()), started);
        let look = || Ok::<_, Error>((store.cursor_at_latest()?, store.leftover_bytes()?));
        let (time, mut last) = (store.now(), look()?);
        while started.elapsed() < self.crowding.longest_pause && moved_at.elapsed() < quiet {
            let (_, records) = last.0.digest(&terms.scopes, |_| false)?;
            if terms.ours.records < terms.theirs.records / 2 && records >= terms.theirs.records {
                break;
            }
            cancel.sleep(LOOK_INTERVAL)?;
            let (cursor, leftover_bytes) = std::mem::replace(&mut last, look()?);
            if leftover_bytes != last.1 || cursor.may_have_older(&last.0, &terms.scopes, time)? {
                moved_at = Instant::now();
            }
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

    pub(super) fn reset_reconciler(&mut self, start: Start) -> Result<()> {
        let (forest, config) = (std::mem::take(self.context.forest()), &self.config);
        (self.context.reconciler, self.ranges) = match start {
            Start::Opens => Reconciler::initiate(forest, config).map(|it| (it.0, Some(it.1)))?,
            Start::Answers => (Reconciler::answer(forest, config), None),
            Start::AnswersLate => (Reconciler::answer(forest, &config.clone().leaps(true)), None),
        };
        Ok(())
    }

    /// Drops what is under way, as `code` says. It goes on with the new `forest`, or else the old one.
    fn compare_again(&mut self, forest: Option<Forest>, code: u8, start: Start) -> Result<()> {
        if let Some(forest) = forest {
            *self.context.forest() = forest;
            self.acquaintance.start_over(&self.context);
        } else {
            self.context.reconciler.set_mut().set_aside(self.context.store.scheme(), Vec::new())?;
        }
        self.job.start_over(&mut self.context);
        self.context.restart_rejections()?;
        self.is_settled = false;
        let old = std::mem::replace(&mut self.sender, Sender::new(self.job.cargo()));
        if code == OVERTAKE {
            self.sender.outbox = old.outbox;
            self.receiver.keep_only_streams();
        } else {
            self.receiver = Receiver::default();
            self.crowding.comparisons += 1;
        }
        (self.listing, self.found) = (None, self.context.ledger.records);
        self.note_comparison(code == OVERTAKE);
        self.last_item.clear();
        self.reset_reconciler(start)
    }
}
