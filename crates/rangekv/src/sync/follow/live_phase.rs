//! The live phase: each side pushes what it commits, until one of them asks for a sync.
//!
//! A side has at most one push unacknowledged, and queues nothing: the next is made from the store
//! when the acknowledgement comes. So a slow peer gets larger pushes, and then a sync.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rangekv_reconcile::codec::Input;

use super::checks::Checks;
use super::keep_alive::KeepAlive;
use super::peer_state::PeerState;
use super::push::{self, Care, Taken};
use crate::error::{Error, Result};
use crate::report::{Report, Side};
use crate::store::replica::{Alarm, ChangeCursor, Flow, LossWatch, Scope};
use crate::store::{Checkpoint, Store};
use crate::sync::job::Sequel;
use crate::sync::ledger::{Ending, Ledger};
use crate::sync::terms::Terms;
use crate::sync::transfer::Echoes;
use crate::sync::wire::{LiveFrame, Protocol};

/// How long the commit that was last looked at stays pinned. A busy writer would soon reuse its
/// pages, and an idle link must hold no snapshot.
const PIN_TIME: Duration = Duration::from_millis(500);
/// The pause between the pushes of a writer that never stops, so that many of its commits share
/// one of the peer's.
const REST: Duration = Duration::from_millis(5);
/// A writer never stops if it has committed again before so many acknowledgements in a row.
const BUSY_PUSHES: u32 = 4;
/// The pause between runs of a job, which cost each side several commits.
const RERUN_REST: Duration = Duration::from_millis(100);
/// The longest that a push waits for the writer's turn, during which no ping is sent.
const PATIENCE: Duration = Duration::from_secs(1);
/// Under a limit on deletes, how long a sync that may bring some is put off. A large delete reaches a
/// hub in many commits, and the first of them alone would look harmless.
const DELETE_PAUSE: Duration = Duration::from_secs(1);

/// A sync that has just ended.
pub(super) struct Synced {
    pub terms: Terms,
    pub sequel: Sequel,
    pub echoes: Echoes,
    /// A commit from before it began.
    pub base: ChangeCursor,
    /// From before it began, too.
    pub losses: LossWatch,
    /// Whether the peer has dealt with all of that commit.
    pub is_whole: bool,
    pub has_received: bool,
    /// Whether the peer has yet to be told of horizons, which takes another sync.
    pub was_too_short: bool,
    /// The peer's first frame since, if that has come.
    pub early: Option<Vec<u8>>,
}

/// A push that awaits its acknowledgement.
struct Sent {
    commit: Checkpoint,
    body: Vec<u8>,
    at: Instant,
}

/// Whether the sync that is needed is put off.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pause {
    NotYet,
    /// From when the time is next given.
    Due,
    Until(Instant),
    Over,
}

pub(super) struct LivePhase {
    store: Store,
    terms: Terms,
    /// The trees and keys whose commits concern this side.
    pub scopes: Vec<Scope>,
    sequel: Sequel,
    care: Care,
    losses: LossWatch,
    pub keep_alive: KeepAlive,
    checks: Checks,
    /// The last commit whose changes have been sent, and until when it is pinned.
    base: ChangeCursor,
    pinned_until: Option<Instant>,
    echoes: Echoes,
    base_is_whole: bool,
    /// For each side, whether it has said that it is ready, and whether it has asked for a sync.
    ready: [bool; 2],
    resync: [bool; 2],
    needs_sync: bool,
    pause: Pause,
    /// The number of the last request for a confirmation that a check has gone out for.
    checked: u64,
    sent: Option<Sent>,
    ack: Option<Vec<u8>>,
    /// Whether the peer has pushed since we last did. Its record may have beaten one of ours, and
    /// may not be on its disk yet.
    has_news: bool,
    busy_pushes: u32,
    rest_until: Option<Instant>,
}

impl LivePhase {
    pub fn new(
        store: &Store,
        synced: Synced,
        checks: Checks,
        keep_alive: KeepAlive,
        care: Care,
    ) -> Self {
        let (Synced { terms, sequel, echoes, base, losses, is_whole, was_too_short, .. }, now) =
            (synced, keep_alive.heard_at);
        let concerns = |flow: &Flow| terms.initiator || terms.sends_in(Side::Here, *flow);
        let scopes =
            terms.scopes.map(|flow| if concerns(flow) { flow.as_read() } else { Flow::default() });
        Self {
            store: store.clone(),
            scopes: scopes.ranges().into_iter().map(|(scope, _)| scope).collect(),
            care,
            losses,
            keep_alive,
            checks,
            base,
            pinned_until: Some(now + PIN_TIME),
            echoes,
            base_is_whole: is_whole,
            ready: [false; 2],
            resync: [false; 2],
            needs_sync: was_too_short,
            pause: Pause::NotYet,
            checked: 0,
            sent: None,
            ack: None,
            has_news: false,
            busy_pushes: 0,
            rest_until: (sequel == Sequel::Reruns).then_some(now + RERUN_REST),
            terms,
            sequel,
        }
    }

    pub fn is_ready(&self) -> bool {
        self.ready == [true; 2]
    }

    /// Whether the next frame, in either direction, is one of a sync.
    pub fn is_over(&self) -> bool {
        self.resync == [true; 2]
    }

    /// Gives way to a sync at once.
    pub fn ask_for_sync(&mut self) {
        (self.needs_sync, self.pause) = (true, Pause::Over);
    }

    /// The commit after which any other would give this side something to do at once.
    pub fn awaited_after(&self) -> Option<&ChangeCursor> {
        (self.may_push() && self.rest_until.is_none()).then_some(&self.base)
    }

    /// Passes over the commits that `alarm` has found to lie out of scope.
    pub fn skip_untouched(&mut self, alarm: &Alarm) {
        if let Some(later) = alarm.untouched_until(self.base.checkpoint(), &self.scopes) {
            (self.base, self.pinned_until) = (later, None);
        }
    }

    pub fn poll_at(&self) -> Instant {
        let speaks = !self.resync[Side::Here as usize] && self.is_ready();
        let timers = [self.keep_alive.ping_at(), self.checks.due_at].map(|at| speaks.then_some(at));
        let paused_until = if let Pause::Until(until) = self.pause { Some(until) } else { None };
        let others = [self.pinned_until, self.rest_until, paused_until];
        timers.into_iter().chain(others).flatten().fold(self.keep_alive.give_up_at(), Instant::min)
    }

    pub fn poll(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        self.keep_alive.check(now)?;
        if self.pinned_until.take_if(|until| *until <= now).is_some() {
            self.base.unpin();
        }
        self.rest_until.take_if(|until| *until <= now || peer_state.is_awaited());
        let KeepAlive { timeout, interval, .. } = self.keep_alive;
        self.pause = match self.pause {
            // The peer is silent meanwhile, and waits for us.
            Pause::Due => Pause::Until(now + DELETE_PAUSE.min(timeout / 4).min(interval / 2)),
            Pause::Until(until) if until <= now => Pause::Over,
            pause => pause,
        };
        let frame = self.next_frame(peer_state, now)?;
        frame.iter().for_each(|_| self.keep_alive.note_sent(now));
        Ok(frame)
    }

    fn next_frame(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        if !std::mem::replace(&mut self.ready[Side::Here as usize], true) {
            return Ok(Some(LiveFrame::Ready { timeout: self.keep_alive.timeout }.encode()));
        }
        if !self.is_ready() || self.resync[Side::Here as usize] {
            return Ok(None);
        }
        if let Some(ack) = self.ack.take() {
            return Ok(Some(LiveFrame::Ack(&ack).encode()));
        }
        if !self.terms.sends(Side::Here) && !self.needs_sync {
            peer_state.behind_since = None;
        }
        if self.may_push()
            && self.rest_until.is_none()
            && let Some(push) = self.next_push(peer_state, now)?
        {
            return Ok(Some(push));
        }
        if !self.needs_sync
            && let Some(frame) = self.checks.poll(&self.store, &self.terms, peer_state, now)?
        {
            match frame {
                LiveFrame::Resync => self.needs_sync = true,
                check => return Ok(Some(check.encode())),
            }
        }
        if self.needs_sync {
            peer_state.behind_since.get_or_insert(now);
        }
        if self.needs_sync && !matches!(self.pause, Pause::Until(_)) {
            self.resync[Side::Here as usize] = true;
            self.keep_alive.asked_at = Some(now);
            return Ok(Some(LiveFrame::Resync.encode()));
        }
        if self.keep_alive.ping_at() > now {
            return Ok(None);
        }
        // A side that only reads would not notice by itself that its file has been replaced.
        self.store.check_in_place()?;
        Ok(Some(LiveFrame::Ping.encode()))
    }

    /// A follower that sends nothing looks at its commits all the same, to count what stays here.
    fn looks_at_commits(&self) -> bool {
        self.terms.sends(Side::Here) || self.terms.initiator
    }

    fn may_push(&self) -> bool {
        self.looks_at_commits() && self.is_ready() && !self.needs_sync && self.sent.is_none()
    }

    fn next_push(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        let echoes = std::mem::take(&mut self.echoes);
        peer_state.release_evicted(&self.store)?;
        let mut body = Vec::new();
        if !self.base_is_whole || self.store.latest_checkpoint()? != self.base.checkpoint() {
            let latest = self.store.cursor_at_latest()?;
            match push::gather((&self.base, &latest), &self.terms, self.sequel, &echoes)? {
                Some(found) if !self.must_rerun(&found.body, &latest, peer_state)? => {
                    body = found.body;
                    peer_state.set_unsent(peer_state.unsent + found.unsent);
                }
                _ => {
                    self.needs_sync = true;
                    return Ok(None);
                }
            }
            (self.base, self.pinned_until, self.base_is_whole) =
                (latest, Some(now + PIN_TIME), true);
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
        let should_be_equal = !self.has_news && is_two_way && peer_state.held_back() == 0;
        if body.is_empty() && should_be_equal && self.checked < peer_state.asked() {
            self.checked = peer_state.asked();
            return Ok(Some(self.checks.make_one(&self.store, &self.terms)?.encode()));
        }
        let frame = LiveFrame::Push(&body).encode();
        (self.sent, self.has_news) =
            (Some(Sent { commit: self.base.checkpoint(), body, at: now }), false);
        self.keep_alive.asked_at = Some(now);
        peer_state.behind_since.get_or_insert(now);
        Ok(Some(frame))
    }

    fn must_rerun(&self, new: &[u8], latest: &ChangeCursor, state: &PeerState) -> Result<bool> {
        let records = || latest.digest(&self.terms.scopes, |it| self.terms.left_out.contains(it));
        Ok(self.sequel == Sequel::Reruns && (!new.is_empty() || records()?.1 > state.held_back()))
    }

    pub fn handle(&mut self, peer_state: &mut PeerState, frame: &[u8]) -> Result<()> {
        let (frame, there) = (LiveFrame::decode(frame)?, Side::There as usize);
        self.keep_alive.heard = true;
        let in_order = self.ready[there] != matches!(frame, LiveFrame::Ready { .. });
        if !in_order || self.resync[there] {
            return Err(Error::protocol("a frame out of turn"));
        }
        match frame {
            LiveFrame::Ready { timeout } => {
                self.keep_alive.set_peer_timeout(timeout);
                (self.ready[there], self.keep_alive.asked_at) = (true, None);
                peer_state.syncs += 1;
                if self.base_is_whole && self.terms.sends(Side::Here) {
                    peer_state.confirm_by_sync(self.base.checkpoint());
                }
            }
            LiveFrame::Push(body) => self.handle_push(peer_state, body)?,
            LiveFrame::Ack(body) => self.handle_ack(peer_state, body)?,
            LiveFrame::Ping => {}
            LiveFrame::Check(digest) => {
                self.needs_sync |=
                    !self.checks.agrees(digest, &self.store, &self.terms, peer_state)?;
            }
            LiveFrame::Resync => {
                self.resync[there] = true;
                self.await_deletes();
            }
        }
        Ok(())
    }

    /// Gives way to a sync that may bring deletes.
    fn await_deletes(&mut self) {
        let counts = self.care.limits_deletes && self.terms.sends(Side::There);
        if counts && self.pause == Pause::NotYet && !self.resync[Side::Here as usize] {
            self.pause = Pause::Due;
        }
        self.needs_sync = true;
    }

    fn handle_push(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        if !self.terms.sends(Side::There) || self.sequel != Sequel::Pushes || self.ack.is_some() {
            return Err(Error::protocol("a push that was not asked for"));
        }
        // An acknowledgement stands for all that the peer has sent so far.
        self.needs_sync = self.needs_sync
            || self.losses.has_lost(&self.store, &self.terms.scopes, &self.terms.ours)?;
        // The sync that is to come brings these records too.
        if self.needs_sync {
            return Ok(());
        }
        let patience = PATIENCE.min(self.keep_alive.interval / 2);
        let (store, terms) = (&self.store, &self.terms);
        let mut ledger = match push::apply(store, terms, &self.care, patience, body)? {
            Taken::Committed(ledger) => ledger,
            Taken::NeedsSync => {
                self.needs_sync = true;
                return Ok(());
            }
            Taken::Deletes => {
                self.await_deletes();
                return Ok(());
            }
        };
        if self.looks_at_commits() && !body.is_empty() {
            self.has_news = terms.sends(Side::Here);
            push::each_record(body, (terms, Side::There), |record| {
                self.echoes.note(record);
                Ok(())
            })?;
        }
        self.ack = Some(ledger.encode_end(Ending::Final));
        self.settle(peer_state, Side::Here, body, &ledger.report(&self.terms))
    }

    fn handle_ack(&mut self, peer_state: &mut PeerState, body: &[u8]) -> Result<()> {
        let sent =
            self.sent.take().ok_or_else(|| Error::protocol("an acknowledgement of nothing"))?;
        let mut ledger = Ledger::default();
        let ending = ledger.decode_end(Input(body), Protocol::One)?;
        let report = ledger.report(&self.terms);
        if ending != Ending::Final || report.held_back != report.held.len() as u64 {
            return Err(Error::protocol("a malformed acknowledgement"));
        }
        self.settle(peer_state, Side::There, &sent.body, &report)?;
        (peer_state.confirmed, peer_state.behind_since) = (Some(sent.commit), Some(sent.at));
        peer_state.answered = peer_state.asked();
        if !self.resync[Side::Here as usize] {
            self.keep_alive.asked_at = None;
        }
        let has_more = self.store.latest_checkpoint()? != sent.commit;
        self.busy_pushes = if has_more { BUSY_PUSHES.min(self.busy_pushes + 1) } else { 0 };
        if self.busy_pushes == BUSY_PUSHES {
            self.rest_until = Some(sent.at + REST);
        }
        Ok(())
    }

    /// Notes what `receiver` has made of a push.
    fn settle(
        &mut self,
        peer_state: &mut PeerState,
        receiver: Side,
        body: &[u8],
        report: &Report,
    ) -> Result<()> {
        if peer_state.held_back() > 0 {
            let held: BTreeSet<_> = report.held.iter().map(|it| (&*it.tree, &*it.key)).collect();
            push::each_record(body, (&self.terms, receiver.other()), |record| {
                if !held.contains(&(record.tree, record.key)) {
                    peer_state.release(receiver, record);
                }
                Ok(())
            })?;
        }
        peer_state.add(report);
        self.checks.note_held(&self.store, report.held.iter());
        Ok(())
    }
}
