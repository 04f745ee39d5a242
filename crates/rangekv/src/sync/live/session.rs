//! The face of a live link: frames in, frames out, and the time.

mod phases;

use std::fmt;
use std::task::Waker;
use std::time::{Duration, Instant};

use rangekv_tree::Snapshot;

use super::keep_alive::KeepAlive;
use super::peer_state::PeerState;
use super::pushes::{Pushes, Synced};
use crate::cancel::Cancel;
use crate::error::{Error, Result, SyncError};
use crate::report::Report;
use crate::store::{Alarm, Checkpoint, Store};
use crate::sync::answer_options::AnswerOptions;
use crate::sync::direction::Direction;
use crate::sync::exchange::check_options;
use crate::sync::farewell;
use crate::sync::options::SyncOptions;
use crate::sync::session::Session;

enum Role {
    Follows(Box<SyncOptions>),
    Answers(Box<AnswerOptions>),
}

enum Phase {
    /// A sync is next. It holds no snapshot yet.
    BeforeSync,
    /// With a commit from before the sync's own.
    Syncing(Box<Session>, Snapshot),
    /// A sync has ended, and the live phase starts when the time is next given.
    Synced(Box<Synced>),
    Live(Box<Pushes>),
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
    /// The time-out of a sync that is carried through this type, and its steps so far.
    sync_timer: Option<(KeepAlive, u64)>,
    alarm: Option<Alarm>,
}

impl LiveSession {
    /// Makes the side that follows. A mirror is refused: a source that was wiped would empty every
    /// mirror at once.
    pub fn follow(store: &Store, options: &SyncOptions) -> Result<Self> {
        if options.is_mirror() {
            let problem = "a mirror cannot follow, as a wiped source would empty it at once";
            return Err(SyncError::Options { problem }.into());
        }
        check_options(store, options)?;
        let options = SyncOptions { follows: true, ..options.clone() };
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
            Phase::Live(pushes) => Some(pushes.poll_at()),
            Phase::Done | Phase::Failed { .. } => None,
            _ => self.sync_timer.as_ref().map(|(timer, _)| timer.give_up_at()),
        }
    }

    /// Wakes `waker` once, when any thread or process makes a commit that the session wants to be
    /// polled for. The first call on a store's handle starts a thread, which looks for the commits
    /// of other processes.
    pub fn wake_on_commit(&mut self, waker: &Waker) -> Result<()> {
        let Phase::Live(pushes) = &self.phase else { return Ok(()) };
        let Some(seen) = pushes.awaited_after() else { return Ok(()) };
        let new = || Alarm::new(&self.store);
        let alarm = self.alarm.take().map_or_else(new, Ok)?;
        self.alarm.insert(alarm).set(Checkpoint(seen), waker)
    }

    /// Whether a sync has ended, and commits are being passed on as they happen.
    pub fn is_live(&self) -> bool {
        matches!(&self.phase, Phase::Live(pushes) if pushes.is_ready())
    }

    /// Whether the link has ended well after one plain sync, because the peer does not follow or
    /// cannot be followed, as one of release 0.1 cannot.
    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// Asks that the peer confirm all that the store has committed by now. Poll the session next.
    pub fn checkpoint(&mut self) -> Result<Checkpoint> {
        let checkpoint = self.store.checkpoint(self.direction())?;
        self.await_confirmation(checkpoint);
        Ok(checkpoint)
    }

    /// Whether the peer has on disk all the records in scope up to `checkpoint`, or ones that beat
    /// them. It fails if the peer holds back a record of this store's, or a tree is left out.
    pub fn is_confirmed(&self, checkpoint: Checkpoint) -> Result<bool> {
        self.peer_state.confirmation().covers(checkpoint)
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
}

impl Store {
    /// All commits so far, for a link that sends them.
    pub(crate) fn checkpoint(&self, direction: Direction) -> Result<Checkpoint> {
        if direction == Direction::Pull {
            let problem = "a pull sends nothing, so the peer has no writes to confirm";
            return Err(SyncError::Options { problem }.into());
        }
        Ok(Checkpoint(self.database().latest_commit()?))
    }
}

/// A carrier may take each sync out and carry it as it would any other.
impl LiveSession {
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
        if let Phase::Live(pushes) = &mut self.phase {
            pushes.needs_sync = true;
        }
    }

    /// Runs the sync that is next, by `carry`.
    pub(crate) fn sync(&mut self, carry: impl FnOnce(&mut Session) -> Result<()>) -> Result<()> {
        self.step(|session| session.with_sync(carry))
    }

    /// Notes that bytes have come, though perhaps no whole frame.
    pub(crate) fn note_heard(&mut self) {
        if let Phase::Live(pushes) = &mut self.phase {
            pushes.keep_alive.heard = true;
        }
    }

    pub(crate) fn await_confirmation(&mut self, checkpoint: Checkpoint) {
        self.peer_state.wanted = self.peer_state.wanted.max(Some(checkpoint.0));
    }

    fn new(store: &Store, role: Role) -> Self {
        let (store, peer_state) = (store.clone(), PeerState::default());
        Self { store, role, phase: Phase::BeforeSync, peer_state, sync_timer: None, alarm: None }
    }

    fn direction(&self) -> Direction {
        match &self.role {
            Role::Follows(options) => options.direction,
            Role::Answers(_) => Direction::Both,
        }
    }

    fn limits(&self) -> (Duration, &Cancel) {
        match &self.role {
            Role::Follows(options) => (options.timeout, &options.cancel),
            Role::Answers(options) => (options.timeout, &options.cancel),
        }
    }
}

impl fmt::Debug for LiveSession {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LiveSession").field("is_live", &self.is_live()).finish_non_exhaustive()
    }
}
