//! Records and their versions.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rangekv_tree::{Bytes, Entry};

/// When a record was written, in microseconds since the Unix epoch.
///
/// In a tree with a [merge function](crate::Options::merge) it is not a time: it counts how often
/// the key was written anew after a delete.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u64);

impl Version {
    /// Stands for no time at all, as where there is no horizon.
    pub(crate) const MIN: Self = Self(0);

    /// The version that lies `micros` microseconds after the Unix epoch.
    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    /// Microseconds since the Unix epoch.
    pub const fn as_micros(self) -> u64 {
        self.0
    }

    /// The version just above this one, if there is one.
    pub(crate) fn successor(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }

    pub(crate) fn saturating_add(self, duration: Duration) -> Self {
        let micros = u64::try_from(duration.as_micros()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

/// A time before the Unix epoch becomes version 0.
impl From<SystemTime> for Version {
    fn from(time: SystemTime) -> Self {
        Self(0).saturating_add(time.duration_since(UNIX_EPOCH).unwrap_or_default())
    }
}

/// Prints the number of microseconds.
impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// All that a store knows about one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The key.
    pub key: Bytes,
    /// The version of the write or the delete.
    pub version: Version,
    /// The value, or `None` for a tombstone.
    pub value: Option<Bytes>,
}

/// A record on its way into or out of a store, with the name of its tree.
#[derive(Clone, Copy, Hash)]
pub(crate) struct RecordRef<'a> {
    pub tree: &'a [u8],
    pub key: &'a [u8],
    pub version: Version,
    /// `None` for a tombstone.
    pub value: Option<&'a [u8]>,
}

impl<'a> RecordRef<'a> {
    pub fn entry(self) -> Entry<'a> {
        entry(self.key, self.version, self.value)
    }
}

pub(crate) fn entry<'a>(key: &'a [u8], version: Version, value: Option<&'a [u8]>) -> Entry<'a> {
    let stamp = version.as_micros();
    Entry { key, stamp, value }
}
