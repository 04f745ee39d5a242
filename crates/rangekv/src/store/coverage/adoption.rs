//! What a store may claim once it has received all that a source has in some ranges.
//!
//! It takes over the source's horizons there, and is full where the source is. But a horizon stays
//! short of firm, and no range becomes full, while the two sides still differ by a late record:
//! then one of them may have missed that record, and not deleted it.

use std::collections::BTreeSet;

use rangekv_tree::{Snapshot, Stored};

use super::inventory::Inventory;
use super::row::{Fill, Forgetting, Horizon, Lack, Row};
use super::table::{Counts, Owner, Rewrite, Table, scope_of};
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{RecordRef, Rule, Version};
use crate::report::Report;
use crate::store::handle::Store;
use crate::store::options::Durability;
use crate::store::scope::Scopes;
use crate::store::steps::{Step, Steps};
use crate::store::writer::Writer;

/// What the commits of a sync have done.
#[derive(Default)]
pub(crate) struct Applied {
    /// Only its counts are used.
    pub report: Report,
    /// The trees that got a key which they lacked.
    pub grown: BTreeSet<Vec<u8>>,
    /// The size of the records that the store had already. Only another sync can have brought them.
    pub had_bytes: usize,
}

impl Applied {
    /// Takes a peer's record, and ours of the same version.
    pub(in crate::store) fn note_if_had(&mut self, new: RecordRef<'_>, old: Option<&Stored>) {
        if old.is_some_and(|old| old.value.as_deref() == new.value) {
            self.had_bytes =
                self.had_bytes.saturating_add(new.key.len() + new.value.map_or(0, <[u8]>::len));
        }
    }
}

/// How a sync has ended.
#[derive(Clone, Copy)]
pub(crate) struct Outcome<'a> {
    pub applied: &'a Applied,
    /// Whether the source lacks records of the receiver's that are older than its horizon.
    pub source_lacks_old: bool,
    /// Whether any record differed.
    pub has_differed: bool,
}

pub(crate) struct Adoption<'a> {
    pub receiver: &'a Inventory,
    pub source: &'a Inventory,
    /// Whether the receiver has started the sync.
    pub is_initiator: bool,
    /// Whether the source has told what it lacks. In the older protocols only an answerer does.
    pub knows_lacks: bool,
    /// The ranges that the source sends.
    pub scopes: &'a Scopes,
    /// By which the records were taken.
    pub rule: Rule,
}

impl Adoption<'_> {
    /// Whether the receiver has no horizon to take over, as far as the two have told.
    pub fn is_empty(&self) -> bool {
        if !self.receiver.has_tables {
            return self.old_horizons().next().is_none();
        }
        let is_later = |new: &Horizon, old: &Horizon| new.at > old.at || new.firm > old.firm;
        let later = self.source.horizons.zip(&self.receiver.horizons, is_later);
        !later.zip(self.scopes, |is_later, flow| *is_later && flow.is_any()).values().any(|it| *it)
    }

    /// Whether a mirror that is equal to its source also claims just what that does.
    pub fn changes_nothing(&self, store: &Store) -> Result<bool> {
        if !self.receiver.has_tables {
            return Ok(self.is_empty() && !self.changes_marks(store)?);
        }
        let applied = &Applied::default();
        let outcome = Outcome { applied, source_lacks_old: false, has_differed: false };
        Ok(self.future_horizons(store).next().is_none()
            && self.plan(store, &store.database().snapshot()?, outcome)?.is_empty())
    }

    /// The trees in which the source has a horizon that is ahead of the wall clock, and so refused.
    pub fn future_horizons(&self, store: &Store) -> impl Iterator<Item = (&[u8], Version)> {
        let now = store.now();
        self.source.horizons.named.iter().filter_map(move |(tree, horizons)| {
            let sent =
                horizons.zip(self.scopes.of(tree), |it, flow| flow.is_any().then_some(it.at));
            let can_adopt = self.receiver.has_tables || self.scopes.has_every_key(tree);
            let latest =
                sent.values().copied().max().flatten().filter(|at| *at > now && can_adopt)?;
            let own = self.receiver.whole_horizon(tree, self.scopes);
            (latest > own && !self.is_merging(tree)).then_some((&tree[..], latest))
        })
    }

    /// Makes one durable commit, however many trees there are, unless nothing changes.
    pub fn finish(&self, store: &Store, cancel: &Cancel, outcome: Outcome<'_>) -> Result<()> {
        let snapshot = store.database().snapshot()?;
        if !self.receiver.has_tables {
            // A store that was upgraded meanwhile adopts at its next sync.
            return if snapshot.format() < 3 {
                self.finish_old(store, cancel, outcome)
            } else {
                Ok(())
            };
        }
        let keeps_horizons =
            |[old, new]: &[Steps<Row>; 2]| old.map(|it| it.horizon) == new.map(|it| it.horizon);
        let plan = self.plan(store, &snapshot, outcome)?;
        let to_forget = self.tombstones_to_forget(store, outcome);
        if to_forget.is_empty() && plan.tables.iter().all(|(_, rows)| keeps_horizons(rows)) {
            let is_empty = plan.is_empty();
            return if is_empty {
                Ok(())
            } else {
                store.rewrite_if_free(|it| self.plan(store, it, outcome))
            };
        }
        let mut writer = Writer::over(store.shared.await_turn(cancel)?, &store.shared, b"")?;
        let mut plan = self.plan(store, writer.txn.base(), outcome)?;
        for (owner, [old, new]) in &mut plan.tables {
            let Some(tree) = owner else { continue };
            writer.select(tree)?;
            let raised = old
                .zip(new, |old, new| (new.horizon.at > old.horizon.at).then_some(new.horizon.at));
            let mut dropped = Steps::default();
            for Step { from, to, value } in raised.set() {
                let before = value.unwrap_or_default();
                writer.clock.advance_to(before);
                if writer.drop_tombstones(from, to, before, |_| {})? > 0 {
                    dropped.append(from, to, before);
                }
            }
            *new = new.zip(&dropped, |row, at| Row { weak: row.weak.max(*at), ..*row }.tidy());
        }
        plan.write(&mut writer.txn)?;
        Counts::change(&mut writer.txn, |counts| counts.adoptions += 1)?;
        for (tree, horizons) in to_forget {
            writer.select(tree)?;
            let is_forgotten =
                Table::within(&mut writer.txn, Some(tree))?.clipped(self.scopes.of(tree))?;
            let due = horizons.zip(&is_forgotten, |at, row| row.fill.forgetting().map(|_| *at));
            for Step { from, to, value } in due.set() {
                writer.drop_tombstones(from, to, value.unwrap_or_default(), |_| {})?;
            }
        }
        writer.commit_with(Durability::Durable)
    }

    /// A range that has forgotten records takes no horizon, or those would be late when they come
    /// back. It forgets the tombstones that the source ignores, or the two would differ for ever.
    fn tombstones_to_forget(
        &self,
        store: &Store,
        outcome: Outcome<'_>,
    ) -> Vec<(&[u8], Steps<Version>)> {
        let (now, mut all) = (store.now(), Vec::new());
        let has_differed = outcome.has_differed || self.receiver.records != self.source.records;
        for (tree, horizons) in self.source.horizons.named.iter().filter(|_| has_differed) {
            let lacks = self.receiver.lacks.of(tree);
            let both = lacks
                .zip(self.scopes.of(tree), |lack, flow| *lack >= Lack::Forgotten && flow.reads);
            let due = horizons
                .zip(&both, |it, is| if *is && it.at <= now { it.at } else { Version::MIN });
            if due != Steps::default() && !self.is_merging(tree) {
                all.push((&tree[..], due));
            }
        }
        all
    }

    fn plan(
        &self,
        store: &Store,
        snapshot: &Snapshot,
        outcome: Outcome<'_>,
    ) -> Result<Rewrite<'_>> {
        let (now, number) = (store.now(), Counts::of(snapshot)?.forgettings);
        let has_all = outcome.applied.report.held_back == 0;
        let is_firm = has_all && !outcome.source_lacks_old && self.source.has_tables;
        Rewrite::plan(snapshot, self.scopes, self.named(), |owner, rows| {
            let mut new = Steps::default();
            if owner.is_some_and(|tree| self.receiver.lacks_merge(self.source, tree).is_some()) {
                return Ok(rows.clone());
            }
            let merges = owner.is_some_and(|tree| self.is_merging(tree));
            for step in rows.zip(&self.claims(owner), |row, claims| (*row, *claims)).iter() {
                let (mut row, (mut horizon, lack)) = *step.value;
                // What was forgotten since the snapshot may be what the source lacks.
                if row
                    .fill
                    .forgetting()
                    .is_some_and(|it| it.number > self.receiver.counts.forgettings)
                {
                    new.push(step.from, row);
                    continue;
                }
                let is_refused = horizon.at > now;
                if is_refused || merges {
                    horizon = Horizon::default();
                }
                row.fill = match lack {
                    Lack::Nothing
                        if has_all && self.is_filled(snapshot, owner, &step, horizon)? =>
                    {
                        Fill::Full
                    }
                    Lack::Lost(newest) if self.shares_loss(row.fill, newest) => {
                        row = Row::default();
                        Fill::Forgot(Forgetting { number, records: 0, newest, is_loss: true })
                    }
                    Lack::Nothing => row.fill,
                    _ if self.rule == Rule::Source => row.fill.left_out(now),
                    _ => row.fill,
                };
                if self.rule == Rule::Source && !is_refused {
                    row = row.lowered(horizon);
                }
                if row.fill.forgetting().is_none() {
                    row.horizon.at = row.horizon.at.max(horizon.at);
                    row.horizon.firm =
                        row.horizon.firm.max(if is_firm { horizon.firm } else { Version::MIN });
                }
                new.push(step.from, row);
            }
            Ok(new)
        })
    }

    /// Whether a range is full, now that it has all of a source that knows of no lack there.
    fn is_filled(
        &self,
        snapshot: &Snapshot,
        owner: Owner<'_>,
        step: &Step<'_, (Row, (Horizon, Lack))>,
        horizon: Horizon,
    ) -> Result<bool> {
        let Self { receiver, source, .. } = self;
        let is_whole = scope_of(self.scopes, owner).values().all(|flow| flow.is_any());
        let (forgetting, tree) = match (step.value.0.fill, owner) {
            // A hub takes no row for each of its clients.
            (Fill::Assumed | Fill::Sending, _) => {
                let is_shown = source.records > 0 || receiver.records > 0;
                return Ok(is_shown && !source.is_empty_part() && (self.is_initiator || is_whole));
            }
            (Fill::Forgot(forgetting), Some(tree)) => (forgetting, tree),
            // A source that is no larger may be a new store, or a copy of this one.
            (Fill::LeftOut { .. }, _) => {
                let is_near = source.records > 0 && source.records >= receiver.records / 2;
                return Ok(source.records > receiver.records
                    || source.is_full
                    || (is_near && !is_whole));
            }
            (fill, _) => return Ok(fill == Fill::Full),
        };
        if horizon.at > forgetting.newest || (forgetting.is_loss && self.rule == Rule::Source) {
            return Ok(self.knows_lacks);
        }
        let rows = Table::of(snapshot, owner)?.around(step.from, step.to)?;
        let row = rows.at(step.from);
        // The count is that of the whole row, so a part of it cannot be shown to be back.
        let is_in_scope = self.scopes.of(tree).within(row.from, row.to).all(|it| it.value.is_any());
        let records = snapshot.tree(tree)?.range_summary(row.from, row.to)?.count;
        let is_back =
            records >= forgetting.records && (source.records > 0 || forgetting.records == 0);
        // Any client may bring so many records of its own.
        let is_trusted = self.knows_lacks && (self.is_initiator || source.is_full);
        Ok(is_back && is_in_scope && is_trusted && !forgetting.is_loss)
    }

    /// A receiver shares the source's loss if it has those keys from there alone.
    fn shares_loss(&self, fill: Fill, newest: Version) -> bool {
        (self.rule == Rule::Source || fill.lack() == Lack::LeftOut)
            && fill.lack() < Lack::Lost(newest)
    }

    pub(super) fn claims(&self, owner: Owner<'_>) -> Steps<(Horizon, Lack)> {
        let Inventory { horizons, lacks, .. } = self.source;
        // A store with no tables cannot know that it was full, so its mirror keeps no firm horizon.
        let firm = |it: &Horizon| if self.source.has_tables { it.firm } else { Version::MIN };
        scope_of(horizons, owner)
            .zip(scope_of(lacks, owner), |it, lack| (Horizon { firm: firm(it), ..*it }, *lack))
    }

    /// The trees of which the source says something of their own, or that the sync leaves out.
    pub(super) fn named(&self) -> impl Iterator<Item = &Vec<u8>> {
        let Self { source, receiver, .. } = self;
        let merging = source.merges.keys().chain(receiver.merges.keys());
        let merging = merging.chain(source.documents.symmetric_difference(&receiver.documents));
        source.horizons.named.keys().chain(source.lacks.named.keys()).chain(merging)
    }

    pub(super) fn is_merging(&self, tree: &[u8]) -> bool {
        self.receiver.merge(tree).is_some()
            || self.receiver.lacks_merge(self.source, tree).is_some()
    }
}
