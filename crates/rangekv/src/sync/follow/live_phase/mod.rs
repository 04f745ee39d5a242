//! The live phase: each side pushes what it commits, until one of them asks for a sync.
//!
//! A side has at most one push unacknowledged, and queues nothing: the next is made from the store
//! when the acknowledgement comes. So a slow peer gets larger pushes, and then a sync.
//!
//! `outgoing` makes the pushes, and `incoming` takes the peer's. Large values travel between them.

mod incoming;
mod outgoing;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rangekv_reconcile::Violation;

use self::incoming::Incoming;
use self::outgoing::Outgoing;
use super::checks::Checks;
use super::keep_alive::KeepAlive;
use super::peer_state::PeerState;
use super::push::{self, Care};
use crate::error::{Error, Result};
use crate::report::{Report, Side};
use crate::store::Store;
use crate::store::replica::{Alarm, ChangeCursor, Flow, LossWatch, Scope};
use crate::sync::job::Sequel;
use crate::sync::terms::Terms;
use crate::sync::transfer::Echoes;
use crate::sync::wire::{LiveFrame, Packing, Protocol};

/// How long the commit that was last looked at stays pinned. A busy writer would soon reuse its
/// pages, and an idle link must hold no snapshot.
const PIN_TIME: Duration = Duration::from_millis(500);
/// The pause between runs of a job, which cost each side several commits.
const RERUN_REST: Duration = Duration::from_millis(100);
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
    outgoing: Outgoing,
    incoming: Incoming,
    packing: Option<Box<Packing>>,
    /// How far the streams had got when the time was last given.
    stream_steps: u64,
    /// Whether the peer has pushed since we last did. Its record may have beaten one of ours, and
    /// may not be on its disk yet.
    has_news: bool,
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
            outgoing: Outgoing::default(),
            incoming: Incoming::default(),
            packing: terms.compresses.then(|| Packing::for_live_phase(terms.is_slow)),
            stream_steps: 0,
            has_news: false,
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
        (self.may_push() && self.rest_until.is_none() && !self.outgoing.has_backlog())
            .then_some(&self.base)
    }

    /// Passes over the commits that `alarm` has found to lie out of scope.
    pub fn skip_untouched(&mut self, alarm: &Alarm) {
        if !self.outgoing.has_backlog()
            && let Some(later) = alarm.untouched_until(self.base.checkpoint(), &self.scopes)
        {
            (self.base, self.pinned_until) = (later, None);
        }
    }

    pub fn poll_at(&self) -> Instant {
        let speaks = !self.resync[Side::Here as usize] && self.is_ready();
        let timers = [self.keep_alive.ping_at(), self.checks.due_at].map(|at| speaks.then_some(at));
        let paused_until = if let Pause::Until(until) = self.pause { Some(until) } else { None };
        let others = [
            self.pinned_until.filter(|_| !self.outgoing.has_backlog()),
            self.rest_until,
            paused_until,
            self.incoming.look_at.filter(|_| speaks),
        ];
        timers.into_iter().chain(others).flatten().fold(self.keep_alive.give_up_at(), Instant::min)
    }

    pub fn poll(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        let steps = self.outgoing.outbox.steps + self.incoming.inbox.steps;
        let has_moved = std::mem::replace(&mut self.stream_steps, steps) != steps;
        self.keep_alive.note_streams(self.has_streams(), has_moved, now);
        self.keep_alive.check(now)?;
        if self
            .pinned_until
            .take_if(|until| *until <= now && !self.outgoing.has_backlog())
            .is_some()
        {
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
        Ok(match &mut self.packing {
            Some(packing) => frame.map(|frame| packing.pack(frame)),
            None => frame,
        })
    }

    fn has_streams(&self) -> bool {
        self.outgoing.outbox.len() + self.incoming.inbox.len() > 0
    }

    fn next_frame(&mut self, peer_state: &mut PeerState, now: Instant) -> Result<Option<Vec<u8>>> {
        if !std::mem::replace(&mut self.ready[Side::Here as usize], true) {
            return Ok(Some(LiveFrame::Ready { timeout: self.keep_alive.timeout }.encode()));
        }
        if !self.is_ready() || self.resync[Side::Here as usize] {
            return Ok(None);
        }
        if let Some(reply) =
            self.look_at_claims(peer_state, now)?.or_else(|| self.incoming.next_reply())
        {
            return Ok(Some(reply));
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
            && let Some(pieces) = self.next_pieces(now)?
        {
            return Ok(Some(pieces));
        }
        // The two are known to differ meanwhile.
        if self.has_streams() || self.outgoing.has_backlog() {
            self.checks.put_off(now);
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
        self.looks_at_commits() && self.is_ready() && !self.needs_sync && self.outgoing.has_room()
    }

    pub fn handle(&mut self, peer_state: &mut PeerState, frame: &[u8]) -> Result<()> {
        let unpacked = self.packing.as_mut().map(|it| it.unpack(frame)).transpose()?.flatten();
        let (frame, there) =
            (LiveFrame::decode(unpacked.as_deref().unwrap_or(frame))?, Side::There as usize);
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
            LiveFrame::Asks(_) | LiveFrame::Pieces(_) | LiveFrame::Taken
                if self.terms.protocol < Protocol::Three =>
            {
                return Err(Violation::Malformed("frame").into());
            }
            LiveFrame::Asks(body) => self.handle_asks(peer_state, body)?,
            LiveFrame::Pieces(body) => self.handle_pieces(peer_state, body)?,
            LiveFrame::Taken => self.outgoing.handle_taken()?,
            LiveFrame::Ping => {}
            LiveFrame::Check(digest) => {
                match self.checks.agrees(digest, &self.store, &self.terms, peer_state)? {
                    true => peer_state.withheld = 0,
                    false => self.needs_sync = true,
                }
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
            push::each_record(body, (&self.terms, receiver.other()), |record, _| {
                if !held.contains(&(record.tree, record.key)) {
                    // A later document only merges with the one that is held back.
                    let is_plain = !self.terms.ours.documents.contains(record.tree);
                    let is_ours = || {
                        let ours = self
                            .store
                            .cursor_at_latest()
                            .and_then(|it| it.standing(record.tree, record.key));
                        ours.is_ok_and(|it| {
                            it.is_some_and(|it| *it.label == *self.store.label_of(record))
                        })
                    };
                    peer_state.release(receiver, record, |held| {
                        (is_plain && held.version < record.version)
                            || (receiver == Side::Here && is_ours())
                    });
                }
                Ok(())
            })?;
        }
        peer_state.add(report);
        self.checks.note_held(&self.store, report.held.iter());
        Ok(())
    }
}
