//! What formats 1 and 2 keep in place of tables, as releases 0.1 and 0.2 read and write it too.
//!
//! There a horizon covers a whole tree, and lies in its note. A tree that forgets records has one
//! of the `marks` in its place, until `forgotten` finds that they are back. `dropped` remembers the
//! trees that are gone altogether, and `damage` what a repair could not bring back. A store
//! that holds only some keys notes its `parts`.
//!
//! Only `dropped` outlasts an upgrade, as its names cannot be listed.

pub(super) mod damage;
mod dropped;
pub(super) mod forgotten;
mod marks;
pub(super) mod parts;

use std::collections::BTreeMap;

use rangekv_tree::{Catalog, Result, Snapshot, Transaction};

pub(super) use self::dropped::{TREES, note_lost_trees, remember};
pub(in crate::store) use self::forgotten::Forgotten;
use self::marks::eviction_mark;
pub(super) use self::marks::note_lost_records;
pub(super) use self::parts::Parts;
use super::row::{Fill, Forgetting, Horizon, Row};
use crate::record::{Clock, EvictionMark, Policy, Version};
use crate::store::scope::{Flow, Scopes};
use crate::store::steps::Steps;

/// The rows that a tree would have, or all trees that the store knows nothing of.
pub(super) fn rows(snapshot: &Snapshot, tree: Option<&[u8]>) -> Result<Steps<Row>> {
    let fills = Parts::of(snapshot).map_or_else(Steps::default, |parts| {
        let held = parts.held();
        let fill =
            |it: &Flow| if it.is_any() { Fill::Full } else { Fill::LeftOut { since: parts.since } };
        tree.map_or(&held.others, |name| held.of(name)).map(fill)
    });
    let Some(name) = tree else { return Ok(fills.map(|&fill| Row { fill, ..Row::default() })) };
    let tree = snapshot.tree(name)?;
    let is_marked = eviction_mark(snapshot, name, tree.note())?.is_some();
    let lost = match is_marked {
        true => damage::newest(snapshot, name)?,
        false => damage::of_merging(snapshot, name, tree.note())?,
    };
    if is_marked || lost.is_some() {
        return Ok(Steps::uniform(forgotten_row(snapshot, lost)));
    }
    let at = Policy::decode(tree.note()).horizon;
    // One with no part may only have had its first sync cut short, and claims what it did in 0.2.
    let has_parts = Parts::of(snapshot).is_some_and(|parts| parts.held() != Scopes::default());
    Ok(fills.map(|&fill| match fill {
        Fill::LeftOut { .. } if has_parts => Row { weak: at, fill, ..Row::default() },
        _ => Row { horizon: Horizon { at, firm: at }, fill, ..Row::default() },
    }))
}

fn forgotten_row(snapshot: &Snapshot, lost: Option<Version>) -> Row {
    let newest = lost.unwrap_or(Clock::decode(snapshot.note()).highest());
    let forgetting = Forgetting { number: 0, records: 1, newest, is_loss: lost.is_some() };
    Row { fill: Fill::Forgot(forgetting), ..Row::default() }
}

/// The row of a tree that has no table, if its name may be that of a dropped one.
pub(super) fn dropped_row(snapshot: &Snapshot, name: &[u8]) -> Result<Option<Row>> {
    Ok(dropped::mark(snapshot, name)?.map(|_| forgotten_row(snapshot, None)))
}

pub(super) fn has_dropped(snapshot: &Snapshot) -> Result<bool> {
    Ok(!last_drop(snapshot)?.is_empty())
}

/// It changes with each name that is remembered.
pub(super) fn last_drop(snapshot: &Snapshot) -> Result<Vec<u8>> {
    Ok(snapshot.tree_in(Catalog::Internal, TREES)?.note().to_vec())
}

pub(super) fn marks<'a>(
    snapshot: &Snapshot,
    trees: impl Iterator<Item = &'a [u8]>,
) -> Result<BTreeMap<Vec<u8>, EvictionMark>> {
    let mut marks = BTreeMap::new();
    for name in trees {
        let mark = eviction_mark(snapshot, name, snapshot.tree(name)?.note())?;
        marks.extend(mark.map(|mark| (name.to_vec(), mark)));
    }
    Ok(marks)
}

pub(super) fn trees_in_parts(snapshot: &Snapshot) -> impl Iterator<Item = Vec<u8>> {
    Parts::of(snapshot).map_or_else(Scopes::default, |parts| parts.held()).named.into_keys()
}

/// Removes the sums and the losses, which tables have replaced.
pub(super) fn clear(txn: &mut Transaction) -> Result<()> {
    for name in txn.base().tree_names_in(Catalog::Internal, TREES)? {
        // The filter's own trees have names of at most one more byte.
        if name.len() > TREES.len() + 1 {
            let id = txn.open_in(Catalog::Internal, &name)?;
            txn.drop_tree(id)?;
        }
    }
    Ok(())
}
