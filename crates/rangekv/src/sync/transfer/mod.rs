//! Moving records: the `sender` streams our surplus, the `receiver` takes the peer's, and what
//! arrives waits in a `batch` until it is committed. Under a limit, `deletes` wait for the end, and
//! in a `trial` everything does. An atomic sync commits one `whole`. What the peer's check refuses is
//! left to `rejections`.
//!
//! Nothing here knows which job it serves. A job chooses the sender's [`Cargo`], and is the
//! [`Intake`] that writes the batch.

mod batch;
mod deletes;
mod echoes;
mod receiver;
mod rejections;
mod sender;
mod trial;
mod whole;

use std::collections::VecDeque;
use std::time::Instant;

use rangekv_reconcile::Reconciler;

use self::batch::Batch;
pub(super) use self::deletes::Deletes;
pub(super) use self::echoes::Echoes;
pub(super) use self::receiver::Receiver;
pub(super) use self::rejections::Rejections;
pub(super) use self::sender::{Cargo, Sender, settle_late, write_offer};
pub(super) use self::trial::{MAX_TRIAL_BYTES, Trial};
pub(super) use self::whole::Whole;
use super::ledger::Ledger;
use super::terms::Terms;
use super::wire::Verdict;
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{RecordRef, Rule, Version};
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{
    Applier, Flow, Forest, Gathered, Hold, LeftoverName, OwnRecord, Saver, Scopes,
};

/// What the parts of an exchange work on.
pub(super) struct Context {
    pub store: Store,
    pub cancel: Cancel,
    pub on_replace: Option<Saver>,
    pub terms: Terms,
    /// Its set is this side's snapshot.
    pub reconciler: Reconciler<Forest>,
    pub ledger: Ledger,
    pub batch: Batch,
    /// For a sync with a limit on them.
    pub deletes: Option<Deletes>,
    pub trial: Trial,
    /// For a side that receives in an atomic sync.
    pub whole: Option<Whole>,
    pub rejections: Rejections,
    /// For a sync that a live phase comes after.
    pub echoes: Echoes,
    /// For an initiator, until its peer has answered: the ranges to note as its own, and those that
    /// it was not granted.
    pub own_scopes: Option<[Scopes; 2]>,
}

/// How a job takes records into the store. By default, the winner of each key stays.
pub(super) trait Intake {
    /// By which offers are judged. It must be the one that `write` follows.
    fn rule(&self) -> Rule {
        Rule::Winner
    }

    /// Writes a record of the peer's, or says why it is held back.
    fn write(
        &mut self,
        applier: &mut Applier,
        record: RecordRef<'_>,
        _terms: &Terms,
    ) -> Result<Option<Hold>> {
        applier.receive(record)
    }

    /// Deals with a record of ours that was put into the batch.
    fn settle(&mut self, _: &mut Applier, _ours: RecordRef<'_>, _: &Terms) -> Result<()> {
        Ok(())
    }

    /// Whether `settle` would remove a live key, in a way that counts against a limit on deletes.
    fn would_remove(&self, _: &mut Applier, _ours: RecordRef<'_>) -> Result<bool> {
        Ok(false)
    }

    /// If the peer gets a receipt for every record: that for each change that was written, in turn.
    fn receipts(&mut self) -> Option<&mut VecDeque<Verdict>> {
        None
    }

    /// Takes the peer's receipt for our record of this rank.
    fn take_receipt(&mut self, _rank: u64, _: Verdict) {}
}

impl Context {
    /// It takes kilobytes, and a follower's thread keeps every page of stack that it has touched.
    pub fn new(
        store: &Store,
        cancel: &Cancel,
        terms: Terms,
        reconciler: Reconciler<Forest>,
    ) -> Box<Self> {
        let (on_replace, ledger, batch, deletes, echoes) = Default::default();
        let (store, cancel) = (store.clone(), cancel.clone());
        Box::new(Self {
            store,
            cancel,
            on_replace,
            terms,
            reconciler,
            ledger,
            batch,
            deletes,
            trial: Trial::None,
            whole: None,
            rejections: Rejections::default(),
            echoes,
            own_scopes: None,
        })
    }

    pub fn forest(&mut self) -> &mut Forest {
        self.reconciler.set_mut()
    }

    /// Has the store note which ranges its sync leaves out.
    pub fn note_own_scopes(&mut self) -> Result<()> {
        if let Some([own, refused]) = self.own_scopes.take() {
            // A copy of this store is larger too, until it has dropped what this one has purged.
            let Terms { ours, theirs, .. } = &self.terms;
            let is_peer_larger = theirs.records / 2 > ours.records && !ours.has_purged();
            let were_full = self.store.note_own_scopes(&own, is_peer_larger)?;
            let lost = refused
                .zip(&were_full, |flow, was| Flow { reads: flow.reads && *was, writes: false });
            self.ledger.lost_grants = lost.as_lost_grants();
        }
        Ok(())
    }

    /// Waits for the writer's turn.
    pub fn applier(&self) -> Result<Applier> {
        Applier::begin(&self.store, &self.cancel, &self.terms.setting(self.on_replace.as_ref()))
    }

    /// Adds a record of the peer's to the batch.
    pub fn receive(&mut self, record: RecordRef<'_>, intake: &mut dyn Intake) -> Result<()> {
        self.add(Side::There, record, intake)
    }

    fn add(&mut self, owner: Side, record: RecordRef<'_>, intake: &mut dyn Intake) -> Result<()> {
        // The record that fills a batch is not copied, as it may be huge.
        if let Some(whole) = &mut self.whole {
            if self.batch.has_room_for(record.value.unwrap_or_default()) {
                self.batch.add(owner, record);
                return Ok(());
            }
            whole.stage(&self.store)?.add(self.batch.records().chain([(owner, record)]))?;
            self.batch.clear();
            return Ok(());
        }
        if self.trial.allows_writes() && self.batch.is_full_with(record.value.unwrap_or_default()) {
            return self.commit_with(Some((owner, record)), intake);
        }
        self.batch.add(owner, record);
        if self.trial.allows_writes() { Ok(()) } else { self.commit(intake) }
    }

    /// Commits a record of the peer's whose value is in parts. Says no if they do not make that value.
    pub fn receive_in_parts(
        &mut self,
        record: RecordRef<'_>,
        parts: (Gathered, Option<&LeftoverName>),
        intake: &mut dyn Intake,
    ) -> Result<bool> {
        if let Some(whole) = &mut self.whole {
            return whole.stage(&self.store)?.add_gathered(record, parts.0);
        }
        self.commit(intake)?;
        let mut applier = self.applier_for(intake)?;
        let receipts = intake.receipts().map_or(0, |receipts| receipts.len());
        let write = |applier: &mut Applier, record: RecordRef<'_>| {
            self.rejections.write(applier, intake, record, &self.terms)
        };
        let Some(held) = applier.with_gathered(record, parts, write)? else {
            intake.receipts().into_iter().for_each(|it| it.truncate(receipts));
            return Ok(false);
        };
        held.into_iter().for_each(|reason| {
            self.ledger.hold_back(record.tree, record.key, record.version, reason)
        });
        applier.commit(&mut self.ledger.ours).map(|()| true)
    }

    fn applier_for(&self, intake: &mut dyn Intake) -> Result<Applier> {
        let mut applier = self.applier()?;
        if self.terms.sends(Side::There) {
            let adoption = self.terms.adoption(Side::Here, intake.rule());
            applier.belongs_to(&adoption, intake.receipts().is_some())?;
        }
        Ok(applier)
    }

    /// Adds our record of this rank to the batch, for `intake` to settle.
    pub fn settle(&mut self, rank: u64, intake: &mut dyn Intake) -> Result<()> {
        let Some(ours) = self.reconciler.set_mut().record(rank)? else { return Ok(()) };
        let (tree, key, version, label) =
            (ours.tree.to_vec(), ours.key.to_vec(), ours.version(), ours.label().to_vec());
        self.add(
            Side::Here,
            RecordRef { tree: &tree, key: &key, version, value: Some(&label) },
            intake,
        )
    }

    /// Makes the batch durable, unless it is part of a whole. After a failure its changes are gone, and the next sync makes them.
    pub fn commit(&mut self, intake: &mut dyn Intake) -> Result<()> {
        if !self.trial.allows_writes() {
            self.bound_trial();
        } else if !self.batch.is_empty() && self.whole.is_none() {
            self.commit_with(None, intake)?;
        }
        Ok(())
    }

    fn commit_with(
        &mut self,
        last: Option<(Side, RecordRef<'_>)>,
        intake: &mut dyn Intake,
    ) -> Result<()> {
        let outcome = self.applier_for(intake).and_then(|mut applier| {
            let (Self { store, terms, ledger, batch, deletes, echoes, rejections, .. }, started) =
                (&mut *self, Instant::now());
            for (owner, record) in batch.records().chain(last) {
                if let Some(deletes) = deletes
                    && rejections.would_remove(&mut applier, intake, owner, record)?
                {
                    deletes.keep(owner, record);
                    continue;
                }
                if owner == Side::Here {
                    intake.settle(&mut applier, record, terms)?;
                    continue;
                }
                if terms.follows {
                    echoes.note(store, record);
                }
                if let Some(reason) = rejections.write(&mut applier, intake, record, terms)? {
                    ledger.hold_back(record.tree, record.key, record.version, reason);
                }
            }
            applier.commit(&mut ledger.ours).map(|()| batch.learn(started.elapsed()))
        });
        self.batch.clear();
        outcome
    }
}

/// Whether the peer's record has our value too: hashed with the peer's `version`, that gives the
/// peer's `digest`.
pub(super) fn has_same_value(
    store: &Store,
    terms: &Terms,
    ours: OwnRecord<'_>,
    version: Version,
    digest: &[u8],
) -> Result<bool> {
    Ok(ours.is_live() && terms.salt.digest(&ours.label_at(store, version)?).starts_with(digest))
}
