//! The receiving half of a sync: takes the peer's records, and judges its offers.
//!
//! An offered value is asked for only if it may win and this store does not have it already.
//! Offers are judged against the snapshot; a record is judged again when it is written.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use rangekv_reconcile::Violation;

use super::{Context, Intake, same_value};
use crate::error::{Error, Result};
use crate::record::{HoldReason, Precedence, RecordRef, Winner};
use crate::store::replica::{OwnRecord, split_item};
use crate::sync::options::Late;
use crate::sync::wire::{Arrival, LARGE_VALUE_BYTES, PREVIEW_BYTES, Payload, Protocol, Verdict};

#[derive(Default)]
pub(crate) struct Receiver {
    /// For the offers of the peer's current turn. Each confirmation rests on one change of the batch.
    verdicts: Vec<Verdict>,
    /// The hashes of the items that the peer's next turn may bring, in order, with their verdicts.
    awaited: VecDeque<(u64, Verdict)>,
    /// The hashes of the items whose large values are to come last, with their sizes.
    postponed: HashMap<u64, usize>,
    hasher: RandomState,
}

impl Receiver {
    /// Takes a record of the peer's surplus, which is known to be in scope and asked for.
    pub fn accept(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        arrival: Arrival<'_>,
    ) -> Result<()> {
        let Payload::Offer { value_bytes, .. } = arrival.payload else {
            return self.take(context, intake, arrival);
        };
        let mut verdict = judge(context, intake, arrival)?;
        let can_wait =
            context.terms.protocol >= Protocol::Two && self.postponed.len() < Verdict::MAX_PER_TURN;
        if verdict == Verdict::Send && value_bytes > LARGE_VALUE_BYTES && can_wait {
            self.postponed.insert(self.hasher.hash_one(arrival.item), value_bytes);
            verdict = Verdict::Postpone;
        }
        self.give(verdict)?;
        if verdict == Verdict::Send
            || (verdict == Verdict::Late && context.terms.late == Late::Keep)
        {
            self.awaited.push_back((self.hasher.hash_one(arrival.item), verdict));
        }
        Ok(())
    }

    /// Takes a record that follows up an offer.
    pub fn accept_requested(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        arrival: Arrival<'_>,
    ) -> Result<()> {
        let hash = self.hasher.hash_one(arrival.item);
        if self.postponed.remove(&hash).is_some() {
            return self.take(context, intake, arrival);
        }
        loop {
            match self.awaited.pop_front() {
                Some((awaited, _)) if awaited == hash => {
                    return self.take(context, intake, arrival);
                }
                // The peer does not keep a late record that has changed since its snapshot.
                Some((_, Verdict::Late)) => {}
                _ => return Err(Violation::Unasked("a record").into()),
            }
        }
    }

    /// Checks that every value that we asked for has come, once no more can.
    pub fn close_requests(&mut self) -> Result<()> {
        match self.awaited.drain(..).any(|(_, verdict)| verdict == Verdict::Send) {
            true => Err(Error::protocol("no record for an offer that we took")),
            false => Ok(()),
        }
    }

    /// The body of a message of verdicts, if any is due, and whether the peer must act on it.
    pub fn take_verdicts(&mut self, intake: &mut dyn Intake) -> Option<(Vec<u8>, bool)> {
        let mut demanding = false;
        let code = |verdict| {
            demanding |= !matches!(verdict, Verdict::Skip | Verdict::Confirm);
            let receipt =
                || intake.receipts().and_then(VecDeque::pop_front).unwrap_or(Verdict::Skip);
            (verdict == Verdict::Confirm).then(receipt).unwrap_or(verdict) as u8
        };
        let body: Vec<u8> = self.verdicts.drain(..).map(code).collect();
        (!body.is_empty()).then_some((body, demanding))
    }

    /// Whether the peer's next turn may bring records that we ask for now.
    pub fn awaits_records(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// The size of the smallest large value that is still to come.
    pub fn smallest_postponed(&self) -> Option<usize> {
        self.postponed.values().copied().min()
    }

    pub fn is_idle(&self) -> bool {
        self.verdicts.is_empty()
    }

    fn take(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        arrival: Arrival<'_>,
    ) -> Result<()> {
        let record = arrival.whole()?;
        if intake.receipts().is_some() {
            self.give(Verdict::Confirm)?;
        }
        context.receive(record, intake)
    }

    fn give(&mut self, verdict: Verdict) -> Result<()> {
        if self.verdicts.len() == Verdict::MAX_PER_TURN {
            return Err(Violation::Oversized("list of offers").into());
        }
        self.verdicts.push(verdict);
        Ok(())
    }
}

fn judge(context: &mut Context, intake: &mut dyn Intake, offer: Arrival<'_>) -> Result<Verdict> {
    let Context { store, terms, reconciler, ledger, .. } = context;
    let (Payload::Offer { value_bytes, digest, preview }, version) = (offer.payload, offer.version)
    else {
        return Ok(Verdict::Skip);
    };
    let ((tree, key), has_receipts) = (split_item(offer.item)?, intake.receipts().is_some());
    let (rank, ours) = reconciler.set_mut().find(offer.item)?.unzip();
    let (new, old) = (Precedence { version, live: true }, ours.map(|ours| ours.precedence()));
    let by_preview = || likely_winner(preview, ours, terms.ours.merge(tree).is_some());
    match terms.ours.window(store, tree, key, intake.rule()).judge(new, old, by_preview)? {
        Ok(Winner::Old) => {
            // A receipt rests on our record, which may have changed since the snapshot.
            let Some(rank) = rank.filter(|_| has_receipts) else { return Ok(Verdict::Skip) };
            return context.settle(rank, intake).map(|()| Verdict::Confirm);
        }
        Ok(_) => {}
        Err(HoldReason::Late) if terms.peer_settles(tree, key, version) => {
            return Ok(Verdict::Late);
        }
        Err(reason) => {
            ledger.hold_back(tree, key, version, reason);
            return Ok(Verdict::Skip);
        }
    }
    if let Some(ours) = ours.filter(|ours| ours.value_bytes() == value_bytes)
        && let Some(value) = same_value(store, terms, ours, version, &digest)?
    {
        context.receive(RecordRef { tree, key, version, value: Some(&value) }, intake)?;
        return Ok(if has_receipts { Verdict::Confirm } else { Verdict::Skip });
    }
    Ok(Verdict::Send)
}

/// At equal versions, the new record unless the start of its value shows that it loses.
fn likely_winner(preview: &[u8], ours: Option<OwnRecord<'_>>, merges: bool) -> Result<Winner> {
    let Some(ours) = ours.filter(|_| !merges) else { return Ok(Winner::New) };
    let value = ours.value()?.unwrap_or_default();
    Ok(if *preview >= value[..value.len().min(PREVIEW_BYTES)] { Winner::New } else { Winner::Old })
}
