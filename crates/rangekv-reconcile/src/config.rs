//! One side's settings. Every setter clamps its argument, so any `Config` is a valid one.

use crate::frame::{MAX_LIST_ITEMS, MIN_FRAME_BYTES};
use crate::scope::ItemScope;

/// What a side sends for a range that differs and is small enough not to be split again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Anchor {
    /// The items themselves, as in the paper. Each side ends with what it lacked in
    /// [`take_received`](crate::Reconciler::take_received). The peer must choose this too.
    /// It misses a changed value in a [map](crate#maps).
    #[default]
    Items,
    /// An 8-byte id for each item. No item travels: each side ends with what the peer lacks in
    /// [`take_surplus`](crate::Reconciler::take_surplus), and sends that in its own way. Long lists
    /// that hide few differences travel as a sketch.
    Ids,
    /// Like `Ids`, but once enough ranges match to tell how much differs, it takes the way on that
    /// needs the fewest bytes. Mostly that is one sketch of the other ranges, for which it reads up
    /// to a million ids a frame.
    Sketch,
}

/// One side's settings. The two sides may differ, except where a method says otherwise.
#[derive(Clone)]
pub struct Config {
    pub(crate) branching: u64,
    pub(crate) leaps: bool,
    threshold: Option<u64>,
    pub(crate) frame_bytes: usize,
    pub(crate) anchor: Anchor,
    pub(crate) scope: ItemScope,
    pub(crate) shift_splits: bool,
    pub(crate) fast_hashing: bool,
    pub(crate) key: [u8; 32],
    pub(crate) seed: Option<u64>,
}

impl Config {
    /// The smallest limit on frames: room for one step and the rest of the scope, with the longest
    /// bounds.
    pub const MIN_FRAME_BYTES: usize = MIN_FRAME_BYTES;

    /// The default settings.
    pub fn new() -> Self {
        Self {
            branching: 16,
            leaps: false,
            threshold: None,
            frame_bytes: 1 << 20,
            anchor: Anchor::default(),
            scope: ItemScope::everything(),
            shift_splits: true,
            fast_hashing: false,
            key: [0; 32],
            seed: None,
        }
    }

    /// The paper's `b`: a range is split into at most this many. From 2 to 256; 16 by default.
    #[must_use]
    pub fn branching(mut self, ranges: usize) -> Self {
        self.branching = ranges.clamp(2, 256) as u64;
        self
    }

    /// Whether the answer to the first frame splits as finely as two answers would, which saves a turn.
    #[doc(hidden)]
    #[must_use]
    pub fn leaps(mut self, leaps: bool) -> Self {
        self.leaps = leaps;
        self
    }

    /// The paper's `t`: a range of at most this many items is listed. From 1 to 256; by default
    /// 96, though [`Anchor::Sketch`] then splits a shorter range too where that saves bytes.
    #[must_use]
    pub fn threshold(mut self, items: usize) -> Self {
        self.threshold = Some(items.clamp(1, MAX_LIST_ITEMS) as u64);
        self
    }

    /// The limit on a frame, which also bounds memory; 1 MiB by default. Both sides keep to the
    /// smaller of their limits. Work that does not fit takes further round trips.
    #[must_use]
    pub fn frame_bytes(mut self, bytes: usize) -> Self {
        self.frame_bytes = bytes.clamp(Self::MIN_FRAME_BYTES, 1 << 30);
        self
    }

    /// How the recursion ends.
    #[must_use]
    pub fn anchor(mut self, anchor: Anchor) -> Self {
        self.anchor = anchor;
        self
    }

    /// Covers only the items from `from` up to but excluding `to`. As in the paper, a range with
    /// `to` below `from` wraps around, and one with equal bounds is everything.
    ///
    /// The initiator's range is the one reconciled. An answerer refuses to go outside its own.
    #[must_use]
    pub fn range(mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Self {
        self.scope = ItemScope::between(from.as_ref(), to.as_ref());
        self
    }

    /// Whether split points move at random by up to an eighth of a subrange, so that nobody can
    /// plan which ranges will be compared. On by default.
    #[must_use]
    pub fn shift_splits(mut self, shift: bool) -> Self {
        self.shift_splits = shift;
        self
    }

    /// Whether short fingerprints and ids are salted with XXH3 instead of BLAKE3. That is sound
    /// only where labels and identities are hashes already, and nobody picks them in order to
    /// collide. Off by default; the peer must choose the same.
    #[must_use]
    pub fn fast_hashing(mut self, fast: bool) -> Self {
        self.fast_hashing = fast;
        self
    }

    /// Mixes a secret into the salt, so that onlookers learn nothing of labels. The peer must use
    /// the same one, or every item seems to differ.
    #[must_use]
    pub fn key(mut self, key: [u8; 32]) -> Self {
        self.key = key;
        self
    }

    /// Derives the salt and the shifts from `seed`, so that a test can be replayed. This gives up
    /// the protection that both offer.
    #[must_use]
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = Some(seed);
        self
    }

    /// The threshold in force.
    pub(crate) fn listed_items(&self) -> u64 {
        self.threshold.unwrap_or(96)
    }

    pub(crate) fn has_threshold(&self) -> bool {
        self.threshold.is_some()
    }

    /// So many pieces of half the threshold make up `items`. They can be listed next, even if the
    /// peer has a few more.
    pub(crate) fn usual_pieces(&self, items: u64) -> u64 {
        (2 * items).div_ceil(self.listed_items())
    }
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

/// Leaves out the key.
impl std::fmt::Debug for Config {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Config")
            .field("branching", &self.branching)
            .field("threshold", &self.listed_items())
            .field("frame_bytes", &self.frame_bytes)
            .field("anchor", &self.anchor)
            .finish_non_exhaustive()
    }
}
