//! How a live session goes from a sync to the live phase, and back.

use std::time::Instant;

use super::LiveSession;
use super::Phase;
use super::Role;
use crate::error::{Error, Result, SyncError};
use crate::report::Side;
use crate::sync::farewell;
use crate::sync::frames::Closes;
use crate::sync::live::checks::Checks;
use crate::sync::live::keep_alive::KeepAlive;
use crate::sync::live::pushes::{Pushes, Synced};
use crate::sync::session::Session;

impl LiveSession {
    /// Any error ends the link.
    pub(super) fn step<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let outcome = match self.phase {
            Phase::Failed { .. } => return Err(SyncError::Over.into()),
            Phase::Done => return call(self),
            _ if self.limits().1.is_cancelled() => Err(SyncError::Cancelled.into()),
            _ => call(self),
        };
        if outcome.is_err() && !matches!(self.phase, Phase::Failed { .. }) {
            self.leave(Phase::Failed { peer_knows: false });
        }
        outcome
    }

    pub(super) fn next_frame(&mut self, now: Instant) -> Result<Option<Vec<u8>>> {
        if let Phase::BeforeSync | Phase::Syncing(..) = self.phase {
            self.peer_state.behind_since.get_or_insert(now);
            let mut frame = None;
            if self.is_follower() || !self.is_before_sync() {
                frame = self.with_sync(Session::poll_frame)?;
            }
            self.time_sync(now)?;
            if frame.is_some() {
                return Ok(frame);
            }
        }
        self.go_live(now)?;
        let Phase::Live(pushes) = &mut self.phase else { return Ok(None) };
        let frame = pushes.poll(&mut self.peer_state, now)?;
        if pushes.is_over() {
            self.leave(Phase::BeforeSync);
        }
        Ok(frame)
    }

    pub(super) fn take_frame(&mut self, frame: &[u8]) -> Result<()> {
        let is_farewell = Closes::of(frame, &mut None) == Closes::Failure;
        let outcome = match &mut self.phase {
            Phase::BeforeSync | Phase::Syncing(..) => self.with_sync(|it| it.handle_frame(frame)),
            _ if is_farewell => {
                Err(farewell::decode(&frame[1..], self.store.scheme(), None).into())
            }
            // Only the peer's first frame of the live phase can come before the time is given.
            Phase::Synced(synced) if synced.early.is_none() => {
                synced.early = Some(frame.to_vec());
                Ok(())
            }
            Phase::Live(pushes) => pushes.handle(&mut self.peer_state, frame),
            _ => Err(Error::protocol("a frame out of turn")),
        };
        match &self.phase {
            _ if is_farewell => self.leave(Phase::Failed { peer_knows: true }),
            Phase::Live(pushes) if pushes.is_over() => self.leave(Phase::BeforeSync),
            _ => {}
        }
        outcome
    }

    /// Makes a call on the sync, which it starts and ends as need be.
    pub(super) fn with_sync<T: Default>(
        &mut self,
        call: impl FnOnce(&mut Session) -> Result<T>,
    ) -> Result<T> {
        if self.is_before_sync() {
            self.store.database().check_in_place()?;
            let base = self.store.database().snapshot()?;
            let session = match &mut self.role {
                Role::Answers(options) => Session::answer(&self.store, options),
                Role::Follows(options) => {
                    options.seed = options.seed.map(|seed| seed.wrapping_add(1));
                    Session::reconcile(&self.store, options)?
                }
            };
            self.phase = Phase::Syncing(Box::new(session), base);
        }
        let Phase::Syncing(session, base) = &mut self.phase else { return Ok(T::default()) };
        let outcome = match call(session) {
            // The other trees are followed all the same.
            Err(Error::Sync(SyncError::Merge { .. })) => T::default(),
            outcome => outcome?,
        };
        let Some((terms, echoes)) = session.take_ending() else { return Ok(outcome) };
        let (report, base) = (session.ledger().report(), base.clone());
        let dealt_with = report.evicted.saturating_add(report.held_back);
        let is_whole = !terms.hands_over() || dealt_with >= terms.ours.records;
        let has_received = report.received > 0;
        self.peer_state.left_out = terms.left_out_tree();
        self.peer_state.add_sync(report);
        self.sync_timer = None;
        if terms.follows {
            let synced = Synced { terms, echoes, base, is_whole, has_received, early: None };
            self.phase = Phase::Synced(Box::new(synced));
        } else {
            self.peer_state.syncs += 1;
            if is_whole && terms.sends(Side::Here) {
                self.peer_state.confirmed = Some(base.commit());
            }
            self.phase = Phase::Done;
        }
        Ok(outcome)
    }

    /// Gives a sync up once it has come no nearer to its end for the time-out.
    fn time_sync(&mut self, now: Instant) -> Result<()> {
        let steps = match &self.phase {
            Phase::Syncing(session, _) => session.steps(),
            Phase::BeforeSync => 0,
            _ => return Ok(()),
        };
        let fresh = (KeepAlive::new(self.limits().0, now), steps);
        self.sync_timer.take_if(|(_, seen)| *seen != steps);
        Ok(self.sync_timer.get_or_insert(fresh).0.check(now)?)
    }

    fn go_live(&mut self, now: Instant) -> Result<()> {
        let mut synced = match std::mem::replace(&mut self.phase, Phase::BeforeSync) {
            Phase::Synced(synced) => *synced,
            other => {
                self.phase = other;
                return Ok(());
            }
        };
        // The peer may have sent nothing because of what a deferred commit holds.
        if synced.terms.sends(Side::There) {
            self.store.shared.await_flush(self.limits().1)?;
        }
        let settled = Some(&synced.base).filter(|_| !synced.has_received);
        let checks = Checks::new(&self.store, settled, &synced.terms, &self.peer_state, now)?;
        let on_replace = match &self.role {
            Role::Follows(options) => options.on_replace.clone(),
            Role::Answers(_) => None,
        };
        let (early, keep_alive) = (synced.early.take(), KeepAlive::new(self.limits().0, now));
        let pushes = Pushes::new(&self.store, synced, checks, keep_alive, on_replace);
        self.phase = Phase::Live(Box::new(pushes));
        early.map_or(Ok(()), |frame| self.take_frame(&frame))
    }

    /// Lets go of the phase's snapshots. A sync that is cut short commits what it has received.
    pub(super) fn leave(&mut self, next: Phase) {
        self.sync_timer = None;
        match std::mem::replace(&mut self.phase, next) {
            Phase::Syncing(mut session, _) => {
                session.farewell(&SyncError::Over.into());
                self.peer_state.add(&session.ledger().report());
            }
            Phase::Live(pushes) => {
                self.peer_state.behind_since.get_or_insert(pushes.keep_alive.heard_at);
            }
            _ => {}
        }
    }
}
