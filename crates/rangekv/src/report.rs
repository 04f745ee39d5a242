//! What a sync, a diff or a repair tells its caller.
//!
//! Counts are always complete. Lists of records are bounded, so that a report's size does not depend
//! on the stores'.

use std::time::Duration;

use rangekv_tree::{Bytes, Damage};

use crate::record::{HoldReason, Version};

/// The most entries in a list of a report, for each side.
pub(crate) const MAX_LISTED: usize = 10_000;

/// One of the two stores, as seen by whoever holds the report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// This store.
    Here,
    /// The peer.
    There,
}

impl Side {
    pub(crate) fn other(self) -> Self {
        if self == Self::Here { Self::There } else { Self::Here }
    }
}

/// What a sync did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The records that changed the peer, which has committed them durably.
    pub sent: u64,
    /// The records that changed this store.
    pub received: u64,
    /// The records that either side did not apply, and that need someone's attention.
    pub held_back: u64,
    /// Those records: the first 10,000 of each side.
    pub held: Vec<HeldBack>,
    /// The late records that [`Late::Keep`](crate::Late::Keep) gave a new version, on either side.
    pub late_kept: u64,
    /// The late records that [`Late::Drop`](crate::Late::Drop) removed, on either side.
    pub late_dropped: u64,
    /// The live records of this store that the sync overwrote or deleted, or handed over to a peer
    /// that had a record which beats them.
    pub replaced: u64,
    /// The live records that a [mirror](crate::Direction::Mirror) removed because the peer has no
    /// record of their keys. They count as replaced too.
    pub removed: u64,
    /// The records, tombstones included, that a [hand-over](crate::SyncOptions::evict) forgot.
    pub evicted: u64,
    /// This store's records that [`Rejected::Revert`](crate::Rejected::Revert) has undone. The live
    /// ones count as replaced too.
    pub reverted: u64,
    /// The first 10,000 of the rejections that it has acted on.
    pub reverted_records: Vec<HeldBack>,
    /// The records that the receiver of a pull or a push keeps, though the sender lacks them and
    /// has purged past their versions. Most likely they were deleted there.
    pub stranded: u64,
    /// The first 10,000 of those records.
    pub stranded_records: Vec<Stranded>,
    /// This store's writes and deletes that the peer lacks and was not sent, because their ranges
    /// are only pulled.
    pub unsent: u64,
    /// What a sync of all that is [granted](crate::SyncOptions::granted) has found to be granted no
    /// longer. This store keeps its records there.
    pub lost_grants: Vec<LostGrant>,
    /// The damaged packs and manifests of an [archive](crate::Archive) that it now does without, as this
    /// store has sent their records again, or only past states had them.
    pub healed: u64,
    /// The horizons that either side refused to adopt.
    pub future_horizons: Vec<FutureHorizon>,
    /// The bytes that went to the peer.
    pub bytes_sent: u64,
    /// The bytes that came from the peer.
    pub bytes_received: u64,
    /// How often this side waited for the peer's turn.
    pub round_trips: u64,
    /// How long it took.
    pub elapsed: Duration,
}

impl Report {
    /// Only what was done adds up. What was held back or stranded is found again by each attempt.
    pub(crate) fn add_counts(&mut self, other: &Report) {
        for (sum, more) in [
            (&mut self.sent, other.sent),
            (&mut self.received, other.received),
            (&mut self.late_kept, other.late_kept),
            (&mut self.late_dropped, other.late_dropped),
            (&mut self.replaced, other.replaced),
            (&mut self.removed, other.removed),
            (&mut self.evicted, other.evicted),
            (&mut self.reverted, other.reverted),
            (&mut self.healed, other.healed),
            (&mut self.bytes_sent, other.bytes_sent),
            (&mut self.bytes_received, other.bytes_received),
            (&mut self.round_trips, other.round_trips),
        ] {
            *sum = sum.saturating_add(more);
        }
        let room = MAX_LISTED.saturating_sub(self.reverted_records.len());
        self.reverted_records.extend(other.reverted_records.iter().take(room).cloned());
    }
}

impl Report {
    /// Adds what a sync of other keys has found.
    pub(crate) fn add_findings(&mut self, other: Report) {
        self.held_back = self.held_back.saturating_add(other.held_back);
        self.stranded = self.stranded.saturating_add(other.stranded);
        self.unsent += other.unsent;
        self.held
            .extend(other.held.into_iter().take((2 * MAX_LISTED).saturating_sub(self.held.len())));
        self.stranded_records.extend(other.stranded_records);
        self.stranded_records.truncate(MAX_LISTED);
        self.future_horizons.extend(other.future_horizons);
        self.future_horizons.truncate(2 * MAX_LISTED);
    }
}

/// Keys that a client may no longer read, or no longer write.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LostGrant {
    /// The tree's name, or `None` for all trees but those in which the client has other grants.
    pub tree: Option<Bytes>,
    /// The lowest key.
    pub from: Bytes,
    /// The lowest key above them, if there is one.
    pub to: Option<Bytes>,
    /// Whether the right to read is lost.
    pub read: bool,
    /// Whether the right to write is known to be lost.
    pub write: bool,
}

/// Bytes on the wire, with all framing and encryption.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub sent: u64,
    pub received: u64,
}

/// A record that a side received and did not apply.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeldBack {
    /// The tree's name.
    pub tree: Bytes,
    /// The record's key.
    pub key: Bytes,
    /// The record's version.
    pub version: Version,
    /// Why it was not applied.
    pub reason: HoldReason,
    /// The side that did not apply it. The other side has it.
    pub side: Side,
    /// Whether it is late by the purge of a replica that is known to have been full there, and the
    /// same sync with [`Late::Drop`](crate::Late::Drop) would remove it.
    pub can_drop: bool,
    /// Why it was [rejected](HoldReason::Rejected), in up to 512 bytes. It is the peer's text, so escape
    /// it where it is shown.
    pub message: Option<String>,
    /// Whether a check has judged it, and would do so again.
    pub(crate) is_verdict: bool,
}

/// A record that was most likely deleted at the source of a one-way sync, too long ago for the
/// delete to travel. It may also be one that never reached the source.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stranded {
    /// The tree's name.
    pub tree: Bytes,
    /// The record's key.
    pub key: Bytes,
    /// The record's version.
    pub version: Version,
    /// The side that has it.
    pub side: Side,
    /// Whether the source is known to have been full there when it purged. If not, it may well be a
    /// store that never had the record.
    pub is_firm: bool,
}

/// A live record that a sync is about to overwrite or delete, or a delete that it is about to revert.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Replaced {
    /// The tree's name.
    pub tree: Bytes,
    /// The record's key.
    pub key: Bytes,
    /// The record's version.
    pub version: Version,
    /// The record's value.
    pub value: Bytes,
    /// Whether the tree holds documents, so that the value is JSON.
    pub is_document: bool,
    /// Whether it is a write that [`Rejected::Revert`](crate::Rejected::Revert) gives up, and not
    /// one that a later write has beaten.
    pub is_reverted: bool,
    /// Whether it is a delete, with an empty value. Only a reverted record can be.
    pub is_delete: bool,
}

/// A horizon that a side did not adopt, because it is ahead of that side's wall clock.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FutureHorizon {
    /// The tree's name.
    pub tree: Bytes,
    /// The other side's horizon.
    pub horizon: Version,
    /// The side that refused it.
    pub side: Side,
}

/// How two stores differ. A tombstone counts as a record, as it does in a sync.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DiffReport {
    /// The number of keys that are [`DifferenceKind::OnlyHere`].
    pub only_here: u64,
    /// The number of keys that are [`DifferenceKind::OnlyThere`].
    pub only_there: u64,
    /// The number of keys that are [`DifferenceKind::Different`].
    pub different: u64,
    /// The number of keys that are [`DifferenceKind::VersionOnly`].
    pub version_only: u64,
    /// Up to 10,000 of those keys, sorted.
    /// [`SyncOptions::on_difference`](crate::SyncOptions::on_difference) sees them all.
    pub differences: Vec<Difference>,
    /// The bytes that went to the peer.
    pub bytes_sent: u64,
    /// The bytes that came from the peer.
    pub bytes_received: u64,
    /// How often this side waited for the peer's turn.
    pub round_trips: u64,
    /// How long it took.
    pub elapsed: Duration,
}

impl DiffReport {
    /// Adds a diff of other keys.
    pub(crate) fn add(&mut self, other: Self) {
        self.only_here += other.only_here;
        self.only_there += other.only_there;
        self.different += other.different;
        self.version_only += other.version_only;
        self.bytes_sent += other.bytes_sent;
        self.bytes_received += other.bytes_received;
        self.round_trips += other.round_trips;
        self.elapsed = other.elapsed;
        self.differences.extend(other.differences);
        self.differences
            .sort_by(|one, other| (&one.tree, &one.key).cmp(&(&other.tree, &other.key)));
        self.differences.truncate(MAX_LISTED);
    }

    /// The number of keys that differ in any way.
    pub fn total(&self) -> u64 {
        self.only_here + self.only_there + self.different + self.version_only
    }
}

/// A key whose record is not the same in both stores.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Difference {
    /// The tree's name.
    pub tree: Bytes,
    /// The key.
    pub key: Bytes,
    /// How it differs.
    pub kind: DifferenceKind,
    /// The version of this store's record, if it has one.
    pub here: Option<Version>,
    /// The version of the peer's record, if it has one.
    pub there: Option<Version>,
    /// The side whose record wins, or `None` if only the values can tell.
    pub winner: Option<Side>,
}

/// How a key differs between two stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DifferenceKind {
    /// The peer has no record of it, not even a tombstone. With
    /// [`values_only`](crate::SyncOptions::values_only), the peer has no live one.
    OnlyHere,
    /// The same for this store.
    OnlyThere,
    /// It has different values, or is live on one side and deleted on the other.
    Different,
    /// It has the same value, or is deleted on both sides, under different versions.
    VersionOnly,
}

/// How far a sync or a diff has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The differing records that have been dealt with, in both directions.
    pub records: u64,
    /// How many there will be at least. It grows as more differences are found.
    pub records_expected: u64,
    /// The bytes that went to the peer.
    pub bytes_sent: u64,
    /// The bytes that came from the peer.
    pub bytes_received: u64,
    /// How often this side has waited for the peer's turn.
    pub round_trips: u64,
    /// While a busy server keeps this side waiting: its place in the queue, counted from one.
    pub place_in_queue: Option<u64>,
}

/// What a [repair](crate::Store::repair) found, and what became of it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Repairs {
    /// The damage that is undone: these ranges have exactly the records that they had.
    pub repaired: Vec<Damage>,
    /// The ranges that can be read again, but of which nothing proves that all records are back.
    pub lost: Vec<Damage>,
    /// The bytes that went to the peers.
    pub bytes_sent: u64,
    /// The bytes that came from the peers.
    pub bytes_received: u64,
}
