//! The peer's pushes. One that offers short values waits for them, so that it is still committed as
//! a whole. A large value is committed by itself, whenever it has come.

use std::time::{Duration, Instant};

use super::LivePhase;
use crate::error::{Error, Result, StorageError};
use crate::report::Side;
use crate::store::replica::{Wait, split_item};
use crate::sync::follow::peer_state::PeerState;
use crate::sync::follow::push::{self, MAX_STREAMS, Taken, Taker};
use crate::sync::job::Sequel;
use crate::sync::ledger::{Ending, Ledger};
use crate::sync::values::{Arrived, Inbox, LOOK_INTERVAL, Value, Wanted};
use crate::sync::wire::LiveFrame;

/// The longest that a push waits for the writer's turn, during which no ping is sent.
const PATIENCE: Duration = Duration::from_secs(1);

/// A push that is not yet committed.
#[derive(Default)]
struct Pending {
    body: Vec<u8>,
    /// It has the offers that are held back.
    ledger: Ledger,
    /// The short values that have come for it, and how many have not.
    values: Vec<(Wanted, Vec<u8>)>,
    missing: usize,
}

#[derive(Default)]
pub(super) struct Incoming {
    pending: Option<Box<Pending>>,
    ack: Option<Vec<u8>>,
    pub inbox: Inbox,
    /// The frames of pieces that the peer has yet to be told of.
    taken: usize,
    /// When to look again at the values that are left to other links.
    pub look_at: Option<Instant>,
}

impl Incoming {
    pub fn next_reply(&mut self) -> Option<Vec<u8>> {
        if let Some(taken) = self.taken.checked_sub(1) {
            self.taken = taken;
            return Some(LiveFrame::Taken.encode());
        }
        let asks = self.inbox.next_asks().map(|asks| LiveFrame::Asks(&asks).encode());
        asks.or_else(|| self.ack.take().map(|ack| LiveFrame::Ack(&ack).encode()))
    }
}

impl LivePhase {
    pub(super) fn handle_push(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        let is_due = self.incoming.ack.is_none() && self.incoming.pending.is_none();
        if !self.terms.sends(Side::There) || self.sequel != Sequel::Pushes || !is_due {
            return Err(Error::protocol("a push that was not asked for"));
        }
        // Only a sync can tell what it means for a whole that was refused.
        self.needs_sync |= self.terms.is_atomic && !body.is_empty() && peer_state.held_back() > 0;
        // The sync that is to come brings these records too.
        if self.needs_sync {
            return Ok(());
        }
        let (mut pending, mut latest) =
            (Box::new(Pending { body: body.to_vec(), ..Pending::default() }), None);
        let Self { store, terms, needs_sync, incoming: Incoming { inbox, .. }, .. } = self;
        push::each_record(body, (terms, Side::There), |record, offer| {
            let Some(offer) = offer else { return Ok(()) };
            let latest = match &latest {
                Some(latest) => latest,
                None => latest.insert(store.cursor_at_latest()?),
            };
            let judged = push::judge(store, terms, latest, &offer)?;
            if let Err(reason) = judged {
                if push::hold_back(terms, record, reason.into(), &mut pending.ledger) {
                    terms.audit_offer((record.tree, record.key, record.version), reason)?;
                } else {
                    *needs_sync = true;
                }
            }
            let is_wanted = judged == Ok(true);
            pending.missing += usize::from(is_wanted && offer.tag.is_none());
            // The acknowledgement closes the streams of short values.
            let receipt = offer.tag.map(|_| 0).filter(|_| !*needs_sync);
            let id = inbox.open(is_wanted.then_some(offer));
            if !is_wanted {
                inbox.close(id, receipt);
            }
            Ok(())
        })?;
        if self.incoming.inbox.len() > MAX_STREAMS + pending.missing {
            return Err(Error::protocol("too many large values at once"));
        }
        self.incoming.pending = Some(pending);
        self.advance(peer_state)
    }

    pub(super) fn handle_pieces(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        if self.needs_sync {
            return Ok(());
        }
        self.incoming.inbox.take_pieces(body)?;
        self.incoming.taken += 1;
        self.advance(peer_state)
    }

    /// Takes up the values that other links have brought or given up. If any is still left to them,
    /// it gives the frame that tells the peer so.
    pub(super) fn look_at_claims(
        &mut self,
        peer_state: &mut PeerState,
        now: Instant,
    ) -> Result<Option<Vec<u8>>> {
        let is_due = self.incoming.look_at.take_if(|at| *at <= now).is_some() && !self.needs_sync;
        if is_due {
            self.incoming.inbox.look_again();
            self.advance(peer_state)?;
        }
        if self.needs_sync || !self.incoming.inbox.has_left_any() {
            return Ok(None);
        }
        self.incoming.look_at.get_or_insert(now + LOOK_INTERVAL);
        Ok(is_due.then(|| LiveFrame::Asks(&[]).encode()))
    }

    /// Puts what has come of large values into the store, for a sync to go on from.
    pub fn shelve(&mut self) -> Result<()> {
        let wait = Wait::For(self.patience());
        self.incoming.inbox.shelve(&self.store, &self.terms, wait)
    }

    /// Commits whatever is whole, and asks for more.
    fn advance(&mut self, peer_state: &mut PeerState) -> Result<()> {
        match self.try_to_advance(peer_state) {
            Err(Error::Storage(StorageError::Busy { .. })) => self.needs_sync = true,
            outcome => outcome?,
        }
        Ok(())
    }

    fn try_to_advance(&mut self, peer_state: &mut PeerState) -> Result<()> {
        if self.incoming.inbox.should_shelve() {
            self.shelve()?;
        }
        while !self.needs_sync {
            if let Some(pending) = self.incoming.pending.take_if(|it| it.missing == 0) {
                self.commit_push(peer_state, *pending)?;
                continue;
            }
            let (wait, inbox) = (Wait::For(self.patience()), &mut self.incoming.inbox);
            inbox.begin(&self.store, &self.terms, usize::MAX, Some(wait))?;
            match (inbox.next_arrived(&self.store, &self.terms, wait)?, &mut self.incoming.pending)
            {
                (None, _) => break,
                (Some(Arrived { id, wanted, value: Value::Checked(value) }), Some(pending))
                    if wanted.tag.is_none() =>
                {
                    inbox.close(id, None);
                    pending.values.push((wanted, value));
                    pending.missing -= 1;
                }
                (Some(arrived), _) => self.commit_value(peer_state, arrived)?,
            }
        }
        Ok(())
    }

    fn commit_push(&mut self, peer_state: &mut PeerState, pending: Pending) -> Result<()> {
        let Pending { body, mut ledger, values, .. } = pending;
        if self.take(|taker| taker.take_push(&body, &values, &mut ledger))? != Taken::Committed {
            return Ok(());
        }
        if self.looks_at_commits() && !body.is_empty() {
            self.has_news = self.terms.sends(Side::Here);
            push::each_record(&body, (&self.terms, Side::There), |record, offer| {
                if offer.is_none() {
                    self.echoes.note(&self.store, record);
                }
                Ok(())
            })?;
            for (wanted, value) in &values {
                self.echoes.note(&self.store, wanted.record(value)?);
            }
        }
        self.incoming.ack = Some(ledger.encode_end(Ending::Final));
        self.settle(peer_state, Side::Here, &body, &ledger.report(&self.terms))
    }

    fn commit_value(
        &mut self,
        peer_state: &mut PeerState,
        Arrived { id, wanted, value }: Arrived,
    ) -> Result<()> {
        let mut ledger = Box::<Ledger>::default();
        match self.take(|taker| taker.take_value(wanted.clone(), value, &mut ledger))? {
            Taken::Garbled => {
                let wait = Wait::For(self.patience());
                self.incoming.inbox.retry(id, &self.store, &self.terms, wait)?;
            }
            // Its push is acknowledged, so only a sync can tell the peer that it is held back.
            Taken::Committed if ledger.ours.report.held_back > 0 => self.needs_sync = true,
            Taken::Committed => {
                if let Some(tag) = wanted.tag.filter(|_| self.looks_at_commits()) {
                    self.has_news = self.terms.sends(Side::Here);
                    self.echoes.note_tag(split_item(&wanted.item)?.0, tag);
                }
                self.incoming.inbox.close(id, Some(u8::from(ledger.ours.report.received > 0)));
                peer_state.add(&ledger.report(&self.terms));
            }
            Taken::NeedsSync | Taken::Deletes => {}
        }
        Ok(())
    }

    /// Has `write` make a commit, and gives way to a sync if that is what it takes.
    fn take(&mut self, write: impl FnOnce(Taker<'_>) -> Result<Taken>) -> Result<Taken> {
        let taker = Taker {
            store: &self.store,
            terms: &self.terms,
            care: &self.care,
            patience: self.patience(),
        };
        // An acknowledgement stands for all that the peer has sent so far.
        let has_lost = self.losses.has_lost(&self.store, &self.terms.scopes, &self.terms.ours)?;
        let taken = if has_lost { Taken::NeedsSync } else { write(taker)? };
        match taken {
            Taken::NeedsSync => self.needs_sync = true,
            Taken::Deletes => self.await_deletes(),
            Taken::Committed | Taken::Garbled => {}
        }
        Ok(taken)
    }

    fn patience(&self) -> Duration {
        PATIENCE.min(self.keep_alive.interval / 2)
    }
}
