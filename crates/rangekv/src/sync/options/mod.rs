//! What to sync and how: the settings of the side that starts.

mod answer;
mod ranges;
mod rejected;

use std::collections::BTreeSet;
use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use rangekv_reconcile::Config;

pub use self::answer::AnswerOptions;
pub use self::ranges::SyncRange;
pub use self::rejected::Rejected;
pub(super) use super::late::Late;
use crate::cancel::Cancel;
use crate::report::{Difference, Progress, Replaced};
use crate::store::replica::{DeleteLimit, Removals, Saver, Scope, Scopes};
use crate::store::{KeyRange, Prefix};
use crate::sync::budget::{Budget, Tally};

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
    /// keys that the peer has no record of go without tombstones. The horizons in scope
    /// become the peer's. Records from the future are still held back.
    ///
    /// A mirror first counts what it would remove, and refuses more than
    /// [`max_delete`](crate::SyncOptions::max_delete). The count is a session of its own, so on a
    /// stream of the caller's the other end must answer again and again until the stream ends.
    Mirror,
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
    pub(crate) on_difference: Option<Callback<Difference>>,
    pub(in crate::sync) on_replace: Option<Saver>,
    direction: Direction,
    pub(in crate::sync) max_delete: DeleteLimit,
    pub(in crate::sync) max_delete_total: Option<u64>,
    /// Where it is `None`, each call or follower counts its own deletes.
    pub(in crate::sync) tally: Option<Tally>,
    pub(in crate::sync) values_only: bool,
    pub(in crate::sync) scope: Scope,
    /// In place of the keys of `scope`.
    pub(in crate::sync) ranges: Option<Vec<SyncRange>>,
    pub(in crate::sync) granted: bool,
    /// The peer's answer to that.
    pub(in crate::sync) grants: Option<Scopes>,
    /// All of the sync, if this is only one of its ranges.
    pub(in crate::sync) part_of: Option<Scopes>,
    /// Whether another session can follow, should the peer turn out to be of an older release.
    pub(crate) can_repeat: bool,
    pub(in crate::sync) evict: bool,
    pub(in crate::sync) atomic: bool,
    pub(in crate::sync) rejected: Rejected,
    pub(crate) metered: bool,
    pub(crate) compress: bool,
    pub(crate) heal: bool,
    /// A hash of where the peer is reached, by which its bookmark is found.
    pub(crate) address: Option<[u8; 8]>,
    /// Whether this is a mirror's dry run that may turn into the mirror.
    pub(in crate::sync) would_pull: bool,
    pub(in crate::sync) late: Late,
    pub(in crate::sync) config: Config,
    pub(in crate::sync) seed: Option<u64>,
    /// The latest protocol to offer, where that is not the usual one.
    pub(in crate::sync) offers: Option<u8>,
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
            max_delete_total: None,
            tally: None,
            values_only: false,
            direction: Direction::default(),
            scope: Scope::default(),
            ranges: None,
            granted: false,
            grants: None,
            part_of: None,
            can_repeat: false,
            evict: false,
            atomic: false,
            rejected: Rejected::default(),
            metered: false,
            compress: true,
            heal: false,
            address: None,
            would_pull: false,
            late: Late::default(),
            config: Config::new(),
            seed: None,
            offers: None,
            retries: 0,
        }
    }

    /// The most live keys that the sync may remove from each tree of this store: by the peer's
    /// tombstones, as a [mirror](Direction::Mirror), or by [`Late::Drop`]. One that would remove more
    /// fails with [`Error::TooManyDeletes`](crate::Error::TooManyDeletes), and removes none. Its
    /// other records may have moved. A diff with a limit fails where the sync would.
    ///
    /// A [follower](crate::Store::follow) counts the deletes of the last hour too, and is
    /// [blocked](crate::FollowState::Blocked) while they are too many.
    ///
    /// Only a mirror has a limit by default: half of the keys in scope, or 100 if that is more, for
    /// each tree and for all together. This or [`max_delete_total`](Self::max_delete_total)
    /// replaces both.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (here, there) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// here.insert("apple", "red")?;
    /// here.reconcile(&there)?;
    /// there.remove("apple")?;
    /// assert!(here.reconcile_with(&there, &rangekv::SyncOptions::new().max_delete(0)).is_err());
    /// assert!(here.contains_key("apple")?);
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn max_delete(mut self, keys: u64) -> Self {
        self.max_delete = DeleteLimit(Some(keys));
        self
    }

    /// Like [`max_delete`](Self::max_delete), for all trees together. Both may be set.
    #[must_use]
    pub fn max_delete_total(mut self, keys: u64) -> Self {
        self.max_delete_total = Some(keys);
        self
    }

    /// Makes one limit on deletes hold for all calls and followers that get these options or a
    /// clone. If their diffs have found too many deletes together, none of their syncs deletes any.
    #[doc(hidden)]
    #[must_use]
    pub fn share_delete_limit(mut self) -> Self {
        self.tally = Some(Tally::of_several_peers());
        self
    }

    /// Makes a diff find only the keys whose live values differ. Versions do not count, and a
    /// tombstone equals no record. A sync refuses it.
    ///
    /// It costs what any diff does: a few bytes travel with each key whose version differs, and its
    /// value is read here.
    #[must_use]
    pub fn values_only(mut self, values_only: bool) -> Self {
        self.values_only = values_only;
        self
    }

    /// Which way records move. A diff ignores this, except as a dry run: with [`Direction::Mirror`]
    /// or a [limit on deletes](Self::max_delete), it fails where the sync would remove too much.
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

    /// Makes each side commit all that it receives, in all trees, at once or not at all. If it holds
    /// any record back, it takes none. A follower's pushes are whole too, and a hand-over evicts
    /// nothing until the peer has committed everything. The two sides commit independently.
    ///
    /// So no reader sees a part of one of the other side's transactions. But each key is still
    /// settled by itself: where two transactions write some of the same keys, the result may be a mix.
    ///
    /// The records wait in a scratch file beside the store, and the writer's turn is taken only to
    /// commit them. A cut sync starts again. To send, it needs a peer of release 0.3 or later.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (here, there) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// there.insert("order", "paid")?;
    /// let report = here.reconcile_with(&there, &rangekv::SyncOptions::new().atomic(true))?;
    /// assert_eq!((report.received, report.held_back), (1, 0));
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn atomic(mut self, atomic: bool) -> Self {
        self.atomic = atomic;
        self
    }

    /// What becomes of this store's records that the peer's [check](crate::ServerOptions::check) refuses.
    #[must_use]
    pub fn rejected(mut self, rejected: Rejected) -> Self {
        self.rejected = rejected;
        self
    }

    /// Covers only these keys, in each tree. Nothing else is sent or accepted. A range that can hold no key is refused.
    #[must_use]
    pub fn range(mut self, range: impl KeyRange) -> Self {
        self.scope.set_keys(&range.span());
        self.ranges = None;
        self
    }

    /// Covers only the keys that start with `prefix`, in place of any other [`range`](Self::range).
    #[must_use]
    pub fn prefix(self, prefix: impl AsRef<[u8]>) -> Self {
        self.range(Prefix(prefix))
    }

    /// Covers these ranges, in place of any one [`range`](Self::range). They share one connection
    /// and their round trips. Where they overlap, records move each way that one of them says.
    ///
    /// With a peer of an older release they run one after another, each on a connection of its own,
    /// and a follower repeats such syncs. That cannot be done on a stream of the caller's.
    ///
    /// ```
    /// use rangekv::{Direction, SyncOptions, SyncRange};
    ///
    /// let options = SyncOptions::new().ranges([
    ///     SyncRange::prefix("ada/"),
    ///     SyncRange::prefix("red/").trees(["teams"]),
    ///     SyncRange::new(..).trees(["settings"]).direction(Direction::Pull),
    /// ]);
    /// ```
    #[must_use]
    pub fn ranges(mut self, ranges: impl IntoIterator<Item = SyncRange>) -> Self {
        self.ranges = Some(ranges.into_iter().collect());
        self
    }

    /// Asks the peer what this client may read and write, and covers just that, as far as the other
    /// options do. Records move both ways where the client may do both. It takes one more round
    /// trip, and a peer of release 0.3 or later.
    ///
    /// A follower picks up each new grant. One that is lost is [reported](crate::Report::lost_grants),
    /// and deletes nothing.
    #[must_use]
    pub fn granted(mut self, granted: bool) -> Self {
        self.granted = granted;
        self
    }

    /// Covers only these trees. The default tree's name is empty.
    #[must_use]
    pub fn trees(mut self, names: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let names = names.into_iter().map(|name| name.as_ref().to_vec());
        self.scope.trees = Some(names.collect::<BTreeSet<_>>());
        self
    }

    /// Spends reads on both sides to send fewer bytes, for links that are slow or paid by the byte,
    /// and compresses harder. That pays when differences are scattered. Dense ones cost the same as without it, and
    /// clustered ones can waste one sketch, typically a kilobyte. The result is the same.
    #[must_use]
    pub fn metered(mut self, metered: bool) -> Self {
        self.metered = metered;
        self
    }

    /// Whether to compress what travels. It is on by default, with a peer of release 0.3 or later
    /// that is not an open store. A [metered](Self::metered) or
    /// [limited](Self::bandwidth_limit) link gets a higher level.
    ///
    /// Turn it off if someone can both put text into records beside secrets and watch the link:
    /// the sizes would let them guess at the secrets.
    #[must_use]
    pub fn compress(mut self, compress: bool) -> Self {
        self.compress = compress;
        self
    }

    /// With an [`Archive`](crate::Archive): first checks all of it, and then mends what is damaged, if this
    /// store is known to have those records. It also takes what can still be read of an archive that it
    /// cannot mend, and accepts one that has gone back to an older state. Other peers ignore it.
    #[must_use]
    pub fn heal(mut self, heal: bool) -> Self {
        self.heal = heal;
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
    pub fn offer_protocol_2(self, offer: bool) -> Self {
        self.offer_protocol(1 + u8::from(offer))
    }

    /// The latest protocol to offer, for tests of each.
    #[doc(hidden)]
    #[must_use]
    pub fn offer_protocol(mut self, protocol: u8) -> Self {
        self.offers = Some(protocol);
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
    /// write to the store. A revert gives it the deletes that it undoes, too.
    #[must_use]
    pub fn on_replace(
        mut self,
        save: impl Fn(&[Replaced]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        self.on_replace = Some(Arc::new(save));
        self
    }

    /// A session's count of its deletes, if they have a limit.
    pub(in crate::sync) fn budget(&self, follows: bool) -> Option<Budget> {
        (self.limits_deletes() || self.overall_direction() == Direction::Mirror).then(|| {
            let limits = Removals::new(self.max_delete).with_total(self.max_delete_total);
            Budget::new(limits, self.tally.clone().unwrap_or_default(), follows)
        })
    }

    pub(in crate::sync) fn limits_deletes(&self) -> bool {
        self.max_delete.0.or(self.max_delete_total).is_some()
    }

    /// For sessions that count their deletes together.
    pub(crate) fn with_tally(&self) -> Self {
        Self { tally: Some(self.tally.clone().unwrap_or_default()), ..self.clone() }
    }
}

impl SyncOptions {
    /// A pull of `scope` that has only the settings of the link from these.
    pub(crate) fn plain_pull(&self, scope: Scope) -> Self {
        let Self { timeout, bandwidth_limit, retries, metered, compress, granted, .. } = *self;
        let (direction, cancel) = (Direction::Pull, self.cancel.clone());
        Self {
            timeout,
            bandwidth_limit,
            retries,
            metered,
            compress,
            granted,
            direction,
            cancel,
            scope,
            ..Self::new()
        }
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
