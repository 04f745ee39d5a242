//! What a store may claim once it has received all that a source has in scope.
//!
//! Horizons cover whole trees, so a sync of some keys changes no claim.

use std::collections::BTreeSet;

use super::damage;
use super::forgotten::Forgotten;
use super::inventory::Inventory;
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{Rule, Version};
use crate::report::Report;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::parts::Parts;
use crate::store::scope::Scope;
use crate::store::writer::Writer;

/// What the commits of a sync have done.
#[derive(Default)]
pub(crate) struct Applied {
    /// Only its counts are used.
    pub report: Report,
    /// The trees that got a key which they lacked.
    pub grown: BTreeSet<Vec<u8>>,
}

pub(crate) struct Adoption<'a> {
    pub receiver: &'a Inventory,
    pub source: &'a Inventory,
    /// Whether the receiver has started the sync. Only then is it told of the source's evictions.
    pub is_initiator: bool,
    pub scope: &'a Scope,
    /// By which the records were taken.
    pub rule: Rule,
}

impl<'a> Adoption<'a> {
    /// Whether the receiver has no horizon to take over.
    pub fn is_empty(&self) -> bool {
        self.horizons().next().is_none()
    }

    /// Takes over the source's horizons in one commit, however many trees there are. Those that are
    /// ahead of the wall clock go to `refuse`.
    pub fn take_horizons(
        &self,
        store: &Store,
        cancel: &Cancel,
        mut refuse: impl FnMut(&[u8], Version),
    ) -> Result<()> {
        let now = store.now();
        let (future, due): (Vec<_>, _) = self.horizons().partition(|(_, horizon)| *horizon > now);
        future.into_iter().for_each(|(tree, horizon)| refuse(tree, horizon));
        in_one_commit(store, cancel, due, |writer, horizon| {
            if self.rule == Rule::Source {
                writer.lower_horizon(horizon)?;
            }
            writer.purge(horizon).map(drop)
        })
    }

    /// Whether a mirror that is equal to its source has yet to claim just what that does.
    pub fn changes_marks(&self, store: &Store) -> Result<bool> {
        let is_refilled = self.receiver.evicted.keys().any(|tree| !self.source.has_evicted(tree));
        Ok((is_refilled && self.scope.has_every_key())
            || !self.new_losses(store)?.is_empty()
            || self.changes_parts(store)?)
    }

    /// Takes over what the source lacks, and ends the marks of what it has brought back.
    pub fn take_marks(&self, store: &Store, cancel: &Cancel, applied: &Applied) -> Result<()> {
        in_one_commit(store, cancel, self.new_losses(store)?, Writer::note_loss)?;
        self.clear_marks(store, cancel, applied)?;
        // A store that has held records back has not got everything.
        if self.scope.is_everything() && applied.report.held_back > 0 {
            return Ok(());
        }
        self.take_parts(store)
    }

    /// The source's losses that the receiver shares, as it has those keys from there alone.
    fn new_losses(&self, store: &Store) -> Result<Vec<(&'a [u8], Version)>> {
        let Self { receiver, source, scope, .. } = *self;
        if source.lost.is_empty() {
            return Ok(Vec::new());
        }
        let is_filled = Parts::of(&store.database().snapshot()?).is_some_and(|it| !it.hold(scope));
        let inherits = is_filled || (self.rule == Rule::Source && scope.has_every_key());
        let losses = source.lost.iter().map(|(tree, newest)| (&tree[..], *newest));
        let is_new = |(tree, newest): &(&[u8], Version)| {
            receiver.lacks_merge(source, tree).is_none() && receiver.lost.get(*tree) < Some(newest)
        };
        Ok(losses.filter(|loss| inherits && is_new(loss)).collect())
    }

    /// A tree that had evicted records is whole again if the source has evicted none, nothing was
    /// held back, and the records are back.
    fn clear_marks(&self, store: &Store, cancel: &Cancel, applied: &Applied) -> Result<()> {
        let (Self { receiver, source, scope, .. }, now) = (self, store.now());
        let has_all = self.is_initiator && scope.has_every_key() && applied.report.held_back == 0;
        let mut refilled = Vec::new();
        for (tree, mark) in receiver.evicted.iter().filter(|_| has_all) {
            if !source.has_evicted(tree) && receiver.lacks_merge(source, tree).is_none() {
                let horizon = Some(source.horizon(tree)).filter(|horizon| *horizon <= now);
                let snapshot = store.database().snapshot()?;
                let is_back = Forgotten::is_back(&snapshot, tree, horizon.unwrap_or_default())?;
                // A tree that was only salvaged is filled by any source that has something for it.
                let is_back = match receiver.lost.get(tree) {
                    // A mirror claims only what its source does.
                    Some(_) if self.rule == Rule::Source => is_back != Some(false),
                    Some(&newest) => horizon > Some(newest) && is_back != Some(false),
                    None => is_back.unwrap_or(applied.grown.contains(tree)),
                };
                refilled.extend(is_back.then_some((&tree[..], *mark)));
            }
        }
        in_one_commit(store, cancel, refilled, |writer, mark| match mark {
            Some(mark) => writer.clear_eviction_mark(mark).map(drop),
            // It has a merge function.
            None => {
                let name = writer.tree().name.clone();
                Ok(damage::clear(&mut writer.txn, &name)?)
            }
        })
    }

    /// Only a store that is made equal to the source takes a horizon that is lower than its own.
    fn horizons(&self) -> impl Iterator<Item = (&'a [u8], Version)> {
        let Self { receiver, source, scope, rule, .. } = *self;
        let has_one = move |tree: &[u8]| source.horizon(tree) != Version::default();
        let raised = source.trees().filter(move |tree| has_one(tree));
        let lowered = receiver.trees().filter(move |tree| !has_one(tree));
        let horizons = raised.chain(lowered).map(move |tree| (tree, source.horizon(tree)));
        horizons.filter(move |&(tree, horizon)| {
            let (own, merge) =
                (receiver.horizon(tree), receiver.merge(tree).or(source.merge(tree)));
            let differs = horizon > own || (rule == Rule::Source && horizon < own);
            scope.has_every_key() && merge.is_none() && differs
        })
    }
}

/// Makes one durable commit, unless there is no tree to change.
fn in_one_commit<T>(
    store: &Store,
    cancel: &Cancel,
    trees: Vec<(&[u8], T)>,
    change: impl Fn(&mut Writer, T) -> Result<()>,
) -> Result<()> {
    if trees.is_empty() {
        return Ok(());
    }
    let mut writer = Writer::over(store.shared.await_turn(cancel)?, &store.shared, b"")?;
    for (tree, with) in trees {
        writer.select(tree)?;
        change(&mut writer, with)?;
    }
    writer.commit_with(Durability::Durable)
}
