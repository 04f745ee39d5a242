//! A follower's thread: it connects, carries a live session, and connects again.

use std::cell::Cell;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::board::{Board, WatchedLink};
use super::status::{FollowEvent, FollowState, FollowStatus};
use super::turns::{FirstSyncTurn, TurnTaker};
use crate::archive::{Archive, Errand};
use crate::error::{Error, LinkError, Result, SyncError};
use crate::net::attempts::{Backoff, run_attempts};
use crate::net::peer::{LastingPeer, Reached};
use crate::net::pump::{CANCEL_INTERVAL, LivePeer, Wake};
use crate::report::Traffic;
use crate::store::Store;
use crate::sync::{
    AnswerOptions, Direction, LiveSession, SyncOptions, checkpoint_to_confirm, needs_ranges_apart,
};

/// With a peer that cannot be followed: about how often to sync, and how soon after a commit here.
const REPEAT_INTERVAL: Duration = Duration::from_secs(4);
const REPEAT_GAP: Duration = Duration::from_millis(500);

pub(super) struct Following {
    peer: LastingPeer,
    pub options: SyncOptions,
    board: Arc<Board>,
    wake: Arc<Wake>,
    taker: TurnTaker,
    /// Whether a link has ever led to the peer.
    has_reached: Cell<bool>,
}

impl Following {
    pub fn new(
        store: &Store,
        peer: LastingPeer,
        options: SyncOptions,
        board: &Arc<Board>,
        wake: &Arc<Wake>,
    ) -> Self {
        let (taker, theirs) = (TurnTaker::new(store, board), options.on_progress.clone());
        let (told, noting) = (Arc::clone(board), taker.clone());
        let options = options.on_progress(move |progress| {
            told.notes().note_received(progress.bytes_received);
            noting.note_progress(progress);
            theirs.iter().for_each(|callback| callback(progress));
        });
        let (board, wake) = (Arc::clone(board), Arc::clone(wake));
        Self { peer, options, board, wake, taker, has_reached: Cell::new(false) }
    }

    pub fn run(self, mut session: LiveSession) {
        let _span = tracing::info_span!("follow", path = ?session.store().path()).entered();
        let mut stop = Stop(Arc::clone(&self.board), None);
        let sleep = |pause| {
            // The error may quote a key, so it is left to the application to log.
            tracing::debug!(?pause, "the link failed, and will be made again");
            self.sleep(pause, || false)
        };
        stop.1 = run_attempts(|backoff| self.attempt(&mut session, backoff), sleep).err();
        self.publish(&mut session, None);
    }

    /// Follows until a link fails.
    fn attempt(
        &self,
        session: &mut LiveSession,
        backoff: &mut Backoff,
    ) -> Result<Option<Infallible>> {
        let mut is_apart = false;
        let error = loop {
            let started = Instant::now();
            let outcome = match &self.peer {
                LastingPeer::Archive(archive) => self.poll(session, archive),
                _ if is_apart => self.sync_apart(session),
                _ => self.connect(session, backoff),
            };
            session.restart();
            match outcome {
                Ok(()) => backoff.reset(),
                Err(error) if needs_ranges_apart(&error) && !is_apart => {
                    is_apart = true;
                    continue;
                }
                Err(error) if error.is_from_the_way() && self.has_reached.get() => break error,
                Err(error) if error.stops_a_follower() => return Err(error),
                Err(error) => break error,
            }
            self.await_next_sync(session, started)?;
        };
        let received = self.board.notes().status.received;
        self.publish(session, None);
        let mut notes = self.board.notes();
        let refused = error.refused_deletes();
        // A link that breaks again and again may still get the work done.
        if notes.status.received > received && refused.is_none() {
            backoff.reset();
        }
        notes.status.last_error = Some(Arc::new(error));
        notes.status.refused_deletes = refused.unwrap_or(notes.status.refused_deletes);
        notes.enter(refused.map_or(FollowState::Waiting, |_| FollowState::Blocked));
        self.board.announce(notes);
        Ok(None)
    }

    /// Uses one link until it fails, or has carried the one sync that its peer takes.
    fn connect(&self, session: &mut LiveSession, backoff: &mut Backoff) -> Result<()> {
        let state = self.board.notes().status.state;
        let repeats = matches!(state, FollowState::Live | FollowState::Blocked);
        self.publish(session, (!repeats).then_some(FollowState::Connecting));
        let (turn, options) = (self.await_turn(session)?, &self.options);
        let cancel = options.cancel.child();
        if let LastingPeer::Remote(_) = self.peer {
            let link = WatchedLink { cancel: cancel.clone(), received_bytes: 0, give_up_at: None };
            self.board.notes().link = Some(link);
        }
        let outcome = self.peer.as_peer().reach(&options.clone().cancel(cancel.clone()), |peer| {
            self.has_reached.set(true);
            let mut peer = match peer {
                Reached::Store(store) => {
                    let answer =
                        AnswerOptions::new().compress(false).cancel(options.cancel.clone());
                    let theirs = LiveSession::answer(store, &answer.timeout(options.timeout));
                    LivePeer::Store(Box::new(theirs), Traffic::default())
                }
                Reached::Link(link) => LivePeer::Link(link),
            };
            self.publish(session, (!repeats).then_some(FollowState::Syncing));
            let earlier = self.board.notes().status();
            let outcome = self.carry(session, &mut peer, turn, backoff, &earlier);
            self.count(&earlier, peer.traffic());
            outcome
        });
        let mut notes = self.board.notes();
        notes.link = None;
        if outcome.is_err() && cancel.is_cancelled() && !options.cancel.is_cancelled() {
            notes.retry = true;
            let source = io::Error::new(io::ErrorKind::TimedOut, "it did not answer a probe");
            return Err(LinkError::Io { source }.into());
        }
        outcome
    }

    /// Syncs one range after the other, with a peer that is too old to follow several.
    fn sync_apart(&self, session: &mut LiveSession) -> Result<()> {
        self.take_requests(session);
        let (earlier, mut peer) = (self.board.notes().status(), self.peer.as_peer());
        let traffic = session.sync_apart(&mut |it| peer.carry(it, &self.options))?;
        self.count(&earlier, traffic);
        Ok(())
    }

    /// Syncs once with an archive, which cannot tell when it has changed.
    fn poll(&self, session: &mut LiveSession, archive: &Archive) -> Result<()> {
        let is_poll = self.board.notes().status.state == FollowState::Live;
        self.publish(session, (session.peer_state.syncs == 0).then_some(FollowState::Syncing));
        self.take_requests(session);
        let earlier = self.board.notes().status();
        let traffic = session.sync_by(|store, options| {
            Errand::new(archive, options).following(is_poll).sync(store)
        })?;
        self.count(&earlier, traffic);
        Ok(())
    }

    /// Runs syncs and live phases in turn. `earlier` is the status from before this link.
    fn carry(
        &self,
        session: &mut LiveSession,
        peer: &mut LivePeer<'_, '_>,
        mut turn: Option<FirstSyncTurn>,
        backoff: &mut Backoff,
        earlier: &FollowStatus,
    ) -> Result<()> {
        let mut syncs = session.peer_state.syncs;
        let mut attend = |session: &mut LiveSession, traffic| {
            self.take_requests(session);
            self.count(earlier, traffic);
            let caught_up = std::mem::replace(&mut syncs, session.peer_state.syncs) != syncs;
            if caught_up {
                backoff.reset();
                self.board.notes().status.repeats_syncs = false;
            }
            self.publish(session, caught_up.then_some(FollowState::Live));
        };
        loop {
            let mut notes = self.board.notes();
            (notes.retry, notes.syncing_since) = (false, Some(Instant::now()));
            notes.wanted.into_iter().for_each(|wanted| session.await_confirmation(wanted));
            drop(notes);
            peer.start_sync(session, &self.options)?;
            turn.take();
            if session.is_done() {
                return Ok(());
            }
            peer.stay_live(session, (&self.wake, CANCEL_INTERVAL), &mut attend)?;
        }
    }

    fn await_turn(&self, session: &LiveSession) -> Result<Option<FirstSyncTurn>> {
        if session.peer_state.syncs > 0 || self.options.overall_direction() == Direction::Push {
            return Ok(None);
        }
        loop {
            if let Some(turn) = self.taker.try_take() {
                return Ok(Some(turn));
            }
            self.options.cancel.sleep(CANCEL_INTERVAL / 10)?;
        }
    }

    /// After a plain sync that began at `started`.
    fn await_next_sync(&self, session: &mut LiveSession, started: Instant) -> Result<()> {
        let mut notes = self.board.notes();
        let is_expected = matches!(self.peer, LastingPeer::Archive(_));
        if !std::mem::replace(&mut notes.status.repeats_syncs, true) && !is_expected {
            tracing::warn!("the peer cannot be followed, so plain syncs are repeated");
            notes.tell(FollowEvent::RepeatsSyncs);
        }
        drop(notes);
        session.peer_state.behind_since = Some(started);
        self.publish(session, Some(FollowState::Live));
        self.sleep(REPEAT_INTERVAL.mul_f64(1.0 - fastrand::f64() / 2.0), || {
            let latest = checkpoint_to_confirm(session.store(), self.options.overall_direction());
            let is_new = latest.is_ok_and(|it| matches!(session.is_confirmed(it), Ok(false)));
            let notes = self.board.notes();
            let is_asked =
                notes.wanted.is_some_and(|it| matches!(notes.confirmation.covers(it), Ok(false)));
            (is_new || is_asked) && started.elapsed() >= REPEAT_GAP
        })
    }

    /// Until `pause` is over, `is_due`, or the application asks to retry now.
    fn sleep(&self, pause: Duration, is_due: impl Fn() -> bool) -> Result<()> {
        let started = Instant::now();
        loop {
            let rest = pause.saturating_sub(started.elapsed());
            let slice = rest.min(CANCEL_INTERVAL);
            let retry =
                self.board.wait(slice, |notes| std::mem::take(&mut notes.retry).then_some(()));
            self.options.cancel.check()?;
            if retry.is_some() || rest == slice || is_due() {
                return Ok(());
            }
        }
    }

    fn take_requests(&self, session: &mut LiveSession) {
        let mut notes = self.board.notes();
        if std::mem::take(&mut notes.retry) {
            session.ask_for_sync();
        }
        notes.wanted.into_iter().for_each(|wanted| session.await_confirmation(wanted));
    }

    fn count(&self, earlier: &FollowStatus, link: Traffic) {
        let mut notes = self.board.notes();
        notes.note_received(link.received);
        let status = &mut notes.status;
        status.bytes_sent = earlier.bytes_sent + link.sent;
        status.bytes_received = earlier.bytes_received + link.received;
    }

    /// Puts what the session knows on the board.
    fn publish(&self, session: &mut LiveSession, state: Option<FollowState>) {
        let (report, peer_state) = (session.take_report(), &session.peer_state);
        let (confirmation, mut notes) = (peer_state.confirmation(), self.board.notes());
        let mut is_news = state.is_some() || notes.confirmation != confirmation;
        notes.confirmation = confirmation;
        if peer_state.syncs > 0 {
            notes.behind_since = peer_state.behind_since;
        }
        let status = &mut notes.status;
        status.first_sync_done = peer_state.syncs > 0;
        status.sent = status.sent.saturating_add(report.sent);
        status.received += report.received;
        status.held_back = peer_state.held_back();
        status.unsent = peer_state.unsent;
        let counts = [report.held_back, report.stranded, report.unsent, report.reverted];
        if counts != [0; 4] || !report.future_horizons.is_empty() || !report.lost_grants.is_empty()
        {
            tracing::warn!(
                report.held_back,
                report.stranded,
                report.unsent,
                report.reverted,
                "records need attention"
            );
            notes.tell(FollowEvent::Attention(Box::new(report)));
            is_news = true;
        }
        state.into_iter().for_each(|state| notes.enter(state));
        if is_news {
            self.board.announce(notes);
        }
    }
}

/// Tells the application that the thread has ended, with this error or else by a callback's panic.
struct Stop(Arc<Board>, Option<Error>);

impl Drop for Stop {
    fn drop(&mut self) {
        let panicked = || SyncError::Stopped { reason: "a callback panicked".to_owned() }.into();
        let mut notes = self.0.notes();
        notes.status.last_error = Some(Arc::new(self.1.take().unwrap_or_else(panicked)));
        notes.behind_since.get_or_insert_with(Instant::now);
        notes.enter(FollowState::Stopped);
        self.0.announce(notes);
    }
}
