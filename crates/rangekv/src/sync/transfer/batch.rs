//! Changes to the store, gathered in memory and committed together.
//!
//! The writer's turn is taken only for as long as a batch takes to write, and never while waiting
//! for the peer, so the application's own writes go on during a sync.

use std::time::{Duration, Instant};

use crate::record::{RecordRef, Version};
use crate::report::Side;

/// The most memory that a batch takes, and so the most that a killed sync loses.
const BATCH_BYTES: usize = 4 << 20;
/// On a slow link it loses no more than came in this time.
const BATCH_AGE: Duration = Duration::from_secs(1);
/// How long a commit should keep the writer's turn.
const TURN: Duration = Duration::from_millis(15);
/// The first commit is small enough for the costliest records, and shows what any commit costs.
const FIRST_CHANGES: usize = 256;
const FEWEST_CHANGES: usize = 64;

/// One record, with the lengths of its parts in [`Batch::bytes`].
struct Waiting {
    owner: Side,
    tree_bytes: u8,
    key_bytes: u16,
    value_bytes: Option<u32>,
    version: Version,
}

#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    changes: Vec<Waiting>,
    since: Option<Instant>,
    size: BatchSize,
}

impl Batch {
    pub fn is_overdue(&self) -> bool {
        self.since.is_some_and(|since| since.elapsed() >= BATCH_AGE)
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.len() + self.changes.len() * size_of::<Waiting>()
    }

    pub(super) fn is_full_with(&self, value: &[u8]) -> bool {
        !self.has_room_for(value) || self.changes.len() >= self.size.changes
    }

    pub(super) fn has_room_for(&self, value: &[u8]) -> bool {
        self.bytes() + value.len() < BATCH_BYTES
    }

    pub(super) fn add(&mut self, owner: Side, record: RecordRef<'_>) {
        for part in [record.tree, record.key, record.value.unwrap_or_default()] {
            self.bytes.extend_from_slice(part);
        }
        self.changes.push(Waiting {
            owner,
            tree_bytes: record.tree.len() as u8,
            key_bytes: record.key.len() as u16,
            value_bytes: record.value.map(|value| value.len() as u32),
            version: record.version,
        });
        self.since.get_or_insert_with(Instant::now);
    }

    /// In the order in which they were added, each with the side that it is from.
    pub(super) fn records(&self) -> impl Iterator<Item = (Side, RecordRef<'_>)> {
        let mut rest = &self.bytes[..];
        self.changes.iter().map(move |waiting| {
            let mut take = |bytes: usize| rest.split_off(..bytes).unwrap_or_default();
            let (tree, key) = (take(waiting.tree_bytes.into()), take(waiting.key_bytes.into()));
            let value = waiting.value_bytes.map(|bytes| take(bytes as usize));
            (waiting.owner, RecordRef { tree, key, version: waiting.version, value })
        })
    }

    /// Notes how long these changes took to commit.
    pub(super) fn learn(&mut self, took: Duration) {
        self.size.learn(self.changes.len(), took);
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.changes.clear();
        self.since = None;
    }
}

/// How many changes go into one commit, so that a sync holds the application's writes up only briefly.
///
/// A record costs a hundred times more if it lands in a leaf of its own than if it is appended, and
/// disks differ as much. So the size follows the time that the last commit took.
struct BatchSize {
    changes: usize,
    quickest: Duration,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self { changes: FIRST_CHANGES, quickest: Duration::MAX }
    }
}

impl BatchSize {
    /// Learns from a commit of so many `changes`.
    fn learn(&mut self, changes: usize, took: Duration) {
        self.quickest = self.quickest.min(took);
        // On a disk whose every sync is slow, smaller commits would only make for more of them.
        let aim = TURN.max(self.quickest * 2);
        let fitting = changes as f64 * aim.div_duration_f64(took).min(2.0);
        if took > aim || fitting > self.changes as f64 {
            self.changes = (fitting as usize).max(FEWEST_CHANGES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The time of the last of 30 full commits, in microseconds.
    fn settles_at(fixed_us: u64, each_us: u64) -> u64 {
        let (mut size, mut took_us) = (BatchSize::default(), 0);
        for _ in 0..30 {
            took_us = fixed_us + each_us * size.changes as u64;
            size.learn(size.changes, Duration::from_micros(took_us));
        }
        took_us
    }

    #[test]
    fn commits_settle_near_the_aim_unless_the_disk_is_slower_than_that() {
        for each_us in [1, 25] {
            assert!((14_000..=15_000).contains(&settles_at(300, each_us)));
            assert!((195_000..220_000).contains(&settles_at(100_000, each_us)));
        }
    }
}
