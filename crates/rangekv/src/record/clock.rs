//! The hybrid clock that gives writes their versions.
//!
//! Its state lies in the store's note and is committed with the records that it stamped. Only the
//! holder of the writer's turn reads or moves it, so neither a restart nor another process can
//! make it step back, whatever the wall clock does. Only a repair sets it back.

use std::sync::Arc;
use std::time::SystemTime;

use super::version::Version;

/// The source of the time of day.
#[derive(Clone)]
pub(crate) struct WallClock(pub Arc<dyn Fn() -> SystemTime + Send + Sync>);

impl WallClock {
    pub fn now(&self) -> Version {
        Version::from((self.0)())
    }
}

impl Default for WallClock {
    fn default() -> Self {
        Self(Arc::new(SystemTime::now))
    }
}

/// The lasting state of a store's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Clock {
    /// The highest version issued, accepted from a peer, or set as a horizon.
    latest: Version,
    /// The highest version that was stored without moving the clock. While the clock is above
    /// it, a write beats whatever it replaces and need not look.
    ceiling: Version,
}

impl Clock {
    /// How much of the store's note it takes.
    pub const BYTES: usize = 16;

    /// Reads the store's note: two little-endian `u64`s, or nothing in a new store.
    pub fn decode(note: &[u8]) -> Self {
        let (words, _) = note.as_chunks();
        let word = |index: usize| words.get(index).map_or(0, |word| u64::from_le_bytes(*word));
        Self { latest: Version::from_micros(word(0)), ceiling: Version::from_micros(word(1)) }
    }

    pub fn encode(self) -> Vec<u8> {
        [self.latest, self.ceiling].map(|version| version.as_micros().to_le_bytes()).concat()
    }

    /// A clock that starts again at `now`, in a store whose highest version is `highest`.
    pub fn restarted(now: Version, highest: Version) -> Self {
        Self { latest: now, ceiling: highest }
    }

    /// The highest version issued, accepted from a peer, or set as a horizon.
    pub fn latest(self) -> Version {
        self.latest
    }

    /// No record in the store has a higher version.
    pub fn highest(self) -> Version {
        self.latest.max(self.ceiling)
    }

    /// A version above all that the clock has seen, and no earlier than `now`.
    pub fn issue(&mut self, now: Version) -> Version {
        self.latest = self.latest.successor().unwrap_or(self.latest).max(now);
        if self.latest.successor().is_none() {
            // The clock can go no further, so from here on each write must look.
            self.ceiling = self.latest;
        }
        self.latest
    }

    /// Makes every later version higher than `version`.
    pub fn advance_to(&mut self, version: Version) {
        self.latest = self.latest.max(version);
    }

    /// Notes that a record has `version`, without moving the clock.
    pub fn allow_for(&mut self, version: Version) {
        self.ceiling = self.ceiling.max(version);
    }

    /// Whether a version just issued is certain to be above every committed record's.
    pub fn is_above_all(self, issued: Version) -> bool {
        issued > self.ceiling
    }
}
