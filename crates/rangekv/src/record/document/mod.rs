//! A JSON document with the clocks by which it merges.
//!
//! A write to a key that has no document begins a *life*, whose *birth* is that write's clock. Later
//! edits go to the newest life that their store knows of. A document shows the edits of all its lives
//! together. A delete ends every life that was born by then, with all its edits, however late they
//! are. So a delete never leaves a part of a document behind.
//!
//! A document holds only the edits that may still show, in one form. That makes the merge commutative,
//! associative and idempotent to the byte. Its record's version is its highest clock.

mod field;
mod json;
mod stored;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;

use rangekv_tree::{Entry, Stored};

use self::field::{Field, join_sorted};
pub(crate) use self::json::Json;
use super::judge::Winner;
use super::version::Version;

/// The most for a document with its clocks, and the names of its removed fields.
const MAX_STORED_BYTES: usize = 4 << 20;
/// The most text that is parsed. It has room for any document, even if each byte is escaped as six.
const MAX_TEXT_BYTES: usize = 8 * MAX_STORED_BYTES;
/// So many replicas may each have made the document with a field that no later one has written.
const MAX_LIVES: usize = 1024;

const NOT_A_DOCUMENT: &str = "it is not a document";

/// With no life, it is a tombstone or nothing at all.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Document {
    /// The version of the last delete that is known.
    deleted: Option<u64>,
    /// By their births, which ascend and are all later than that.
    lives: Vec<(u64, Field)>,
}

/// How a write treats the fields that it does not name.
#[derive(Clone, Copy)]
pub(crate) enum Edit {
    /// They go.
    Assign,
    /// They stay.
    Patch,
}

impl Document {
    /// Whether a value may be a stored document. Only its tree can tell.
    #[inline]
    pub fn may_be(value: &[u8]) -> bool {
        value.starts_with(&stored::MAGIC)
    }

    /// That of a record of this store's, if any.
    pub fn of(record: Option<&Stored>) -> Result<Self, String> {
        Self::of_entry(record.map(entry_of))
    }

    fn of_entry(record: Option<Entry<'_>>) -> Result<Self, String> {
        match record {
            None => Ok(Self::default()),
            Some(Entry { value: Some(value), .. }) => Self::of_value(value),
            Some(tombstone) => Ok(Self { deleted: Some(tombstone.stamp), lives: Vec::new() }),
        }
    }

    /// That of a key with no record, whose deletes from before the `horizon` have been purged.
    pub fn purged_before(horizon: Version) -> Self {
        Self { deleted: horizon.as_micros().checked_sub(1), lives: Vec::new() }
    }

    pub fn of_value(value: &[u8]) -> Result<Self, String> {
        Self::decode(value, false).ok_or_else(|| NOT_A_DOCUMENT.into())
    }

    /// That of a peer's record. No clock in it is above the record's version, so that the guard
    /// against the future covers them all.
    pub fn of_peer(record: Entry<'_>) -> Result<Self, String> {
        let Some(value) = record.value else {
            return Ok(Self { deleted: Some(record.stamp), lives: Vec::new() });
        };
        let mut document = Self::decode(value, true).ok_or(NOT_A_DOCUMENT)?;
        let mut latest = 0;
        // A delete may end the older lives, and the version must then still be the highest clock.
        for (birth, edits) in document.lives.iter_mut().rev() {
            let mut highest = *birth;
            edits.each_clock(&mut |clock| highest = highest.max(*clock));
            latest = latest.max(edits.entered.unwrap_or_default());
            if highest > latest.min(record.stamp) {
                return Err("a clock in the document is later than its version".into());
            }
        }
        if latest < record.stamp {
            document.revive(record.stamp);
        }
        document.prune();
        Ok(document)
    }

    pub fn is_live(&self) -> bool {
        !self.lives.is_empty()
    }

    pub fn version(&self) -> Version {
        let latest = self.lives.iter().filter_map(|(_, edits)| edits.entered).max();
        Version::from_micros(latest.or(self.deleted).unwrap_or_default())
    }

    /// What it shows, unless it is deleted.
    pub fn into_json(self) -> Option<Json> {
        let mut all = Self::joined(self.lives);
        all.prune(None, None);
        all.into_json()
    }

    /// Makes an edit at `clock`, which is above its version. Gives the bytes to store, unless an
    /// assignment has found nothing to change.
    pub fn edit(
        mut self,
        edit: Edit,
        json: &[u8],
        clock: Version,
    ) -> Result<Option<Vec<u8>>, String> {
        if json.len() > MAX_TEXT_BYTES {
            return Err(format!("it is over the limit of {MAX_STORED_BYTES} bytes"));
        }
        let json = Json::parse(json)?;
        let (Json::Object(_), clock) = (&json, clock.as_micros()) else {
            return Err("it is not a JSON object".into());
        };
        let edits = match edit {
            Edit::Patch => Some(Field::of_patch(&json, clock)),
            Edit::Assign => Field::of_difference(self.clone().into_json().as_ref(), &json, clock),
        };
        let Some(edits) = edits else { return Ok(None) };
        let birth = self.lives.last().map_or(clock, |(birth, _)| *birth);
        self.merge(Self { deleted: None, lives: vec![(birth, edits)] });
        check_stored(self.encode()).map(Some)
    }

    /// What becomes of our record when the peer's `new` one meets it. Our store has seen every record
    /// from before the `horizon`. So if ours has had only one life, an older one from then was ended by a
    /// delete, which has been purged. If it has had more, that one may only have been hidden.
    pub fn winner(
        new: Entry<'_>,
        old: Option<&Stored>,
        horizon: Version,
    ) -> Result<Winner, String> {
        Self::winner_of(new, old.map(entry_of), horizon)
    }

    /// Likewise, where the old one is in no store.
    pub fn winner_of(
        new: Entry<'_>,
        old: Option<Entry<'_>>,
        horizon: Version,
    ) -> Result<Winner, String> {
        let (mut merged, ours) = (Self::of_peer(new)?, Self::of_entry(old)?);
        let oldest = match ours.lives[..] {
            [(birth, _)] => horizon.as_micros().min(birth),
            _ => 0,
        };
        merged.merge(ours);
        let ended = merged.lives.iter().map(|(birth, _)| *birth).rfind(|birth| *birth < oldest);
        if ended.is_some() {
            merged.merge(Self { deleted: ended, lives: Vec::new() });
        }
        if merged.lives.len() > MAX_LIVES {
            return Err(format!("the document was made by more than {MAX_LIVES} replicas at once"));
        }
        let version = merged.version();
        let value = merged.is_live().then(|| check_stored(merged.encode())).transpose()?;
        let record = (version.as_micros(), value.as_deref());
        Ok(if old.is_some_and(|old| record == (old.stamp, old.value)) {
            Winner::Old
        } else if record == (new.stamp, new.value) {
            Winner::New
        } else {
            // A tombstone is always one of the two.
            Winner::Merged(version, value.unwrap_or_default())
        })
    }

    /// Whether a delete of this `version` removes the document that is `stored`.
    pub fn is_ended_by(stored: &[u8], version: Version) -> bool {
        let born = Self::decode(stored, false).and_then(|it| Some(it.lives.last()?.0));
        born.is_some_and(|birth| birth <= version.as_micros())
    }

    /// Gives it a new life with all that it has, so that no delete before `clock` ends it.
    pub fn revive(&mut self, clock: u64) {
        let before = self.lives.last().map(|(birth, _)| (*birth, Field::default()));
        let mut edits = Self::joined(std::mem::take(&mut self.lives));
        edits.entered = Some(clock);
        edits.prune(None, None);
        self.lives = before.into_iter().chain([(clock, edits)]).collect();
    }

    /// Moves the clocks that are above `now` down to just above it. They keep their order, so the
    /// document shows what it did.
    pub fn lower_clocks(&mut self, now: Version) {
        let (now, mut later) = (now.as_micros(), BTreeSet::new());
        self.each_clock(&mut |clock| later.extend(Some(*clock).filter(|clock| *clock > now)));
        let later = Vec::from_iter(later);
        self.each_clock(&mut |clock| {
            if let Ok(rank) = later.binary_search(clock) {
                *clock = now + 1 + rank as u64;
            }
        });
    }

    fn merge(&mut self, other: Self) {
        self.deleted = self.deleted.max(other.deleted);
        join_sorted(&mut self.lives, other.lives);
        self.prune();
    }

    /// A delete takes the older lives first. So an edit that a newer life hides can never show again.
    /// The last two lives stay even if they are empty, so that one alone shows that there was no other.
    fn prune(&mut self) {
        self.lives.retain(|(birth, _)| Some(*birth) > self.deleted);
        let mut newer = Field::default();
        for (index, (_, edits)) in self.lives.iter_mut().enumerate().rev() {
            edits.prune(Some(&newer), None);
            if index > 0 {
                newer.join(edits.clone());
            }
        }
        let kept_from = self.lives.iter().nth_back(1).map(|(birth, _)| *birth);
        self.lives.retain(|(birth, edits)| Some(*birth) >= kept_from || *edits != Field::default());
    }

    fn joined(lives: Vec<(u64, Field)>) -> Field {
        let join = |mut all: Field, edits| {
            all.join(edits);
            all
        };
        lives.into_iter().map(|(_, edits)| edits).reduce(join).unwrap_or_default()
    }

    fn each_clock(&mut self, visit: &mut impl FnMut(&mut u64)) {
        self.deleted.iter_mut().for_each(&mut *visit);
        for (birth, edits) in &mut self.lives {
            visit(birth);
            edits.each_clock(visit);
        }
    }
}

fn entry_of(record: &Stored) -> Entry<'_> {
    Entry { key: &[], stamp: record.stamp, value: record.value.as_deref() }
}

fn check_stored(stored: Vec<u8>) -> Result<Vec<u8>, String> {
    match stored.len() <= MAX_STORED_BYTES {
        true => Ok(stored),
        false => Err(format!(
            "it is over the limit of {MAX_STORED_BYTES} bytes, which counts its clocks and the names \
             of the fields that were removed since it was made"
        )),
    }
}
