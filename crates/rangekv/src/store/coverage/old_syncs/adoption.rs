//! How a sync ends in a store of format 1 or 2. Its horizons cover whole trees, so a sync of some
//! keys changes no claim.

use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{Rule, Version};
use crate::store::coverage::adoption::{Adoption, Applied, Outcome};
use crate::store::coverage::old::damage;
use crate::store::coverage::old::forgotten::Forgotten;
use crate::store::coverage::old::parts::Parts;
use crate::store::coverage::row::Lack;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::writer::Writer;

const CANNOT_ADOPT: &str = "cannot take over its peer's purge of only some keys, so the two go on \
    differing in their old tombstones";

impl<'a> Adoption<'a> {
    pub(in crate::store::coverage) fn finish_old(
        &self,
        store: &Store,
        cancel: &Cancel,
        outcome: Outcome<'_>,
    ) -> Result<()> {
        in_one_commit(store, cancel, self.new_losses(store)?, Writer::mark_loss)?;
        self.clear_marks(store, cancel, outcome.applied)?;
        // A store that has held records back has not got everything.
        if outcome.applied.report.held_back == 0 {
            self.take_parts(store)?;
        }
        let now = store.now();
        let due = self.old_horizons().filter(|(_, horizon)| *horizon <= now).collect();
        in_one_commit(store, cancel, due, |writer, horizon| {
            if self.rule == Rule::Source {
                writer.lower_whole_horizon(horizon)?;
            }
            writer.purge_whole(b"", None, horizon).map(drop)
        })?;
        let is_out_of_reach = |tree: &Vec<u8>| {
            let own = self.receiver.rows.of(tree).values().map(|row| row.late_before()).max();
            let latest = self.source.horizons.of(tree).values().map(|it| it.at).max();
            latest > own.max(Some(self.adoptable(tree)))
        };
        if outcome.has_differed && self.source.horizons.named.keys().any(is_out_of_reach) {
            store.database().warn_of_old_format(CANNOT_ADOPT);
        }
        Ok(())
    }

    /// Whether a mirror that is equal to its source has yet to claim just what that does.
    pub(in crate::store::coverage) fn changes_marks(&self, store: &Store) -> Result<bool> {
        let is_refilled = |tree| self.scopes.has_every_key(tree) && !self.has_evicted(tree);
        Ok(self.receiver.evicted_trees().any(|(tree, _)| is_refilled(tree))
            || !self.new_losses(store)?.is_empty()
            || self.changes_parts(store)?)
    }

    /// Whether the source has forgotten records of `tree`.
    pub(super) fn has_evicted(&self, tree: &[u8]) -> bool {
        self.source.worst_lack(tree) >= Lack::Forgotten
    }

    /// The source's losses that the receiver shares, as it has those keys from there alone.
    fn new_losses(&self, store: &Store) -> Result<Vec<(&'a [u8], Version)>> {
        let Self { receiver, source, scopes, .. } = *self;
        let mut losses: Vec<_> = source.evicted_trees().filter(|it| it.1 > Version::MIN).collect();
        if losses.is_empty() {
            return Ok(losses);
        }
        let is_filled = Parts::of(&store.database().snapshot()?).is_some_and(|it| !it.hold(scopes));
        losses.retain(|&(tree, newest)| {
            (is_filled || (self.rule == Rule::Source && scopes.has_every_key(tree)))
                && receiver.lacks_merge(source, tree).is_none()
                && receiver.worst_lack(tree) < Lack::Lost(newest)
        });
        Ok(losses)
    }

    /// A tree that had evicted records is whole again if the source has evicted none, nothing was
    /// held back, and the records are back.
    fn clear_marks(&self, store: &Store, cancel: &Cancel, applied: &Applied) -> Result<()> {
        let (Self { receiver, source, scopes, .. }, now) = (self, store.now());
        let has_all = self.is_initiator && applied.report.held_back == 0;
        let mut refilled = Vec::new();
        for (tree, lost) in receiver.evicted_trees().filter(|_| has_all) {
            if scopes.has_every_key(tree)
                && !self.has_evicted(tree)
                && receiver.lacks_merge(source, tree).is_none()
            {
                let horizon = Some(self.adoptable(tree)).filter(|horizon| *horizon <= now);
                let snapshot = store.database().snapshot()?;
                let is_back = Forgotten::is_back(&snapshot, tree, horizon.unwrap_or_default())?;
                let is_back = match lost {
                    // A tree that was only salvaged is filled by any source that has something for it.
                    Version::MIN => is_back.unwrap_or(applied.grown.contains(tree)),
                    // A mirror claims only what its source does.
                    _ if self.rule == Rule::Source => is_back != Some(false),
                    newest => horizon > Some(newest) && is_back != Some(false),
                };
                refilled.extend(is_back.then(|| (tree, receiver.marks.get(tree).copied())));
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

    /// The source's horizon for all of `tree`, if it has sent all of it.
    fn adoptable(&self, tree: &[u8]) -> Version {
        let is_whole = self.scopes.has_every_key(tree);
        if is_whole { self.source.whole_horizon(tree, self.scopes) } else { Version::MIN }
    }

    /// Only a store that is made equal to the source takes a horizon that is lower than its own.
    pub(in crate::store::coverage) fn old_horizons(
        &self,
    ) -> impl Iterator<Item = (&'a [u8], Version)> {
        let Self { receiver, source, scopes, rule, .. } = *self;
        let only_ours =
            receiver.horizons.named.keys().filter(|it| !source.horizons.named.contains_key(*it));
        source.horizons.named.keys().chain(only_ours).filter_map(move |tree| {
            let (own, horizon) = (receiver.whole_horizon(tree, scopes), self.adoptable(tree));
            let differs = horizon > own || (rule == Rule::Source && horizon < own);
            let applies = scopes.has_every_key(tree) && !self.is_merging(tree);
            (differs && applies).then_some((&tree[..], horizon))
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
    // It may have been upgraded while this waited.
    if writer.has_tables() {
        return Ok(());
    }
    for (tree, with) in trees {
        writer.select(tree)?;
        change(&mut writer, with)?;
    }
    writer.commit_with(Durability::Durable)
}
