//! A follower's thread: it connects, carries a live session, and connects again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::board::Board;
use super::status::{FollowEvent, FollowState};
use super::turns::{FirstSyncTurn, TurnTaker};
use crate::error::{Error, Result, SyncError};
use crate::net::{Backoff, CANCEL_INTERVAL, LastingPeer, LiveLink, Traffic, Wake};
use crate::store::Store;
use crate::sync::{Direction, LiveSession, SyncOptions};

/// With a peer that cannot be followed: about how often to sync, and how soon after a commit here.
const REPEAT_INTERVAL: Duration = Duration::from_secs(4);
const REPEAT_GAP: Duration = Duration::from_millis(500);

pub(super) struct Following {
    peer: LastingPeer,
    options: SyncOptions,
    session: LiveSession,
    board: Arc<Board>,
    wake: Arc<Wake>,
    taker: TurnTaker,
    backoff: Backoff,
    /// What has been counted of the present link's.
    traffic: Traffic,
}

impl Following {
    pub fn new(
        store: &Store,
        peer: LastingPeer,
        options: SyncOptions,
        board: &Arc<Board>,
        wake: &Arc<Wake>,
    ) -> Result<Self> {
        let (taker, theirs) = (TurnTaker::new(store, board), options.on_progress.clone());
        let options = options.on_progress(move |progress| {
            taker.note_progress(progress);
            theirs.iter().for_each(|callback| callback(progress));
        });
        Ok(Self {
            session: LiveSession::follow(store, &options)?,
            peer,
            options,
            board: Arc::clone(board),
            wake: Arc::clone(wake),
            taker,
            backoff: Backoff::new(),
            traffic: Traffic::default(),
        })
    }

    pub fn run(mut self) {
        let _span = tracing::info_span!("follow", path = ?self.session.store().path()).entered();
        let mut stop = Stop(Arc::clone(&self.board), None);
        stop.1 = Some(loop {
            let (started, outcome) = (Instant::now(), self.connect());
            self.session.restart();
            let outcome = match outcome {
                Ok(()) => self.await_next_sync(started),
                Err(error) if error.stops_a_follower() => Err(error),
                Err(error) => self.pause(error),
            };
            if let Err(error) = outcome {
                break error;
            }
        });
        self.publish(None);
    }

    /// Uses one link until it fails, or has carried the one sync that its peer takes.
    fn connect(&mut self) -> Result<()> {
        let repeats = self.board.notes().status.state == FollowState::Live;
        self.publish((!repeats).then_some(FollowState::Connecting));
        let mut turn = self.await_turn()?;
        let (peer, options, wake) = (self.peer.clone(), self.options.clone(), self.wake.clone());
        self.traffic = Traffic::default();
        LiveLink::connect(&peer, &options, &wake, |link| {
            self.publish((!repeats).then_some(FollowState::Syncing));
            let outcome = self.carry(link, &mut turn);
            self.count(link.traffic());
            outcome
        })
    }

    fn carry(
        &mut self,
        link: &mut LiveLink<'_, '_>,
        turn: &mut Option<FirstSyncTurn>,
    ) -> Result<()> {
        let mut syncs = self.session.peer_state.syncs;
        loop {
            if self.session.is_before_sync() {
                let mut notes = self.board.notes();
                (notes.retry, notes.syncing_since) = (false, Some(Instant::now()));
                drop(notes);
                link.start_sync(&mut self.session, &self.options)?;
                *turn = None;
            }
            if self.session.is_done() {
                return Ok(());
            }
            let listener = link.listen()?;
            self.take_requests();
            link.send(&mut self.session)?;
            self.count(link.traffic());
            let caught_up = std::mem::replace(&mut syncs, self.session.peer_state.syncs) != syncs;
            if caught_up {
                self.backoff = Backoff::new();
                self.board.notes().status.repeats_syncs = false;
            }
            self.publish(caught_up.then_some(FollowState::Live));
            link.receive(&mut self.session, &listener, CANCEL_INTERVAL)?;
        }
    }

    fn await_turn(&self) -> Result<Option<FirstSyncTurn>> {
        if self.session.peer_state.syncs > 0 || self.options.direction == Direction::Push {
            return Ok(None);
        }
        loop {
            if let Some(turn) = self.taker.try_take() {
                return Ok(Some(turn));
            }
            self.options.cancel.sleep(CANCEL_INTERVAL / 10)?;
        }
    }

    fn pause(&mut self, error: Error) -> Result<()> {
        let received = self.board.notes().status.received;
        self.publish(None);
        let mut notes = self.board.notes();
        // A link that breaks again and again may still get the work done.
        if notes.status.received > received {
            self.backoff = Backoff::new();
        }
        let pause = self.backoff.next_pause();
        // The error may quote a key, so it is left to the application to log.
        tracing::debug!(?pause, "the link failed, and will be made again");
        notes.status.last_error = Some(Arc::new(error));
        notes.enter(FollowState::Waiting);
        self.board.announce(notes);
        self.sleep(pause, |_| false)
    }

    /// After a plain sync that began at `started`.
    fn await_next_sync(&mut self, started: Instant) -> Result<()> {
        let mut notes = self.board.notes();
        if !std::mem::replace(&mut notes.status.repeats_syncs, true) {
            tracing::warn!("the peer cannot be followed, so plain syncs are repeated");
            notes.tell(FollowEvent::RepeatsSyncs);
        }
        drop(notes);
        (self.backoff, self.session.peer_state.behind_since) = (Backoff::new(), Some(started));
        self.publish(Some(FollowState::Live));
        let pause = REPEAT_INTERVAL.mul_f64(1.0 - fastrand::f64() / 2.0);
        self.sleep(pause, |this| {
            let latest = this.session.store().checkpoint(this.options.direction);
            let is_new = latest.is_ok_and(|it| matches!(this.session.is_confirmed(it), Ok(false)));
            is_new && started.elapsed() >= REPEAT_GAP
        })
    }

    /// Until `pause` is over, `is_due`, or the application asks to retry now.
    fn sleep(&self, pause: Duration, is_due: impl Fn(&Self) -> bool) -> Result<()> {
        let started = Instant::now();
        loop {
            let rest = pause.saturating_sub(started.elapsed());
            let slice = rest.min(CANCEL_INTERVAL);
            let retry =
                self.board.wait(slice, |notes| std::mem::take(&mut notes.retry).then_some(()));
            self.options.cancel.check()?;
            if retry.is_some() || rest == slice || is_due(self) {
                return Ok(());
            }
        }
    }

    fn take_requests(&mut self) {
        let mut notes = self.board.notes();
        if std::mem::take(&mut notes.retry) {
            self.session.ask_for_sync();
        }
        notes.wanted.into_iter().for_each(|wanted| self.session.await_confirmation(wanted));
    }

    fn count(&mut self, traffic: Traffic) {
        let (counted, status) = (self.traffic, &mut self.board.notes().status);
        status.bytes_sent += traffic.sent - counted.sent;
        status.bytes_received += traffic.received - counted.received;
        self.traffic = traffic;
    }

    /// Puts what the session knows on the board.
    fn publish(&mut self, state: Option<FollowState>) {
        let (report, peer_state) = (self.session.take_report(), &self.session.peer_state);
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
        if report.held_back > 0 || report.stranded > 0 || !report.future_horizons.is_empty() {
            tracing::warn!(report.held_back, report.stranded, "records need attention");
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
