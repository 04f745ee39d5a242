//! Finding what a restore has to do in one tree.
//!
//! That the backup lacks a key means something only if it could have had it. It could not if it has
//! forgotten or lost records there, or its syncs leave the key out. Nor could it in a
//! *hole*: a stretch between two of its keys where this store has a record that is no newer than the
//! backup. That record was there to be had, and the backup missed it.

use rangekv_tree::{Bytes, EntryRef, Snapshot, Tree};

use super::options::{RestoreKind, RestoreOptions};
use crate::error::{Error, Result};
use crate::record::{Clock, Policy, Version};
use crate::shown::json_of;
use crate::store::changes::Walk;
use crate::store::coverage::{held_by_backup, purged_before};
use crate::store::handle::Store;
use crate::store::scope::Scope;
use crate::store::steps::Steps;

/// A range in which the backup has no more records than this is compared key by key.
const COMPARED_RECORDS: u64 = 128;
/// A longer value is compared in parts of this size.
const PART_BYTES: usize = 256 << 10;

/// One key that differs.
pub(super) struct Step {
    pub key: Bytes,
    pub kind: RestoreKind,
    /// This store's record: its stamp, and whether it is live.
    pub here: Option<(u64, bool)>,
    pub stamp_there: u64,
}

pub(super) struct Comparison<'a> {
    options: &'a RestoreOptions,
    here: Tree,
    backup: Tree,
    /// A later state of what the backup is of.
    later: Option<Tree>,
    /// Whether equal records have equal labels.
    same_scheme: bool,
    /// The keys that the backup is not known to lack.
    held: Steps<bool>,
    /// The backup's newest version, and its horizons.
    newest: Version,
    horizons: Steps<Version>,
}

impl<'a> Comparison<'a> {
    /// Refuses a tree that settles conflicts in one way here, and in another in the backup.
    pub fn new(
        [(store, ours), (from, theirs)]: [(&Store, &Snapshot); 2],
        later: Option<&Snapshot>,
        name: &[u8],
        options: &'a RestoreOptions,
    ) -> Result<Self> {
        let (here, backup) = (ours.tree(name)?, theirs.tree(name)?);
        let [own, policy] = [&here, &backup].map(|tree| Policy::decode(tree.note()));
        let is_set =
            |tree: &Tree, policy: &Policy| policy.name().is_some() || tree.counts().all > 0;
        if own.name() != policy.name() && is_set(&here, &own) && is_set(&backup, &policy) {
            let [here, backup] = [own, policy].map(|it| it.name().map(str::to_owned));
            return Err(Error::MergeRestore { tree: name.to_vec(), here, backup });
        }
        let clock = Clock::decode(theirs.note());
        let newest = match own.merge {
            // Generations tell no time. So only a tree that the backup lacks is a hole.
            Some(_) if policy.merge.is_some() => Version::default(),
            // A record that is dated ahead does not tell when the backup was made.
            _ if clock.highest() > store.now() => clock.latest(),
            _ => clock.highest(),
        };
        let (held, horizons) =
            (held_by_backup([ours, theirs], name)?, purged_before(theirs, name)?);
        let same_scheme = store.scheme() == from.scheme();
        let later = later.map(|later| later.tree(name)).transpose()?;
        Ok(Self { options, here, backup, later, same_scheme, held, newest, horizons })
    }

    pub fn live_here(&self) -> Result<u64> {
        let Scope { from, to, .. } = &self.options.scope;
        Ok(self.here.range_summary(from, to.as_deref())?.live)
    }

    /// Gives the steps in the order of their keys.
    pub fn run(&self, take: &mut dyn FnMut(Step) -> Result<()>) -> Result<()> {
        let Scope { from, to, .. } = &self.options.scope;
        self.range(from, to.as_deref(), take)
    }

    fn range(
        &self,
        from: &[u8],
        to: Option<&[u8]>,
        take: &mut dyn FnMut(Step) -> Result<()>,
    ) -> Result<()> {
        let theirs = self.backup.range_summary(from, to)?;
        if self.same_scheme
            && !self.options.rewrite
            && !(self.options.missing_only && self.later.is_some())
            && theirs == self.here.range_summary(from, to)?
        {
            return Ok(());
        }
        if theirs.count > COMPARED_RECORDS {
            let mut cursor = self.backup.cursor();
            cursor.seek(from)?;
            cursor.seek_rank(cursor.rank() + theirs.count / 2)?;
            if let Some(middle) = cursor.next()?.map(|record| record.key()) {
                self.range(from, Some(&middle), take)?;
                return self.range(&middle, to, take);
            }
        }
        // Of the stretch since the backup's last key, once that has been looked into.
        let mut is_hole = None;
        let walk = Walk { tree: &self.backup, known: Some(&self.here) };
        walk.range(from, to, |key, theirs, ours| {
            self.options.cancel.check()?;
            is_hole = is_hole.filter(|_| theirs.is_none());
            let kind = match (ours.filter(EntryRef::is_live), theirs) {
                (None, Some(theirs)) if theirs.is_live() => Some(RestoreKind::Add),
                (None, _) => None,
                (Some(ours), Some(theirs)) if theirs.is_live() => {
                    self.between_values(ours, theirs)?
                }
                _ if self.options.missing_only => None,
                (_, None) if !self.could_have_had(key, &mut is_hole)? => Some(RestoreKind::Keep),
                _ => Some(RestoreKind::Delete),
            };
            let Some(kind) = kind else { return Ok(true) };
            let here = ours.map(|ours| (ours.stamp(), ours.is_live()));
            let stamp_there = theirs.map_or(0, |theirs| theirs.stamp());
            take(Step { key: key.into(), kind, here, stamp_there }).map(|()| true)
        })
        .map(drop)
    }

    fn between_values(
        &self,
        ours: EntryRef<'_>,
        theirs: EntryRef<'_>,
    ) -> Result<Option<RestoreKind>> {
        let RestoreOptions { missing_only, rewrite, .. } = *self.options;
        // A delete that is known to be on its way makes it as good as missing.
        let later = self
            .later
            .as_ref()
            .filter(|_| missing_only)
            .map(|later| later.stamp(&ours.key()))
            .transpose()?;
        let rewrite =
            rewrite || later.is_some_and(|later| later.is_none_or(|(_, is_live)| !is_live));
        if missing_only && !rewrite {
            return Ok(None);
        }
        let is_equal = (self.same_scheme && ours.label() == theirs.label())
            || if Policy::is_of_documents(self.here.note()) {
                let json = |record: EntryRef<'_>| {
                    json_of(&record.key(), &record.value()?.unwrap_or_default())
                };
                json(ours)? == json(theirs)?
            } else {
                ours.value_bytes() == theirs.value_bytes() && self.have_same_value(ours, theirs)?
            };
        Ok(match is_equal {
            true => rewrite.then_some(RestoreKind::Rewrite),
            false => (!missing_only).then_some(RestoreKind::Replace),
        })
    }

    /// Of two values of one length. It holds no large one in memory.
    fn have_same_value(&self, ours: EntryRef<'_>, theirs: EntryRef<'_>) -> Result<bool> {
        let bytes = ours.value_bytes();
        let open =
            |tree: &Tree| (bytes > PART_BYTES).then(|| tree.open_value(&ours.key())).transpose();
        let (Some(Some(mut one)), Some(Some(mut other))) = (open(&self.here)?, open(&self.backup)?)
        else {
            return Ok(ours.value()? == theirs.value()?);
        };
        let (mut parts, mut is_same) = ([Vec::new(), Vec::new()], true);
        // Both are read to their ends, as only that checks them.
        for offset in (0..bytes).step_by(PART_BYTES) {
            for (value, part) in [&mut one, &mut other].into_iter().zip(&mut parts) {
                part.resize(PART_BYTES.min(bytes - offset), 0);
                value.read(offset, part)?;
            }
            is_same &= parts[0] == parts[1];
        }
        Ok(is_same)
    }

    fn could_have_had(&self, key: &[u8], is_hole: &mut Option<bool>) -> Result<bool> {
        let came_later = self.later.as_ref().map(|later| later.stamp(key)).transpose()?.flatten();
        if self.options.assume_whole || came_later.is_some() {
            return Ok(true);
        }
        if !self.held.get(key) {
            return Ok(false);
        }
        let known = is_hole.map_or_else(|| self.lies_in_hole(key), Ok)?;
        Ok(!*is_hole.insert(known))
    }

    /// Of a key that the backup lacks. The stretch may reach beyond the scope, but not beyond the
    /// part of a partial backup that the key is in.
    fn lies_in_hole(&self, key: &[u8]) -> Result<bool> {
        let mut neighbours = self.backup.cursor();
        neighbours.seek(key)?;
        let before = neighbours.clone().prev()?.map(|record| [&record.key(), &[0][..]].concat());
        let after = neighbours.next()?.map(|record| record.key());
        let mut records = self.here.cursor();
        records.seek(&before.unwrap_or_default())?;
        while let Some(record) = records.next()? {
            let (key, version) = (record.key(), Version::from_micros(record.stamp()));
            if after.as_ref().is_some_and(|after| key >= *after) {
                break;
            }
            let is_held = *self.held.get(&key);
            let was_purged = !record.is_live() && version < *self.horizons.get(&key);
            if is_held && !was_purged && self.newest > Version::default() && version <= self.newest
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
