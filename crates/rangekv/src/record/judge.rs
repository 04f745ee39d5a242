//! The one place that judges a record: whether it wins, is late, or is from the future.
//!
//! The order of records is total and depends on nothing but the records, so every replica picks
//! the same winner: the higher version, then a tombstone, then the greater value. Two documents
//! merge instead.

use std::cmp::Ordering;

use rangekv_tree::{Entry, Stored};

use super::policy::{MergeError, MergeFn};
use super::version::Version;

/// A record without its key and value: enough to find the winner, unless both records are live
/// and of one version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Precedence {
    pub version: Version,
    pub live: bool,
}

impl Precedence {
    pub fn of(entry: Entry<'_>) -> Self {
        Self::from((entry.stamp, entry.value.is_some()))
    }

    /// Which of this new record and an old one wins, or `None` if only their values can tell.
    pub fn against(self, old: Self) -> Option<Winner> {
        match (self.version, !self.live).cmp(&(old.version, !old.live)) {
            Ordering::Equal if self.live => None,
            Ordering::Greater => Some(Winner::New),
            _ => Some(Winner::Old),
        }
    }

    /// [`against`](Self::against), for documents. Only a tombstone that is no older than all of the
    /// other record wins by its version.
    fn against_document(self, old: Self) -> Option<Winner> {
        let winner = self.against(old)?;
        let is_tombstone = !if winner == Winner::New { self.live } else { old.live };
        is_tombstone.then_some(winner)
    }
}

/// From an entry's stamp and whether it is live.
impl From<(u64, bool)> for Precedence {
    fn from((stamp, live): (u64, bool)) -> Self {
        Self { version: Version::from_micros(stamp), live }
    }
}

/// What becomes of a key when a new record meets the old one.
#[derive(PartialEq, Eq)]
pub(crate) enum Winner {
    Old,
    New,
    /// A value that is neither of theirs.
    Merged(Version, Vec<u8>),
}

/// The winner of two whole records.
pub(crate) fn winner(
    new: Entry<'_>,
    old: Option<&Stored>,
    merge: Option<&MergeFn>,
) -> Result<Winner, MergeError> {
    let Some(old) = old else { return Ok(Winner::New) };
    winner_of(new, Entry { stamp: old.stamp, value: old.value.as_deref(), ..new }, merge)
}

/// Likewise, where the old one is in no store.
#[inline]
pub(crate) fn winner_of(
    new: Entry<'_>,
    old: Entry<'_>,
    merge: Option<&MergeFn>,
) -> Result<Winner, MergeError> {
    if let Some(winner) = Precedence::of(new).against(Precedence::of(old)) {
        return Ok(winner);
    }
    let (new_value, old_value) = (new.value.unwrap_or_default(), old.value.unwrap_or_default());
    Ok(match merge.map(|merge| merge(new.key, old_value, new_value)).transpose()? {
        None if new_value > old_value => Winner::New,
        None => Winner::Old,
        Some(merged) if merged == old_value => Winner::Old,
        Some(merged) if merged == new_value => Winner::New,
        Some(merged) => Winner::Merged(Version::from_micros(new.stamp), merged),
    })
}

/// Why a record was held back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HoldReason {
    /// Its version is too far ahead of the receiver's wall clock.
    Future,
    /// It is older than the receiver's horizon, and the receiver lacks its key. See
    /// [`Late`](crate::Late).
    Late,
    /// The receiver's [check](crate::ServerOptions::check) has refused it, or it is a document that
    /// cannot be merged. Its [`message`](crate::HeldBack::message) says why.
    Rejected,
}

/// Which of two records of a key a store keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    Winner,
    /// The peer's, however old it is.
    Source,
}

/// The versions that a tree accepts from a peer.
#[derive(Clone, Copy)]
pub(crate) struct Window {
    pub rule: Rule,
    /// For a key that the tree lacks, an older tombstone is ignored.
    pub horizon: Version,
    /// And a live record that is older than this, which is no earlier, is late.
    pub late_before: Version,
    /// The highest version that is not from the future.
    pub latest: Version,
    pub has_documents: bool,
}

impl Window {
    /// The winner of two records, or `None` if only their values can tell.
    pub fn between(self, new: Precedence, old: Precedence) -> Option<Winner> {
        if self.has_documents { new.against_document(old) } else { new.against(old) }
    }

    /// Judges a peer's record against ours. `by_value` is asked only if the values must tell.
    pub fn judge<E>(
        self,
        new: Precedence,
        old: Option<Precedence>,
        by_value: impl FnOnce() -> Result<Winner, E>,
    ) -> Result<Result<Winner, HoldReason>, E> {
        let winner = match old {
            _ if self.rule == Rule::Source => Winner::New,
            None if new.live && new.version < self.late_before => return Ok(Err(HoldReason::Late)),
            None if new.version >= self.horizon => Winner::New,
            None => Winner::Old,
            Some(old) => self.between(new, old).map_or_else(by_value, Ok)?,
        };
        let future = winner != Winner::Old && new.version > self.latest;
        Ok(if future { Err(HoldReason::Future) } else { Ok(winner) })
    }
}
