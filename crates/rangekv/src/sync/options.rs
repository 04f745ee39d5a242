//! What to sync and how: the settings of the side that starts.

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rangekv_reconcile::Config;

use crate::cancel::Cancel;
use crate::report::{Difference, Progress, Replaced};
use crate::store::replica::{DeleteLimit, Saver, Scope};
use crate::store::{KeyRange, Prefix};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) type Callback<T> = Arc<dyn Fn(&T) + Send + Sync>;

/// Which way records move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction {
    /// Both ways, so that the stores end equal.
    #[default]
    Both,
    /// Only from the peer to this store. The peer is not written.
    Pull,
    /// Only from this store to the peer.
    Push,
    /// Makes this store's scope equal to the peer's, which is not written. Local edits lose, and
    /// keys that the peer has no record of go without tombstones. The horizon of a whole tree
    /// becomes the peer's. Records from the future are still held back.
    ///
    /// A mirror first counts what it would remove, and refuses more than
    /// [`max_delete`](crate::SyncOptions::max_delete). The count is a session of its own, so on a
    /// stream of the caller's the other end must answer again and again until the stream ends.
    Mirror,
}

/// What becomes of a *late* record: one older than the receiver's horizon, for a key that the
/// receiver lacks. It may be a deleted record coming back, or a write that was never seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Late {
    /// It is held back and reported.
    #[default]
    Hold,
    /// It gets a new version, and so spreads everywhere.
    Keep,
    /// It is removed from the store that has it. A pull never writes the peer, so it still holds
    /// the peer's late records back.
    Drop,
}

/// The settings of the side that starts a sync or a diff. By default it covers every key of every
/// tree, both ways.
///
/// ```
/// use rangekv::{Direction, SyncOptions};
///
/// let options = SyncOptions::new().direction(Direction::Pull).trees(["users"]).prefix("eu/");
/// ```
#[derive(Clone)]
pub struct SyncOptions {
    pub(crate) timeout: Duration,
    /// In bytes a second.
    pub(crate) bandwidth_limit: Option<u64>,
    pub(crate) retries: u32,
    pub(crate) cancel: Cancel,
    pub(crate) on_progress: Option<Callback<Progress>>,
    pub(super) on_difference: Option<Callback<Difference>>,
    pub(super) on_replace: Option<Saver>,
    pub(crate) direction: Direction,
    pub(super) max_delete: DeleteLimit,
    pub(super) scope: Scope,
    pub(super) evict: bool,
    pub(super) metered: bool,
    pub(super) late: Late,
    pub(super) config: Config,
    pub(super) seed: Option<u64>,
    pub(super) offers_protocol_2: Option<bool>,
}

impl SyncOptions {
    /// The default settings.
    pub fn new() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            bandwidth_limit: None,
            cancel: Cancel::new(),
            on_progress: None,
            on_difference: None,
            on_replace: None,
            max_delete: DeleteLimit::default(),
            direction: Direction::default(),
            scope: Scope::default(),
            evict: false,
            metered: false,
            late: Late::default(),
            config: Config::new(),
            seed: None,
            offers_protocol_2: None,
            retries: 0,
        }
    }

    /// The most live keys that a [mirror](Direction::Mirror) may remove from each tree. By default,
    /// half of those in scope, or 100 if that is more.
    #[must_use]
    pub fn max_delete(mut self, keys: u64) -> Self {
        self.max_delete = DeleteLimit(Some(keys));
        self
    }

    /// Which way records move. A diff ignores this, except that with [`Direction::Mirror`] it is a
    /// dry run: it fails where the mirror would.
    #[must_use]
    pub fn direction(mut self, direction: Direction) -> Self {
        self.direction = direction;
        self
    }

    /// Makes a [push](Direction::Push) hand its records over: this store
    /// [evicts](crate::Tree::evict) each record in scope once the peer has confirmed that it holds
    /// it durably, or a record that beats it. One that is held back, or written meanwhile, stays.
    ///
    /// The cost follows this store's records in scope, however many the peer has. It needs a peer
    /// of release 0.2 or later that is not this very file, and no tree with a merge function.
    #[must_use]
    pub fn evict(mut self, evict: bool) -> Self {
        self.evict = evict;
        self
    }

    /// Covers only these keys, in each tree. Nothing else is sent or accepted, and no horizon is
    /// adopted. A range that can hold no key is refused.
    #[must_use]
    pub fn range(mut self, range: impl KeyRange) -> Self {
        self.scope.set_keys(&range.span());
        self
    }

    /// Covers only the keys that start with `prefix`, in place of any other [`range`](Self::range).
    #[must_use]
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.range(Prefix(prefix))
    }

    /// Covers only these trees. The default tree's name is empty.
    #[must_use]
    pub fn trees(mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_vec());
        self.scope.trees = Some(names.collect::<BTreeSet<_>>());
        self
    }

    /// Spends reads on both sides to send fewer bytes, for links that are slow or paid by the byte.
    /// That pays when differences are scattered. Dense ones cost the same as without it, and
    /// clustered ones can waste one sketch, typically a kilobyte. The result is the same.
    #[must_use]
    pub fn metered(mut self, metered: bool) -> Self {
        self.metered = metered;
        self
    }

    /// What becomes of late records, on both sides.
    #[must_use]
    pub fn late(mut self, late: Late) -> Self {
        self.late = late;
        self
    }

    /// Into how many parts this side splits a range that differs: from 2 to 256, 16 by default.
    /// More parts take fewer round trips and more bytes.
    #[must_use]
    pub fn branching(mut self, ranges: usize) -> Self {
        self.config = self.config.branching(ranges);
        self
    }

    /// Up to how many records this side lists a range instead of splitting it: from 1 to 256. By
    /// default 96, and fewer where that saves a metered sync bytes.
    #[must_use]
    pub fn threshold(mut self, records: usize) -> Self {
        self.config = self.config.threshold(records);
        self
    }

    /// Derives both sides' salts and split points from `seed`, so that a test can be replayed.
    /// Outside tests leave them random: that is what keeps a collision from recurring. A
    /// seeded sync speaks protocol 1 where it can, so that its bytes are the same in every release.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// Whether to offer protocol 2, for tests of both protocols.
    #[doc(hidden)]
    #[must_use]
    pub fn offer_protocol_2(mut self, offer: bool) -> Self {
        self.offers_protocol_2 = Some(offer);
        self
    }

    /// How often to try again after a failure that may pass: a connection that is refused, cut or
    /// timed out, or a busy server or store. The pauses grow, and are partly random. A wrong secret
    /// or scheme is never tried again, and neither is a stream of the caller's. None by default.
    #[must_use]
    pub fn retries(mut self, retries: u32) -> Self {
        self.retries = retries;
        self
    }

    /// How long to wait for a connection, for a silent peer, or for one that makes no progress. One
    /// minute by default.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Keeps the link's traffic to this rate. Zero means no limit.
    #[must_use]
    pub fn bandwidth_limit(mut self, bytes_per_second: u64) -> Self {
        self.bandwidth_limit = (bytes_per_second > 0).then_some(bytes_per_second);
        self
    }

    /// Stops the sync once `cancel` is triggered.
    #[must_use]
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Calls `callback` from time to time while the sync runs.
    #[must_use]
    pub fn on_progress(mut self, callback: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Some(Arc::new(callback));
        self
    }

    /// Makes a diff call `callback` once for each key that differs, however many there are. They
    /// come sorted by tree and key, a very large diff in several sorted runs.
    #[must_use]
    pub fn on_difference(mut self, callback: impl Fn(&Difference) + Send + Sync + 'static) -> Self {
        self.on_difference = Some(Arc::new(callback));
        self
    }

    /// Gives `save` the live records of this store that the sync is about to overwrite or delete,
    /// a few megabytes at a time. The commit that replaces them follows only if it succeeds, so it
    /// should put them on disk. It runs while the sync has the writer's turn, and so must not
    /// write to the store.
    #[must_use]
    pub fn on_replace(
        mut self,
        save: impl Fn(&[Replaced]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.on_replace = Some(Arc::new(save));
        self
    }
}

impl SyncOptions {
    pub(crate) fn scope(&self) -> &Scope {
        &self.scope
    }

    /// A pull of `scope` that has only the settings of the link from these.
    pub(crate) fn plain_pull(&self, scope: Scope) -> Self {
        let Self { timeout, bandwidth_limit, retries, metered, .. } = *self;
        let (direction, cancel) = (Direction::Pull, self.cancel.clone());
        Self { timeout, bandwidth_limit, retries, metered, direction, cancel, scope, ..Self::new() }
    }
}

impl Default for SyncOptions {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SyncOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SyncOptions")
            .field("direction", &self.direction)
            .field("metered", &self.metered)
            .field("late", &self.late)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
