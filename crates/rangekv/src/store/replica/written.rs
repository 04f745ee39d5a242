//! The records that were written between two commits, as a live link passes them on.

use rangekv_tree::{CommitNo, Tree};

use super::forest::OwnRecord;
use crate::error::Result;
use crate::record::{Policy, Version};
use crate::store::changes::{ChangeCursor, Walk};
use crate::store::coverage::Inventory;
use crate::store::range::Span;
use crate::store::scope::{Scopes, item_of};

const MAX_READ_RECORDS: usize = 1 << 16;

/// A checkpoint writes thousands of leaves anew, whose records cost little to pass.
const OLD_RECORDS_AS_ONE: u64 = 16;

impl ChangeCursor {
    /// The trees in `scopes` that were written between this commit and a `later` one, in the order
    /// of their items. `None` if that one lacks the horizons of `ours`, where those are given.
    pub fn trees_until<'a>(
        &'a self,
        later: &'a Self,
        scopes: &Scopes,
        ours: Option<&Inventory>,
    ) -> Result<Option<impl Iterator<Item = Result<WrittenTree>> + use<'a>>> {
        let mut names = later.snapshot().trees_written_since(self.snapshot().commit())?;
        names.retain(|name| scopes.has_tree(name));
        names.sort_by_key(Vec::len);
        if !ours.map_or(Ok(true), |ours| ours.has_horizons_of(later.snapshot(), scopes, &names))? {
            return Ok(None);
        }
        Ok(Some(names.into_iter().map(|name| {
            let (new, old) = (later.snapshot().tree(&name)?, self.snapshot().tree(&name).ok());
            let policy = Policy::decode(new.note());
            Ok(WrittenTree { name, since: self.snapshot().commit(), old, new, policy })
        })))
    }

    /// Whether a record in `scopes` may have come between this commit and a `later` one, and have a
    /// version from before `time`. A write by an application would not.
    pub fn may_have_older(&self, later: &Self, scopes: &Scopes, time: Version) -> Result<bool> {
        let mut allowance = MAX_READ_RECORDS;
        for tree in self.trees_until(later, scopes, None)?.into_iter().flatten() {
            let tree = tree?;
            for range in scopes.of(&tree.name).set() {
                let is_fresh = |record: OwnRecord<'_>| Ok(record.version() >= time);
                if !tree.each_new_record((range.from, range.to), &mut allowance, is_fresh)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

/// One tree in two commits.
pub(crate) struct WrittenTree {
    pub name: Vec<u8>,
    since: CommitNo,
    /// `None` if its pages have been reused.
    old: Option<Tree>,
    new: Tree,
    policy: Policy,
}

impl WrittenTree {
    pub fn has_merge_of(&self, ours: &Inventory) -> bool {
        ours.has_merge(&self.name, &self.policy)
    }

    /// Shows `take` each record in a range that may be new, for as long as it asks for more, and no
    /// more than `allowance` records have been read. Says whether it has taken all.
    pub fn each_new_record(
        &self,
        (from, to): (&[u8], Option<&[u8]>),
        allowance: &mut usize,
        mut take: impl FnMut(OwnRecord<'_>) -> Result<bool>,
    ) -> Result<bool> {
        // Compaction writes every leaf anew, and changes no label.
        let summary = |tree: &Tree| tree.range_summary(from, to);
        if self.old.as_ref().and_then(|old| summary(old).ok()) == Some(summary(&self.new)?) {
            return Ok(true);
        }
        let (walk, mut old) = (Walk { tree: &self.new, known: None }, self.old.as_ref());
        let (span, mut passed) = (Span { from: from.into(), to: to.map(Into::into) }, 0);
        walk.written(self.since, &span, |key, new, _| {
            let new = new.filter(|new| new.arrival() > self.since);
            passed += 1;
            let cost = usize::from(new.is_some() || passed % OLD_RECORDS_AS_ONE == 0);
            let Some(left) = allowance.checked_sub(cost) else { return Ok(false) };
            *allowance = left;
            let Some(new) = new else { return Ok(true) };
            // Its pages may have been reused, which their checksums tell. Then the rest counts as new.
            match old.map(|old| old.head(key)) {
                Some(Ok(Some(known))) if *known.label == *new.label() => return Ok(true),
                Some(Err(_)) => old = None,
                _ => {}
            }
            take(OwnRecord::new(&item_of(&self.name, key), &self.new, new))
        })
    }
}
