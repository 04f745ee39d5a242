//! A store's clock beside the wall clock.

use super::handle::{Shared, Store};
use crate::error::Result;
use crate::record::clock::Clock;
use crate::record::version::Version;

/// A store's clock and the wall clock, read at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Clocks {
    /// The store's clock: the highest version that it has issued or accepted from a peer.
    pub store: Version,
    /// The wall clock.
    pub wall: Version,
    /// Whether the store's clock is further ahead than a peer with the same wall clock and
    /// [`max_clock_skew`](crate::Options::max_clock_skew) accepts. Such a peer holds back every write.
    pub too_far_ahead: bool,
}

impl Clocks {
    pub(crate) fn read(clock: Clock, shared: &Shared) -> Self {
        let (store, wall) = (clock.latest(), shared.options.wall_clock.now());
        let too_far_ahead = store > wall.saturating_add(shared.options.max_clock_skew);
        Self { store, wall, too_far_ahead }
    }
}

impl Store {
    /// The store's clock as of the latest commit, and the wall clock.
    pub fn clocks(&self) -> Result<Clocks> {
        Ok(Clocks::read(Clock::decode(self.database().snapshot()?.note()), &self.shared))
    }
}
