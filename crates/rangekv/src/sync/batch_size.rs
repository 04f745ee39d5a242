//! How many changes go into one commit, so that a sync holds the application's writes up only briefly.
//!
//! A record costs a hundred times more if it lands in a leaf of its own than if it is appended, and
//! disks differ as much. So the size follows the time that the last commit took.

use std::time::Duration;

/// How long a commit should keep the writer's turn.
const TURN: Duration = Duration::from_millis(15);
/// The first commit is small enough for the costliest records, and shows what any commit costs.
const FIRST_CHANGES: usize = 256;
const FEWEST_CHANGES: usize = 64;

pub(super) struct BatchSize {
    pub changes: usize,
    quickest: Duration,
}

impl Default for BatchSize {
    fn default() -> Self {
        Self { changes: FIRST_CHANGES, quickest: Duration::MAX }
    }
}

impl BatchSize {
    /// Learns from a commit of so many `changes`.
    pub fn learn(&mut self, changes: usize, took: Duration) {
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
