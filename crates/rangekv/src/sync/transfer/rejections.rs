//! What the side that starts a sync does with its records that the peer's check refuses.
//!
//! It remembers them in its store, and later syncs report them without sending them. Or it *reverts*
//! them: once the peer has settled, the two compare again, and for those keys alone this side acts as
//! a mirror. A record that has been written since it was refused is never reverted.
//!
//! A store does not know which of its records one transaction has written. So an atomic sync, which
//! must not send a part of one, withholds or reverts all that the peer lacks.

use std::collections::{BTreeMap, BTreeSet};

use super::{Context, Intake};
use crate::error::Result;
use crate::record::{RecordRef, Rule, Version, Winner};
use crate::report::{HeldBack, MAX_LISTED, Side};
use crate::store::replica::{
    Applier, Flow, Hold, Judge, OwnRecord, Remembered, item_of, split_item,
};
use crate::sync::options::Rejected;
use crate::sync::terms::Terms;
use crate::sync::wire::Arrival;

/// A sync compares again no more often than this in order to revert.
const MAX_ROUNDS: u32 = 32;

#[derive(Default)]
pub(crate) struct Rejections {
    mode: Rejected,
    judge: Judge,
    remembered: Option<Remembered>,
    /// Whether what is remembered has turned out to be outdated.
    is_outdated: bool,
    rounds: u32,
    /// By its item, the label of each record that is to be reverted, and its rejection.
    doomed: BTreeMap<Vec<u8>, (Vec<u8>, HeldBack)>,
    found: Found,
}

/// What one comparison has shown. The numbers are ranks of our records.
#[derive(Default)]
struct Found {
    /// Whether a record that is remembered keeps all of an atomic sync from being sent.
    blocks_all: bool,
    /// Those that are remembered and not sent, and those that the peer turns out to have or to beat.
    withheld: Vec<u64>,
    needless: BTreeSet<u64>,
    /// Those that are to be reverted, and so not sent.
    undone: Vec<u64>,
    /// By their items, the versions and labels of those of them for which the peer has sent a record.
    replaced: BTreeMap<Vec<u8>, (Version, Vec<u8>)>,
}

impl Rejections {
    pub fn new(mode: Rejected, address: Option<[u8; 8]>) -> Self {
        Self {
            mode,
            judge: Judge { peer: address.unwrap_or_default(), token: None },
            ..Self::default()
        }
    }

    /// Whether our record of this `rank` stays here, though the peer lacks it.
    pub fn withholds(&mut self, rank: u64, ours: OwnRecord<'_>, terms: &Terms) -> bool {
        if self.is_doomed(ours, terms) {
            self.found.undone.push(rank);
        } else if self.message(ours, terms).is_some() {
            self.found.withheld.push(rank);
        } else {
            return self.found.blocks_all;
        }
        true
    }

    /// How many of our records are known so far to stay here, as the peer has rejected them before.
    pub fn withheld_count(&self) -> u64 {
        let Found { withheld, needless, .. } = &self.found;
        BTreeSet::from_iter(withheld.iter().filter(|rank| !needless.contains(rank))).len() as u64
    }

    /// It takes the peer's record, and in an atomic sync that of every key which is sent.
    fn may_revert(&self, terms: &Terms, tree: &[u8], key: &[u8]) -> bool {
        self.mode == Rejected::Revert
            && *terms.scopes.get(tree, key) == Flow::BOTH
            && !(terms.is_atomic && terms.scopes.values().any(|flow| *flow == Flow::WRITE))
    }

    fn is_doomed(&self, ours: OwnRecord<'_>, terms: &Terms) -> bool {
        match terms.is_atomic {
            _ if self.doomed.is_empty() => false,
            true => self.may_revert(terms, ours.tree, ours.key),
            false => self.doomed.get(ours.item).is_some_and(|(label, _)| label == ours.label()),
        }
    }

    /// That of an earlier rejection that still holds. Nothing is reverted on the strength of one.
    fn message(&self, ours: OwnRecord<'_>, terms: &Terms) -> Option<String> {
        let remembered = self
            .remembered
            .as_ref()
            .filter(|_| !self.is_outdated && self.mode != Rejected::Retry)?;
        remembered
            .message(ours.item, ours.label())
            .filter(|_| !self.may_revert(terms, ours.tree, ours.key))
    }

    /// By which the peer's record of a key is judged.
    pub fn rule(&self, intake: &dyn Intake, tree: &[u8], key: &[u8]) -> Rule {
        self.replaced(tree, key).map_or(intake.rule(), |_| Rule::Source)
    }

    /// Writes a record of the peer's, or says why it is held back.
    pub fn write(
        &self,
        applier: &mut Applier,
        intake: &mut dyn Intake,
        record: RecordRef<'_>,
        terms: &Terms,
    ) -> Result<Option<Hold>> {
        match self.replaced(record.tree, record.key) {
            Some((version, label)) => {
                let ours = RecordRef { version: *version, value: Some(label), ..record };
                applier.revert(record, ours, &terms.theirs)
            }
            None => intake.write(applier, record, terms),
        }
    }

    /// Whether a change of the batch would remove a live key, in a way that counts against a limit.
    pub fn would_remove(
        &self,
        applier: &mut Applier,
        intake: &dyn Intake,
        owner: Side,
        record: RecordRef<'_>,
    ) -> Result<bool> {
        match owner {
            Side::Here => intake.would_remove(applier, record),
            Side::There => applier.would_delete(record, self.rule(intake, record.tree, record.key)),
        }
    }

    fn replaced(&self, tree: &[u8], key: &[u8]) -> Option<&(Version, Vec<u8>)> {
        let replaced = &self.found.replaced;
        (!replaced.is_empty()).then(|| replaced.get(&item_of(tree, key))).flatten()
    }
}

impl Context {
    /// Takes the `token` of the peer's check from its welcome.
    pub fn recall_rejections(&mut self, token: Option<[u8; 8]>) -> Result<()> {
        self.rejections.judge.token = token;
        self.rejections.remembered = Remembered::of(&self.store, self.rejections.judge);
        self.restart_rejections()
    }

    /// For each comparison, as ranks hold only for one.
    pub fn restart_rejections(&mut self) -> Result<()> {
        let Self { rejections: this, reconciler, terms, .. } = self;
        this.found = Found::default();
        for item in this.remembered.iter().filter(|_| terms.is_atomic).flat_map(Remembered::items) {
            let ours = reconciler
                .set_mut()
                .find(&item)?
                .filter(|(_, it)| terms.admits(Side::Here, it.tree, it.key));
            this.found.blocks_all |=
                ours.is_some_and(|(_, ours)| this.message(ours, terms).is_some());
        }
        Ok(())
    }

    /// Notes what a record of the peer's means for a rejected one of ours.
    pub fn meet_rejected(&mut self, theirs: Arrival<'_>) -> Result<()> {
        let Self { rejections: this, store, reconciler, terms, .. } = self;
        if this.doomed.is_empty() && this.remembered.is_none() {
            return Ok(());
        }
        let Some((rank, ours)) = reconciler.set_mut().find(theirs.item)? else { return Ok(()) };
        if this.is_doomed(ours, terms) {
            this.found.replaced.insert(ours.item.to_vec(), (ours.version(), ours.label().to_vec()));
        } else if this.message(ours, terms).is_some() {
            let is_same = terms.is_same(store, ours, theirs).unwrap_or(false);
            let winner = terms
                .ours
                .window(store, ours.tree, ours.key, Rule::Winner)
                .between(theirs.precedence(), ours.precedence());
            this.found.needless.extend((is_same || winner == Some(Winner::New)).then_some(rank));
        }
        Ok(())
    }

    /// Whether there may be a reason to compare again, now that the peer has settled.
    pub fn has_rejections_to_weigh(&self) -> bool {
        let Rejections { mode, rounds, found, .. } = &self.rejections;
        found.blocks_all
            || (*mode == Rejected::Revert
                && *rounds < MAX_ROUNDS
                && self.ledger.verdicts().next().is_some())
    }

    /// Takes the peer's verdicts, and says whether to compare again: to revert, or to send a whole that
    /// was withheld in vain. If that `keeps_snapshot`, a record that has changed since stays held.
    pub fn weigh_rejections(&mut self, keeps_snapshot: bool) -> Result<bool> {
        let Self { rejections: this, store, reconciler, terms, ledger, .. } = self;
        if this.found.blocks_all {
            this.is_outdated =
                this.found.withheld.iter().all(|rank| this.found.needless.contains(rank));
            return Ok(this.is_outdated);
        }
        let (mut has_more, latest) = (false, store.cursor_at_latest()?);
        for held in ledger.verdicts() {
            let item = item_of(&held.tree, &held.key);
            let Some((_, ours)) = reconciler.set_mut().find(&item)? else { continue };
            let stands =
                latest.standing(ours.tree, ours.key)?.is_some_and(|it| *it.label == *ours.label());
            if ours.version() == held.version
                && this.may_revert(terms, ours.tree, ours.key)
                && (stands || !keeps_snapshot)
            {
                // A document that has merged with the peer's meanwhile is refused once more.
                this.doomed.insert(item.clone(), (ours.label().to_vec(), held.clone()));
                has_more = true;
            }
        }
        this.rounds += 1;
        Ok(has_more)
    }

    /// Once all has come: reports what was withheld, and removes the records that are to be reverted and
    /// whose keys the peer lacks.
    pub fn settle_rejections(&mut self, intake: &mut dyn Intake) -> Result<()> {
        let Self { rejections: this, reconciler, terms, ledger, .. } = self;
        let mut withheld = BTreeSet::new();
        for &rank in this.found.withheld.iter().filter(|rank| !this.found.needless.contains(rank)) {
            if let Some(ours) = reconciler.set_mut().record(rank)?
                && withheld.insert(ours.item.to_vec())
            {
                ledger.withhold(ours.by_label(), &this.message(ours, terms).unwrap_or_default());
            }
        }
        self.remember_rejections(&withheld);
        for rank in std::mem::take(&mut self.rejections.found.undone) {
            let replaced = &self.rejections.found.replaced;
            if self
                .reconciler
                .set_mut()
                .record(rank)?
                .is_some_and(|it| !replaced.contains_key(it.item))
            {
                self.settle(rank, intake)?;
            }
        }
        Ok(())
    }

    /// Notes what the peer has refused, and forgets what it has been sent again or no longer lacks.
    fn remember_rejections(&mut self, withheld: &BTreeSet<Vec<u8>>) {
        let Self { rejections: this, store, terms, ledger, .. } = self;
        let is_over = |item: &[u8]| {
            let is_sent =
                split_item(item).is_ok_and(|(tree, key)| terms.admits(Side::Here, tree, key));
            is_sent && !withheld.contains(item)
        };
        let refused = Vec::from_iter(ledger.verdicts().filter(|_| this.judge.token.is_some()));
        let has_news = !refused.is_empty()
            || this.remembered.iter().flat_map(Remembered::items).any(|it| is_over(&it));
        if has_news && store.remember_rejections(this.judge, &refused, is_over).is_err() {
            tracing::debug!("could not remember what the peer has rejected");
        }
    }

    /// After the last commit: reports each record that was to be reverted as that, or as still held.
    pub fn report_reverts(&mut self) -> Result<()> {
        if self.rejections.doomed.is_empty() {
            return Ok(());
        }
        let latest = self.store.cursor_at_latest()?;
        for (label, held) in std::mem::take(&mut self.rejections.doomed).into_values() {
            let (now, report) =
                (latest.standing(&held.tree, &held.key)?, &mut self.ledger.ours.report);
            if now.is_some_and(|now| *now.label == *label) {
                let ours = RecordRef {
                    tree: &held.tree,
                    key: &held.key,
                    version: held.version,
                    value: None,
                };
                self.ledger.withhold(ours, held.message.as_deref().unwrap_or_default());
            } else if report.reverted_records.len() < MAX_LISTED {
                report.reverted_records.push(held);
            }
        }
        Ok(())
    }

    /// Whether the peer lacks a record of ours because it has rejected it, in this sync or an earlier one.
    pub fn has_rejections(&self) -> bool {
        let is_kept = |item: &Vec<u8>| {
            split_item(item).is_ok_and(|(tree, key)| {
                !self.terms.admits(Side::Here, tree, key)
                    && self.store.has_record(tree, key).unwrap_or(true)
            })
        };
        self.ledger.has_rejections()
            || self.rejections.remembered.iter().any(|it| it.items().iter().any(is_kept))
    }
}
