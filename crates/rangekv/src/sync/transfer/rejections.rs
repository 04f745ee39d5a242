//! What the side that starts a sync does with its records that the peer's check refuses.
//!
//! It remembers them in its store, and later syncs report them without sending them. Or it *reverts*
//! them: once the peer has settled, the two compare again, and for those keys alone this side acts as
//! a mirror. A record that has been written since it was refused is never reverted.

use std::collections::{BTreeMap, BTreeSet};

use super::{Context, Intake};
use crate::error::Result;
use crate::record::{RecordRef, Rule, Version};
use crate::report::{MAX_LISTED, Side};
use crate::store::Checkpoint;
use crate::store::replica::{Applier, Flow, Hold, Judge, OwnRecord, Remembered, item_prefix};
use crate::sync::ledger::Ledger;
use crate::sync::options::Rejected;
use crate::sync::terms::Terms;

/// A sync compares again no more often than this in order to revert.
const MAX_ROUNDS: u32 = 32;

#[derive(Default)]
pub(crate) struct Rejections {
    mode: Rejected,
    peer: [u8; 8],
    /// `None` if the peer has no check.
    judge: Option<Judge>,
    remembered: Option<Remembered>,
    /// Whether a record that is remembered keeps all of an atomic sync from being sent.
    blocks_all: bool,
    /// The items that were remembered, and are sent again.
    retried: BTreeSet<Vec<u8>>,
    revert: Revert,
}

#[derive(Default)]
struct Revert {
    rounds: u32,
    /// The item and the label of each record that is to go.
    records: BTreeSet<(Vec<u8>, Vec<u8>)>,
    /// In an atomic sync, the versions and the commits of their transactions.
    versions: BTreeSet<Version>,
    commits: BTreeSet<Checkpoint>,
    /// By their items, the versions and labels of those for which the peer has sent a record.
    replaced: BTreeMap<Vec<u8>, (Version, Vec<u8>)>,
    /// The ranks of those that the comparison has come to.
    met: Vec<u64>,
}

impl Revert {
    fn takes(&self, ours: OwnRecord<'_>, terms: &Terms) -> bool {
        self.rounds > 0
            && is_two_way(terms, ours.tree, ours.key)
            && (self.records.contains(&(ours.item.to_vec(), ours.label().to_vec()))
                || self.versions.contains(&ours.version())
                || self.commits.contains(&ours.arrival()))
    }
}

fn is_two_way(terms: &Terms, tree: &[u8], key: &[u8]) -> bool {
    *terms.scopes.get(tree, key) == Flow::BOTH
}

fn item_of(tree: &[u8], key: &[u8]) -> Vec<u8> {
    [&item_prefix(tree), key].concat()
}

impl Rejections {
    pub fn new(mode: Rejected, address: Option<[u8; 8]>) -> Self {
        Self { mode, peer: address.unwrap_or_default(), ..Self::default() }
    }

    /// Whether our record of this `rank` stays here, though the peer lacks it.
    pub fn withholds(
        &mut self,
        rank: u64,
        ours: OwnRecord<'_>,
        terms: &Terms,
        ledger: &mut Ledger,
    ) -> bool {
        if self.revert.takes(ours, terms) {
            self.revert.met.push(rank);
            return true;
        } else if self.blocks_all {
            return true;
        }
        let message = self.remembered.as_ref().and_then(|it| it.message(ours.item, ours.label()));
        let Some(message) = message else { return false };
        let stays = self.keeps_to_memory(ours, terms);
        if stays {
            ledger.withhold(ours.by_label(), &message);
        } else {
            self.retried.insert(ours.item.to_vec());
        }
        stays
    }

    /// Nothing is reverted on the strength of an old verdict.
    fn keeps_to_memory(&self, ours: OwnRecord<'_>, terms: &Terms) -> bool {
        self.mode == Rejected::Hold
            || (self.mode == Rejected::Revert && !is_two_way(terms, ours.tree, ours.key))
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
        let replaced = &self.revert.replaced;
        (!replaced.is_empty()).then(|| replaced.get(&item_of(tree, key))).flatten()
    }
}

impl Context {
    /// Takes the `token` of the peer's check from its welcome.
    pub fn recall_rejections(&mut self, token: Option<[u8; 8]>) -> Result<()> {
        let this = &mut self.rejections;
        this.judge = token.map(|token| Judge { peer: this.peer, token });
        this.remembered = this.judge.and_then(|judge| Remembered::of(&self.store, judge));
        self.restart_rejections()
    }

    /// For each comparison, as ranks hold only for one.
    pub fn restart_rejections(&mut self) -> Result<()> {
        let Self { rejections: this, reconciler, terms, ledger, .. } = self;
        (this.revert.replaced, this.revert.met, this.blocks_all) = Default::default();
        let Some(remembered) = this.remembered.as_ref().filter(|_| terms.is_atomic) else {
            return Ok(());
        };
        for item in remembered.items() {
            if let Some((_, ours)) = reconciler.set_mut().find(&item)?
                && terms.admits(Side::Here, ours.tree, ours.key)
                && this.keeps_to_memory(ours, terms)
                && let Some(message) = remembered.message(&item, ours.label())
            {
                ledger.withhold(ours.by_label(), &message);
                this.blocks_all = true;
            }
        }
        Ok(())
    }

    /// Notes that the peer has a record of `item`.
    pub fn claim_reverted(&mut self, item: &[u8]) -> Result<()> {
        let revert = &mut self.rejections.revert;
        if revert.rounds > 0
            && let Some((_, ours)) = self.reconciler.set_mut().find(item)?
            && revert.takes(ours, &self.terms)
        {
            revert.replaced.insert(item.to_vec(), (ours.version(), ours.label().to_vec()));
        }
        Ok(())
    }

    /// Whether the peer has rejected records that are to be reverted.
    pub fn wants_to_revert(&self) -> bool {
        let Rejections { mode, revert, .. } = &self.rejections;
        *mode == Rejected::Revert
            && revert.rounds < MAX_ROUNDS
            && self.ledger.verdicts().next().is_some()
    }

    /// Once the peer has settled: takes its verdicts, and says whether to compare again for them. If
    /// that `keeps_snapshot`, a record that has changed since stays held, and is left to the next sync.
    pub fn has_more_to_revert(&mut self, keeps_snapshot: bool) -> Result<bool> {
        let Self { rejections: Rejections { revert, .. }, reconciler, terms, ledger, .. } = self;

        let (mut verdicts, latest) = (Vec::new(), self.store.cursor_at_latest()?);
        for held in ledger.verdicts().filter(|held| is_two_way(terms, &held.tree, &held.key)) {
            let item = item_of(&held.tree, &held.key);
            let ours = reconciler
                .set_mut()
                .find(&item)?
                .filter(|(_, ours)| ours.version() == held.version);
            let Some((_, ours)) = ours else { continue };
            if keeps_snapshot
                && latest.standing(ours.tree, ours.key)?.is_none_or(|it| *it.label != *ours.label())
            {
                continue;
            }
            revert.records.insert((item.clone(), ours.label().to_vec()));
            if terms.is_atomic {
                revert.versions.insert(ours.version());
                revert.commits.extend(terms.ours.has_tables.then(|| ours.arrival()));
            }
            verdicts.push(held.clone());
        }
        let (has_more, listed) = (!verdicts.is_empty(), &mut ledger.ours.report.reverted_records);
        // A document that has merged with the peer's meanwhile is refused once more.
        let again = BTreeSet::from_iter(verdicts.iter().map(|it| (&it.tree, &it.key)));
        listed.retain(|it| !again.contains(&(&it.tree, &it.key)));
        listed.extend(verdicts.iter().take(MAX_LISTED - listed.len()).cloned());
        revert.rounds += u32::from(has_more);
        Ok(has_more)
    }

    /// At the end, removes the records that are to go and whose keys the peer has turned out to lack.
    pub fn revert_strays(&mut self, intake: &mut dyn Intake) -> Result<()> {
        for rank in std::mem::take(&mut self.rejections.revert.met) {
            let replaced = &self.rejections.revert.replaced;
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

    /// At the end, notes what the peer has refused.
    pub fn remember_rejections(&self) {
        let (Rejections { judge, retried, .. }, refused) =
            (&self.rejections, Vec::from_iter(self.ledger.verdicts()));
        if let Some(judge) = judge.filter(|_| !refused.is_empty() || !retried.is_empty())
            && self
                .store
                .remember_rejections(judge, &refused, |item| retried.contains(item))
                .is_err()
        {
            tracing::debug!("could not remember what the peer has rejected");
        }
    }
}
