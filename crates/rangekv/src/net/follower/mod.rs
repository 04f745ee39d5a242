//! Following a peer in the background.
//!
//! A [`Follower`] is the application's handle. Its thread is `following`: it connects, runs a live
//! session over the link, and connects again. The two share a `board`, from which the application
//! reads the `status` and on which it can `wait`. Followers of one store take `turns` at first syncs.
//! A `probe` finds out whether a link has died.

mod board;
mod following;
mod probe;
mod status;
mod turns;
mod wait;

use std::fmt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use self::board::Board;
use self::following::Following;
pub use self::status::{FollowEvent, FollowState, FollowStatus};
use self::wait::{Awaited, Goal};
use super::peer::Peer;
use super::pump::Wake;
use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::store::Store;
use crate::sync::{Ask, Direction, LiveSession, SyncOptions, checkpoint_to_confirm};

/// Keeps a store and one peer equal, in the background, until it is dropped. It comes from
/// [`Store::follow`], and keeps the store open. Its methods may be called from any thread.
#[must_use = "a follower stops when it is dropped"]
pub struct Follower {
    store: Store,
    direction: Direction,
    board: Arc<Board>,
    wake: Arc<Wake>,
    stop: Cancel,
    thread: Option<JoinHandle<()>>,
}

impl Store {
    /// Reconciles with `peer`, and from then on passes each side's commits to the other as they
    /// happen, whichever thread or process makes them. It returns at once.
    ///
    /// The peer is a [`Remote`](crate::Remote), another open store, or an [`Archive`](crate::Archive), which is
    /// polled every few seconds. The options' scope, direction
    /// and limits hold as in a sync, except that a [mirror](Direction::Mirror) is refused. If the
    /// link fails, the follower connects again for ever, after growing pauses. Only a fault that no
    /// further try would mend stops it, such as a wrong secret or scheme, or a lack of rights.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// use std::time::Duration;
    /// use rangekv::{Store, SyncOptions};
    ///
    /// let (store, peer) = (Store::temporary()?, Store::temporary()?);
    /// let follower = store.follow(&peer, &SyncOptions::new())?;
    /// store.insert("key", "value")?;
    /// follower.wait_synced(Duration::from_secs(60))?; // the peer has it on disk
    /// assert!(peer.contains_key("key")?);
    /// # Ok(()) }
    /// ```
    pub fn follow<'a>(&self, peer: impl Into<Peer<'a>>, options: &SyncOptions) -> Result<Follower> {
        self.check_process()?;
        let (board, wake) = (Arc::<Board>::default(), Arc::<Wake>::default());
        let stop = options.cancel.child();
        let peer = peer.into();
        peer.errand(options).map_or(Ok(()), |errand| errand.check())?;
        let options = peer.addressed(options).cancel(stop.clone());
        let direction = options.overall_direction();
        let following = Following::new(self, peer.into_lasting()?, options, &board, &wake);
        let session = LiveSession::follow(self, &following.options)?;
        let mut notes = board.notes();
        notes.behind_since = Some(Instant::now());
        let status = notes.status();
        notes.tell(FollowEvent::State(status));
        drop(notes);
        let thread = thread::Builder::new().name("rangekv-follow".to_owned());
        let thread = thread.spawn(move || following.run(session));
        let thread = Some(thread.map_err(Error::io("start a thread to follow", self.path()))?);
        Ok(Follower { store: self.clone(), direction, board, wake, stop, thread })
    }
}

impl Follower {
    /// Waits until the peer has on disk all that this store has committed in scope by now, or
    /// records that beat those. The peer is asked each time, and is sent again what it has lost.
    ///
    /// It fails with [`SyncError::HeldBack`](crate::SyncError::HeldBack) for as long as the peer
    /// holds one of them back, and with [`SyncError::NotSynced`](crate::SyncError::NotSynced) after
    /// `timeout`. Following goes on after either. If the follower has stopped, it fails with the
    /// error that stopped it. A pull sends nothing, so there it is refused.
    pub fn wait_synced(&self, timeout: Duration) -> Result<()> {
        self.ask_for_confirmation()?.wait(&self.board, timeout)
    }

    /// [`wait_synced`](Self::wait_synced) as a future for any runtime, with no time-out. It covers
    /// the commits up to this call.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> rangekv::Result<()> {
    /// # let (store, peer) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// let follower = store.follow(&peer, &rangekv::SyncOptions::new())?;
    /// store.insert("key", "value")?;
    /// follower.synced().await?;
    /// # Ok(()) }
    /// ```
    pub fn synced(&self) -> impl Future<Output = Result<()>> + Send + Sync + Unpin + use<> {
        Awaited::new(self.ask_for_confirmation(), &self.board)
    }

    /// Waits until a sync has run to its end, so that this store has what the peer had when the
    /// follower reached it. As in a sync, records may have been held back, and a tree that was left
    /// out is an error. It times out and stops as [`wait_synced`](Self::wait_synced) does.
    pub fn wait_first_sync(&self, timeout: Duration) -> Result<()> {
        self.check_process()?;
        Goal::FirstSync.wait(&self.board, timeout)
    }

    /// [`wait_first_sync`](Self::wait_first_sync) as a future for any runtime, with no time-out.
    pub fn first_sync(&self) -> impl Future<Output = Result<()>> + Send + Sync + Unpin + use<> {
        Awaited::new(self.check_process().map(|()| Goal::FirstSync), &self.board)
    }

    /// Its state, lag, last error and counts.
    pub fn status(&self) -> FollowStatus {
        match self.check_process() {
            Ok(()) => self.board.notes().status(),
            Err(error) => {
                let (state, last_error) = (FollowState::Stopped, Some(Arc::new(error)));
                FollowStatus { state, last_error, ..FollowStatus::default() }
            }
        }
    }

    /// The next event, or `None` if there is none within `timeout` or the follower has stopped.
    /// The latest 256 are kept.
    pub fn next_event(&self, timeout: Duration) -> Option<FollowEvent> {
        self.check_process().ok()?;
        self.board.wait(timeout, |notes| match notes.events.pop_front() {
            None if notes.status.state != FollowState::Stopped => None,
            event => Some(event),
        })?
    }

    /// Ends a pause between tries, as when the network has come back. On a live link it starts a
    /// sync, which offers held-back records again. A link on which nothing comes within a second is
    /// taken for dead, and replaced at once.
    pub fn retry_now(&self) {
        if self.check_process().is_ok() {
            probe::start(&mut self.board.notes(), &self.board, &self.wake);
            self.end_pause();
        }
    }

    fn end_pause(&self) {
        let mut notes = self.board.notes();
        notes.retry = true;
        self.board.announce(notes);
        self.wake.wake_all();
    }

    fn ask_for_confirmation(&self) -> Result<Goal> {
        let checkpoint = checkpoint_to_confirm(&self.store, self.direction)?;
        let mut notes = self.board.notes();
        let ask = Ask::after(notes.wanted, checkpoint);
        notes.wanted = Some(ask);
        drop(notes);
        self.wake.wake_all();
        Ok(Goal::Confirmed(ask))
    }

    /// A child of `fork` has neither the thread, nor a board that is sure to be unlocked.
    fn check_process(&self) -> Result<()> {
        self.store.check_process()
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if self.check_process().is_err() {
            return std::mem::forget(thread);
        }
        self.stop.cancel();
        self.end_pause();
        // A waker or a callback may drop the follower on its own thread.
        if thread.thread().id() != thread::current().id() {
            let _ = thread.join();
            let prober = self.board.notes().prober.take();
            prober.map(JoinHandle::join);
        }
    }
}

impl fmt::Debug for Follower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Follower").field("status", &self.status()).finish_non_exhaustive()
    }
}
