//! A store's clock beside the wall clock.

use super::Shared;
use super::handle::Store;
use crate::error::Result;
use crate::record::{Clock, Version};

/// A store's clock and the wall clock, read at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Clocks {
    /// The store's clock: the highest version that it has issued or accepted from a peer.
    pub store: Version,
    /// The wall clock.
    pub wall: Version,
    /// Whether the store's clock is further ahead than a peer with the same wall clock and
    /// [`max_clock_skew`](crate::Options::max_clock_skew) accepts. Such a peer holds back every
    /// write, until that time comes or the clock is [repaired](Store::repair_clock).
    pub too_far_ahead: bool,
}

impl Store {
    /// The store's clock as of the latest commit, and the wall clock.
    pub fn clocks(&self) -> Result<Clocks> {
        Ok(self.shared.clocks(Clock::decode(self.database().snapshot()?.note())))
    }

    /// The wall clock's time.
    pub(crate) fn now(&self) -> Version {
        self.shared.options.wall_clock.now()
    }

    /// The time by the wall clock from which a record of `version` is no longer from the future.
    pub(crate) fn accepts_from(&self, version: Version) -> Version {
        let skew = Version::default().saturating_add(self.shared.options.max_clock_skew);
        Version::from_micros(version.as_micros().saturating_sub(skew.as_micros()))
    }
}

impl Shared {
    pub(super) fn clocks(&self, clock: Clock) -> Clocks {
        let (store, wall) = (clock.latest(), self.options.wall_clock.now());
        Clocks { store, wall, too_far_ahead: self.is_future(store, wall) }
    }

    /// Whether a peer whose wall clock shows `now` would hold back a record of this version.
    pub(super) fn is_future(&self, version: Version, now: Version) -> bool {
        version > self.latest_accepted_at(now)
    }

    /// The highest version that is not held back as being from the future.
    pub(super) fn latest_accepted(&self) -> Version {
        self.latest_accepted_at(self.options.wall_clock.now())
    }

    fn latest_accepted_at(&self, now: Version) -> Version {
        now.saturating_add(self.options.max_clock_skew)
    }

    /// Takes a transaction's version from `clock`, and warns if peers will hold it back.
    pub(super) fn issue(&self, clock: &mut Clock) -> Version {
        let now = self.options.wall_clock.now();
        let version = clock.issue(now);
        if self.is_future(version, now) {
            tracing::warn!(
                path = ?self.database.path(),
                %version,
                %now,
                "the store's clock is ahead, so peers will hold back this write; see Store::repair_clock"
            );
        }
        version
    }
}
