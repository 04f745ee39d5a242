//! This side's pushes, their acknowledgements, and the values that the peer fetches after them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use rangekv_reconcile::codec::Input;

use super::{LivePhase, PIN_TIME};
use crate::error::{Error, Result};
use crate::report::Side;
use crate::store::Checkpoint;
use crate::store::replica::ChangeCursor;
use crate::sync::follow::peer_state::PeerState;
use crate::sync::follow::push::{self, Gathered, MAX_STREAMS, Order};
use crate::sync::follow::window::Window;
use crate::sync::job::Sequel;
use crate::sync::ledger::{Ending, Ledger};
use crate::sync::transfer::Echoes;
use crate::sync::values::{DELTA_BYTES, MAX_LOOKS, Outbox, UNOFFERED_BYTES};
use crate::sync::wire::{LiveFrame, Protocol, STREAMED_BYTES, StreamId};

/// The pause between the pushes of a writer that never stops, so that many of its commits share
/// one of the peer's.
const REST: Duration = Duration::from_millis(5);
/// A writer never stops if it has committed again before so many acknowledgements in a row.
const BUSY_PUSHES: u32 = 4;

/// In a mesh the peer gets most records by another link. So once it has had one, values are offered
/// until it has wanted so many in a row.
const WARY_RECORDS: u64 = 64;
/// After a push of which it wanted nothing, the other link gets this head start.
const HEAD_START: Duration = Duration::from_millis(20);
/// After so many such rounds it gets a longer one for changes that take a sync.
const MESH_ROUNDS: u32 = 2;
const HEAD_START_FOR_SYNC: Duration = Duration::from_millis(500);

/// A push that awaits its acknowledgement.
struct Sent {
    /// `None` for a part that others follow.
    commit: Option<Checkpoint>,
    body: Vec<u8>,
    at: Instant,
}

/// Changes that go in several pushes: up to which commit, and from which item on they are still due.
struct Backlog {
    latest: ChangeCursor,
    echoes: Echoes,
    from: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Outgoing {
    sent: Option<Sent>,
    backlog: Option<Box<Backlog>>,
    pub outbox: Outbox,
    window: Window,
    /// What is confirmed once the streams before an id are closed: a commit, and a request's number.
    unconfirmed: VecDeque<(StreamId, Checkpoint, u64)>,
    /// The peer's empty asks in a row.
    waits: u32,
    busy_pushes: u32,
    wary_records: u64,
    gives_head_start: bool,
    has_put_off_sync: bool,
}

impl Outgoing {
    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    /// Whether a push may go out.
    pub fn has_room(&self) -> bool {
        self.sent.is_none() && self.outbox.len() < MAX_STREAMS
    }

    pub fn handle_taken(&mut self) -> Result<()> {
        self.window
            .note_taken()
            .then_some(())
            .ok_or_else(|| Error::protocol("an acknowledgement of nothing"))
    }

    fn confirm(&mut self, peer_state: &mut PeerState) {
        let first_open = self.outbox.first_open();
        while let Some((_, commit, asked)) =
            self.unconfirmed.pop_front_if(|(end, ..)| *end <= first_open)
        {
            (peer_state.confirmed, peer_state.answered) = (Some(commit), asked);
        }
    }
}

impl LivePhase {
    pub(super) fn next_push(
        &mut self,
        peer_state: &mut PeerState,
        now: Instant,
    ) -> Result<Option<Vec<u8>>> {
        let held_back = peer_state.held_back();
        peer_state.release_evicted(&self.store)?;
        if self.terms.is_atomic && peer_state.held_back() < held_back {
            // The rest of the whole that was refused is still to be sent.
            self.needs_sync = true;
            return Ok(None);
        }
        let Some(body) = self.gather(peer_state, now)? else { return Ok(None) };
        if body.is_empty() && (self.outgoing.outbox.len() > 0 || self.outgoing.has_backlog()) {
            return Ok(None);
        }
        // What was handed over is no longer here, so it could not be sent again.
        let must_ask =
            peer_state.is_asked() && self.sequel == Sequel::Pushes && self.terms.sends(Side::Here);
        if body.is_empty() && !must_ask && !(self.has_news && peer_state.is_awaited()) {
            if !self.has_news {
                peer_state.confirmed = Some(self.base.checkpoint());
                peer_state.answered = peer_state.asked();
            }
            peer_state.behind_since = None;
            return Ok(None);
        }
        // Where the two should be equal, a check shows any loss, even to a peer that looks for none.
        let is_two_way = self.terms.scopes.values().all(|flow| flow.reads == flow.writes);
        let should_be_equal =
            !self.has_news && is_two_way && peer_state.held_back() == 0 && !self.has_streams();
        if body.is_empty() && should_be_equal && self.checked < peer_state.asked() {
            self.checked = peer_state.asked();
            return Ok(Some(self.checks.make_one(&self.store, &self.terms)?.encode()));
        }
        let (frame, is_last) = (LiveFrame::Push(&body).encode(), !self.outgoing.has_backlog());
        self.outgoing.sent =
            Some(Sent { commit: is_last.then(|| self.base.checkpoint()), body, at: now });
        self.has_news &= !is_last;
        self.keep_alive.asked_at = Some(now);
        peer_state.behind_since.get_or_insert(now);
        Ok(Some(frame))
    }

    /// The body of the next push, unless that has to wait, or give way to a sync.
    fn gather(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        let mut backlog = match self.outgoing.backlog.take() {
            Some(backlog) => backlog,
            None if self.base_is_whole
                && self.store.latest_checkpoint()? == self.base.checkpoint() =>
            {
                self.echoes = Echoes::default();
                return Ok(Some(Vec::new()));
            }
            None if std::mem::take(&mut self.outgoing.gives_head_start)
                && !peer_state.is_awaited() =>
            {
                self.rest_until = Some(now + HEAD_START);
                return Ok(None);
            }
            None => {
                let (latest, echoes) =
                    (self.store.cursor_at_latest()?, std::mem::take(&mut self.echoes));
                Box::new(Backlog { latest, echoes, from: Vec::new() })
            }
        };
        // A sync would send all that is held back again, and cut the streams off.
        let avoids_sync =
            peer_state.held_back() > 0 || self.has_streams() || !backlog.from.is_empty();
        let order = Order {
            terms: &self.terms,
            sequel: self.sequel,
            echoes: &backlog.echoes,
            outbox: &self.outgoing.outbox,
            from: &backlog.from,
            unoffered_bytes: if self.outgoing.wary_records > 0 {
                UNOFFERED_BYTES
            } else {
                DELTA_BYTES
            },
            is_in_parts: avoids_sync
                && !self.terms.is_atomic
                && self.sequel == Sequel::Pushes
                && self.terms.protocol == Protocol::Three,
        };
        let Gathered { body, offers, rest, unsent } =
            match push::gather((&self.base, &backlog.latest), order)? {
                Some(found) if !self.must_rerun(&found.body, &backlog.latest, peer_state)? => found,
                None if peer_state.needless_rounds >= MESH_ROUNDS
                    && !peer_state.is_awaited()
                    && backlog.from.is_empty()
                    && !std::mem::replace(&mut self.outgoing.has_put_off_sync, true) =>
                {
                    (self.echoes, self.rest_until) =
                        (backlog.echoes, Some(now + HEAD_START_FOR_SYNC));
                    peer_state.behind_since.get_or_insert(now);
                    return Ok(None);
                }
                _ => {
                    self.needs_sync = true;
                    return Ok(None);
                }
            };
        peer_state.set_unsent(peer_state.unsent + unsent);
        offers.into_iter().for_each(|(item, value)| self.outgoing.outbox.open(&item, value, 0));
        if let Some(rest) = rest {
            backlog.from = rest;
            self.outgoing.backlog = Some(backlog);
        } else {
            (self.base, self.pinned_until, self.base_is_whole) =
                (backlog.latest, Some(now + PIN_TIME), true);
        }
        Ok(Some(body))
    }

    fn must_rerun(&self, new: &[u8], latest: &ChangeCursor, state: &PeerState) -> Result<bool> {
        let records = || latest.digest(&self.terms.scopes, |it| self.terms.left_out.contains(it));
        // A push would come without a whole that was refused.
        let is_refused = self.terms.is_atomic && state.held_by(Side::There).next().is_some();
        if is_refused && !new.is_empty() {
            return Ok(true);
        }
        Ok(self.sequel == Sequel::Reruns
            && (!new.is_empty() || (!is_refused && records()?.1 > state.held_back())))
    }

    pub(super) fn next_pieces(&mut self, now: Instant) -> Result<Option<Vec<u8>>> {
        let Outgoing { outbox, window, .. } = &mut self.outgoing;
        let Some(bytes) = window.room(now) else { return Ok(None) };
        let body = outbox.next_pieces(&self.terms.salt, bytes)?;
        Ok(body.inspect(|_| window.note_sent(now)).map(|body| LiveFrame::Pieces(&body).encode()))
    }

    pub(super) fn handle_asks(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        // The peer waits for another link to bring a value, which counts as progress for a time.
        self.outgoing.waits =
            if body.is_empty() { self.outgoing.waits.saturating_add(1) } else { 0 };
        if body.is_empty() {
            self.outgoing.outbox.steps += u64::from(self.outgoing.waits <= MAX_LOOKS);
            return Ok(());
        }
        self.outgoing.outbox.take_asks(body, |_, has_changed| {
            peer_state.unreported.sent =
                peer_state.unreported.sent.saturating_add(u64::from(has_changed == 1));
            Ok(())
        })?;
        self.outgoing.confirm(peer_state);
        Ok(())
    }

    pub(super) fn handle_ack(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        let sent = self
            .outgoing
            .sent
            .take()
            .ok_or_else(|| Error::protocol("an acknowledgement of nothing"))?;
        let mut ledger = Ledger::default();
        let ending = ledger.decode_end(Input(body), Protocol::One)?;
        let report = ledger.report(&self.terms);
        if ending != Ending::Final || report.held_back != report.held.len() as u64 {
            return Err(Error::protocol("a malformed acknowledgement"));
        }
        self.settle(peer_state, Side::There, &sent.body, &report)?;
        self.learn_from(&sent.body, report.sent.saturating_add(report.held_back))?;
        let outgoing = &mut self.outgoing;
        peer_state.needless_rounds =
            peer_state.needless_rounds.saturating_add(outgoing.gives_head_start.into());
        outgoing.outbox.close_shorter(STREAMED_BYTES);
        if let Some(commit) = sent.commit {
            outgoing.unconfirmed.pop_back_if(|(end, ..)| *end == outgoing.outbox.next_id);
            outgoing.unconfirmed.push_back((outgoing.outbox.next_id, commit, peer_state.asked()));
        }
        outgoing.confirm(peer_state);
        if outgoing.outbox.len() == 0 && sent.commit.is_some() {
            peer_state.behind_since = Some(sent.at);
        }
        if !self.resync[Side::Here as usize] {
            self.keep_alive.asked_at = None;
        }
        let has_more =
            sent.commit.is_some() && Some(self.store.latest_checkpoint()?) != sent.commit;
        outgoing.busy_pushes = if has_more { BUSY_PUSHES.min(outgoing.busy_pushes + 1) } else { 0 };
        if outgoing.busy_pushes == BUSY_PUSHES {
            self.rest_until = Some(sent.at + REST);
        }
        Ok(())
    }

    /// Notes whether the peer had records of a push already, when so many were `news` to it.
    fn learn_from(&mut self, body: &[u8], news: u64) -> Result<()> {
        let mut records = 0;
        push::each_record(body, (&self.terms, Side::Here), |_, offer| {
            records += u64::from(offer.is_none_or(|offer| offer.tag.is_none()));
            Ok(())
        })?;
        let Outgoing { wary_records, gives_head_start, .. } = &mut self.outgoing;
        *wary_records =
            if news < records { WARY_RECORDS } else { wary_records.saturating_sub(news) };
        *gives_head_start = self.terms.protocol == Protocol::Three
            && news == 0
            && *wary_records > 0
            && !body.is_empty();
        Ok(())
    }
}
