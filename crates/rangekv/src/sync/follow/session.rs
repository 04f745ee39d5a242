//! The face of a live link: frames in, frames out, and the time.

use std::fmt;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::checks::Checks;
use super::keep_alive::KeepAlive;
use super::live_phase::{LivePhase, Synced};
use super::peer_state::{Ask, PeerState};
use super::push::Care;
use crate::cancel::Cancel;
use crate::error::{Error, Result, SyncError};
use crate::report::{Report, Side, Traffic};
use crate::store::replica::{Alarm, ChangeCursor, LossWatch};
use crate::store::{Checkpoint, Store};
use crate::sync::course::{Carry, Course};
use crate::sync::job::{Call, Sequel};
use crate::sync::options::AnswerOptions;
use crate::sync::options::{Direction, SyncOptions};
use crate::sync::session::Session;
use crate::sync::terms::Unmergeable;
use crate::sync::transfer::Context;
use crate::sync::wire::Closes;
use crate::sync::wire::farewell;

enum Role {
    Follows(Box<SyncOptions>),
    Answers(Box<AnswerOptions>),
}

enum Phase {
    /// A sync is next. It holds no snapshot yet.
    BeforeSync,
    /// With a commit and a watch from before the sync's own commit.
    Syncing(Box<Session>, ChangeCursor, LossWatch),
    /// A sync has ended, and the live phase starts when the time is next given.
    Synced(Box<Synced>),
    Live(Box<LivePhase>),
    Done,
    Failed {
        peer_knows: bool,
    },
}

/// One side of a link that keeps two stores equal, for an application that carries the frames
/// itself, as over a WebSocket. [`Store::follow`] does all this over the library's own links.
///
/// Either side may have a frame to send at any time, so the link must go on reading while it
/// writes. Send every frame that [`poll_frame`](Self::poll_frame) returns, in order. When it
/// returns `None`, call [`wake_on_commit`](Self::wake_on_commit), and wait for that, for
/// [`poll_at`](Self::poll_at), or for a frame to pass to [`handle_frame`](Self::handle_frame). Then
/// poll again. Both calls may block on the store. After an error, send the
/// [`farewell`](Self::farewell), make a new link, and [`restart`](Self::restart).
///
/// ```
/// # fn main() -> rangekv::Result<()> {
/// use rangekv::{AnswerOptions, LiveSession, Store, SyncOptions};
///
/// let (here, there) = (Store::temporary()?, Store::temporary()?);
/// let mut ours = LiveSession::follow(&here, &SyncOptions::new())?;
/// let mut theirs = LiveSession::answer(&there, &AnswerOptions::new());
/// for colour in ["green", "red"] {
///     here.insert("apple", colour)?;
///     let checkpoint = ours.checkpoint()?;
///     while !ours.is_confirmed(checkpoint)? {
///         let now = std::time::Instant::now();
///         while let Some(frame) = ours.poll_frame(now)? {
///             theirs.handle_frame(&frame)?;
///         }
///         while let Some(frame) = theirs.poll_frame(now)? {
///             ours.handle_frame(&frame)?;
///         }
///     }
///     assert_eq!(there.get("apple")?.as_deref(), Some(colour.as_bytes()));
/// }
/// # Ok(()) }
/// ```
pub struct LiveSession {
    store: Store,
    role: Role,
    phase: Phase,
    pub(crate) peer_state: PeerState,
    /// It pings at least this often, however long the peer's time-out is.
    pub(crate) longest_silence: Duration,
    /// The time-out of a sync that is carried through this type, and its steps so far.
    sync_timer: Option<(KeepAlive, u64)>,
    alarm: Option<Alarm>,
}

impl LiveSession {
    /// Makes the side that follows. A mirror is refused: a source that was wiped would empty every
    /// mirror at once.
    pub fn follow(store: &Store, options: &SyncOptions) -> Result<Self> {
        Call::Follow.purpose(store, options)?;
        let mut options = options.with_tally();
        options.can_repeat = true;
        Ok(Self::new(store, Role::Follows(Box::new(options))))
    }

    /// Makes the side that answers. It answers a plain sync or a diff too, and is then done.
    pub fn answer(store: &Store, options: &AnswerOptions) -> Self {
        let options = AnswerOptions { follows: true, ..options.clone() };
        Self::new(store, Role::Answers(Box::new(options)))
    }

    /// The next frame for the peer, of at most [`MAX_FRAME_BYTES`](crate::MAX_FRAME_BYTES), if there
    /// is one. It fails if the peer has been silent for the options' time-out.
    pub fn poll_frame(&mut self, now: Instant) -> Result<Option<Vec<u8>>> {
        let frame = self.step(|session| session.next_frame(now))?;
        self.peer_state.unreported.bytes_sent += frame.as_ref().map_or(0, Vec::len) as u64;
        Ok(frame)
    }

    /// Takes the peer's next frame.
    pub fn handle_frame(&mut self, frame: &[u8]) -> Result<()> {
        self.peer_state.unreported.bytes_received += frame.len() as u64;
        self.step(|session| session.take_frame(frame))
    }

    /// When to call [`poll_frame`](Self::poll_frame) again if nothing else has happened by then.
    /// `None` once the session is done or has failed.
    pub fn poll_at(&self) -> Option<Instant> {
        match &self.phase {
            Phase::Live(live) => Some(live.poll_at()),
            Phase::Done | Phase::Failed { .. } => None,
            _ => self.sync_timer.as_ref().map(|(timer, _)| timer.give_up_at()),
        }
    }

    /// Wakes `waker` once, when any thread or process makes a commit that the session wants to be
    /// polled for. The first call on a store's handle starts a thread, which looks for the commits
    /// of other processes.
    pub fn wake_on_commit(&mut self, waker: &Waker) -> Result<()> {
        let Phase::Live(live) = &self.phase else { return Ok(()) };
        let Some(seen) = live.awaited_after() else { return Ok(()) };
        let new = || Alarm::new(&self.store);
        let alarm = self.alarm.take().map_or_else(new, Ok)?;
        self.alarm.insert(alarm).set(seen, &live.scopes, waker)
    }

    /// Whether a sync has ended, and commits are being passed on as they happen.
    pub fn is_live(&self) -> bool {
        matches!(&self.phase, Phase::Live(live) if live.is_ready())
    }

    /// Whether the link has ended well after one plain sync, because the peer does not follow or
    /// cannot be followed, as one of release 0.1 cannot.
    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// Asks that the peer confirm all that the store has committed by now. Poll the session next.
    /// The peer is asked even if it has confirmed that before, as it may have lost records since.
    pub fn checkpoint(&mut self) -> Result<Checkpoint> {
        let checkpoint = checkpoint_to_confirm(&self.store, self.direction())?;
        self.await_confirmation(Ask::after(self.peer_state.wanted, checkpoint));
        Ok(checkpoint)
    }

    /// Whether the peer has on disk all the records in scope up to `checkpoint`, or ones that beat
    /// them. It fails if the peer holds back a record of this store's, or a tree is left out.
    pub fn is_confirmed(&self, checkpoint: Checkpoint) -> Result<bool> {
        let asked = self.peer_state.wanted.filter(|ask| ask.commit <= checkpoint);
        let number = asked.map_or(0, |ask| ask.number);
        self.peer_state.confirmation().covers(Ask { number, commit: checkpoint })
    }

    /// What has been done since the last call. Each held-back record is in only one report.
    pub fn take_report(&mut self) -> Report {
        std::mem::take(&mut self.peer_state.unreported)
    }

    /// Ends the link because of `error`, whether its own or the carrier's. Returns a last frame
    /// that tells the peer why, unless the peer knows.
    pub fn farewell(&mut self, error: &Error) -> Option<Vec<u8>> {
        if let Phase::Done | Phase::Failed { peer_knows: true } = self.phase {
            return None;
        }
        self.leave(Phase::Failed { peer_knows: true });
        let limited = matches!(&self.role, Role::Answers(options) if options.rights.is_some());
        Some(farewell::encode(error, self.store.scheme(), limited))
    }

    /// Starts again with a sync, for a new link to the same peer.
    pub fn restart(&mut self) {
        self.leave(Phase::BeforeSync);
    }

    pub(crate) fn store(&self) -> &Store {
        &self.store
    }

    pub(crate) fn is_before_sync(&self) -> bool {
        matches!(self.phase, Phase::BeforeSync)
    }

    pub(crate) fn is_follower(&self) -> bool {
        matches!(self.role, Role::Follows(_))
    }

    /// Has the live phase give way to a sync.
    pub(crate) fn ask_for_sync(&mut self) {
        if let Phase::Live(live) = &mut self.phase {
            live.ask_for_sync();
        }
    }

    /// Runs the sync that is next by `carry`, which can then carry it as it would any other.
    pub(crate) fn sync(&mut self, carry: impl FnOnce(&mut Session) -> Result<()>) -> Result<()> {
        self.step(|session| session.with_sync(carry))
    }

    /// In place of a link, runs a plain sync of each range by `carry`, for a peer that takes no more.
    pub(crate) fn sync_apart(&mut self, carry: Carry<'_>) -> Result<Traffic> {
        let Role::Follows(options) = &self.role else { return Err(SyncError::Over.into()) };
        if options.atomic {
            return Err(SyncError::OldPeer {
                feature: "an atomic sync of several ranges",
                release: "0.3",
            }
            .into());
        }
        self.sync_by(|store, options| Course::new(options, true).apart().sync(store, carry))
    }

    /// In place of a link, has `sync` make a plain sync.
    pub(crate) fn sync_by(
        &mut self,
        sync: impl FnOnce(&Store, &SyncOptions) -> Result<Report>,
    ) -> Result<Traffic> {
        let Role::Follows(options) = &self.role else { return Err(SyncError::Over.into()) };
        self.store.check_in_place()?;
        let base = self.store.latest_checkpoint()?;
        self.peer_state.asked_before_sync = self.peer_state.asked();
        let (report, left_out) = match sync(&self.store, options) {
            Err(Error::Sync(SyncError::Merge { tree, name, side, report })) => {
                (*report, Some(Unmergeable { tree, name, side }))
            }
            outcome => (outcome?, None),
        };
        let traffic = Traffic { sent: report.bytes_sent, received: report.bytes_received };
        self.peer_state.left_out = left_out;
        self.peer_state.add_sync(report);
        self.peer_state.syncs += 1;
        self.peer_state.confirm_by_sync(base);
        Ok(traffic)
    }

    /// Notes that bytes have come, though perhaps no whole frame.
    pub(crate) fn note_heard(&mut self) {
        if let Phase::Live(live) = &mut self.phase {
            live.keep_alive.heard = true;
        }
    }

    pub(crate) fn await_confirmation(&mut self, ask: Ask) {
        self.peer_state.wanted = self.peer_state.wanted.max(Some(ask));
    }

    fn new(store: &Store, role: Role) -> Self {
        let (store, peer_state) = (store.clone(), PeerState::default());
        let (phase, longest_silence) = (Phase::BeforeSync, Duration::MAX);
        Self { store, role, phase, peer_state, longest_silence, sync_timer: None, alarm: None }
    }

    fn direction(&self) -> Direction {
        match &self.role {
            Role::Follows(options) => options.overall_direction(),
            Role::Answers(_) => Direction::Both,
        }
    }

    fn limits(&self) -> (Duration, &Cancel) {
        match &self.role {
            Role::Follows(options) => (options.timeout, &options.cancel),
            Role::Answers(options) => (options.timeout, &options.cancel),
        }
    }

    /// Any error ends the link.
    fn step<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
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

    fn next_frame(&mut self, now: Instant) -> Result<Option<Vec<u8>>> {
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
        let Phase::Live(live) = &mut self.phase else { return Ok(None) };
        self.alarm.iter().for_each(|alarm| live.skip_untouched(alarm));
        let frame = live.poll(&mut self.peer_state, now)?;
        if live.is_over() {
            self.leave(Phase::BeforeSync);
        }
        Ok(frame)
    }

    fn take_frame(&mut self, frame: &[u8]) -> Result<()> {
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
            Phase::Live(live) => live.handle(&mut self.peer_state, frame),
            _ => Err(Error::protocol("a frame out of turn")),
        };
        match &self.phase {
            _ if is_farewell => self.leave(Phase::Failed { peer_knows: true }),
            Phase::Live(live) if live.is_over() => self.leave(Phase::BeforeSync),
            _ => {}
        }
        outcome
    }

    /// Makes a call on the sync, which it starts and ends as need be.
    fn with_sync<T: Default>(&mut self, call: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        if self.is_before_sync() {
            self.start_sync()?;
        }
        let Phase::Syncing(session, ..) = &mut self.phase else { return Ok(T::default()) };
        let outcome = match call(session) {
            // The other trees are followed all the same.
            Err(Error::Sync(SyncError::Merge { .. })) => T::default(),
            outcome => outcome?,
        };
        self.end_sync_if_over();
        Ok(outcome)
    }

    fn start_sync(&mut self) -> Result<()> {
        self.store.check_in_place()?;
        let (base, losses) = (self.store.cursor_at_latest()?, LossWatch::start(&self.store)?);
        self.peer_state.asked_before_sync = self.peer_state.asked();
        let session = match &mut self.role {
            Role::Answers(options) => Session::answer(&self.store, options),
            Role::Follows(options) => {
                options.seed = options.seed.map(|seed| seed.wrapping_add(1));
                Session::start(&self.store, options, Call::Follow)?
            }
        };
        self.phase = Phase::Syncing(Box::new(session), base, losses);
        Ok(())
    }

    fn end_sync_if_over(&mut self) {
        let Phase::Syncing(session, base, losses) = &mut self.phase else { return };
        let was_too_short = session.was_too_short();
        let Some(ended) = session.take_ending() else { return };
        let (sequel, Context { terms, ledger, echoes, .. }) = (ended.job.sequel(), *ended.context);
        let (mut report, base, losses) = (ledger.report(&terms), base.clone(), losses.clone());
        if let Role::Follows(options) = &mut self.role {
            // The next sync lists all horizons, for a peer of an older release.
            options.can_repeat &= !was_too_short;
            if options.granted {
                self.peer_state.set_granted(&terms.scopes, std::mem::take(&mut report.lost_grants));
            }
        }
        let dealt_with = report.evicted.saturating_add(report.held_back);
        let is_refused = terms.is_atomic && report.held_back > 0;
        let is_whole = sequel == Sequel::Pushes || is_refused || dealt_with >= terms.ours.records;
        let has_received = report.received > 0;
        let rounds = &mut self.peer_state.needless_rounds;
        *rounds = rounds.saturating_add((ledger.ours.had_bytes > 0).into());
        self.peer_state.left_out = terms.unmergeable().next();
        self.peer_state.withheld = ledger.told_withheld;
        self.peer_state.add_sync(report);
        self.sync_timer = None;
        if terms.follows {
            let synced = Synced {
                terms,
                sequel,
                echoes,
                base,
                losses,
                is_whole,
                has_received,
                was_too_short,
                early: None,
            };
            self.phase = Phase::Synced(Box::new(synced));
        } else {
            self.peer_state.syncs += 1;
            if is_whole && terms.sends(Side::Here) {
                self.peer_state.confirm_by_sync(base.checkpoint());
            }
            self.phase = Phase::Done;
        }
    }

    /// Gives a sync up once it has come no nearer to its end for the time-out.
    fn time_sync(&mut self, now: Instant) -> Result<()> {
        let steps = match &self.phase {
            Phase::Syncing(session, ..) => session.steps(),
            Phase::BeforeSync => 0,
            _ => return Ok(()),
        };
        let fresh = (KeepAlive::new(self.limits().0, now), steps);
        self.sync_timer.take_if(|(_, seen)| *seen != steps);
        Ok(self.sync_timer.get_or_insert(fresh).0.check(now)?)
    }

    // Inlined, its large frame would lie under every poll, and cost each follower a page of stack.
    #[inline(never)]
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
            self.store.await_flush(self.limits().1)?;
        }
        let settled = Some(&synced.base).filter(|_| !synced.has_received);
        let checks = Checks::new(&self.store, settled, &synced.terms, &self.peer_state, now)?;
        let care = match &self.role {
            Role::Follows(options) => Care {
                on_replace: options.on_replace.clone(),
                limits_deletes: options.limits_deletes(),
            },
            Role::Answers(_) => Care::default(),
        };
        let (early, mut keep_alive) = (synced.early.take(), KeepAlive::new(self.limits().0, now));
        keep_alive.interval = keep_alive.interval.min(self.longest_silence);
        let live = LivePhase::new(&self.store, synced, checks, keep_alive, care);
        self.phase = Phase::Live(Box::new(live));
        early.map_or(Ok(()), |frame| self.take_frame(&frame))
    }

    /// Lets go of the phase's snapshots. A sync that is cut short commits what it has received.
    fn leave(&mut self, next: Phase) {
        self.sync_timer = None;
        match std::mem::replace(&mut self.phase, next) {
            Phase::Syncing(mut session, ..) => {
                session.farewell(&SyncError::Over.into());
                self.peer_state.add(&session.records_report());
            }
            Phase::Live(mut live) => {
                if live.shelve().is_err() {
                    tracing::debug!("could not keep the last pieces of a large value");
                }
                self.peer_state.behind_since.get_or_insert(live.keep_alive.heard_at);
            }
            _ => {}
        }
    }
}

/// All commits so far, for a link that sends them.
pub(crate) fn checkpoint_to_confirm(store: &Store, direction: Direction) -> Result<Checkpoint> {
    if direction == Direction::Pull {
        let problem = "a pull sends nothing, so the peer has no writes to confirm";
        return Err(SyncError::Options { problem }.into());
    }
    store.latest_checkpoint()
}

impl fmt::Debug for LiveSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LiveSession").field("is_live", &self.is_live()).finish_non_exhaustive()
    }
}
