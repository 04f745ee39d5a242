//! The receiving half of a sync: takes the peer's records, and judges its offers.
//!
//! An offered value is asked for only if it may win and this store does not have it already.
//! Offers are judged against the snapshot; a record is judged again when it is written.

use std::collections::{HashMap, HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use rangekv_reconcile::Violation;

use super::{Context, Intake, has_same_value};
use crate::error::{Error, Result};
use crate::record::{HoldReason, Precedence, RecordRef, Winner};
use crate::store::replica::{OwnRecord, Wait, split_item};
use crate::sync::options::Late;
use crate::sync::values::{Arrived, DELTA_BYTES, Inbox, Value, Wanted};
use crate::sync::wire::{Arrival, LARGE_VALUE_BYTES, Offer, Payload, Protocol, StreamId, Verdict};

/// Large values wait for all others, unless so many are waiting.
const MAX_WAITING: usize = 4096;

#[derive(Default)]
pub(crate) struct Receiver {
    /// For the offers of the peer's current turn. Each confirmation rests on one change of the batch.
    verdicts: Vec<Verdict>,
    /// The hashes of the items that the peer's next turn may bring, in order, with their verdicts.
    awaited: VecDeque<(u64, Verdict)>,
    /// The hashes of the items whose large values are to come last, with their sizes.
    postponed: HashMap<u64, usize>,
    hasher: RandomState,
    /// In protocol 3, in place of those that are postponed.
    pub inbox: Inbox,
    /// In a comparison that overtakes, the hashes of the items whose streams are from before it.
    kept: Option<HashSet<u64>>,
    /// How many values have come by streams since this comparison began.
    pub streamed: usize,
    /// The streams whose values have gone to the batch or the store, in that order.
    written: Vec<StreamId>,
    /// Whether all else has travelled, so that large values are asked for.
    pub takes_large: bool,
}

impl Receiver {
    /// Takes a record of the peer's surplus, which is known to be in scope and asked for.
    pub fn accept(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        arrival: Arrival<'_>,
    ) -> Result<()> {
        let Payload::Offer(offer) = arrival.payload else {
            return self.take(context, intake, arrival);
        };
        if self.kept.as_ref().is_some_and(|kept| kept.contains(&self.hasher.hash_one(arrival.item)))
        {
            return self.skip();
        }
        let mut verdict = judge(context, intake, arrival, offer)?;
        if self.kept.is_some()
            && verdict == Verdict::Postpone
            && offer.value_bytes > LARGE_VALUE_BYTES
        {
            return self.skip();
        }
        let can_wait =
            context.terms.protocol == Protocol::Two && self.postponed.len() < Verdict::MAX_PER_TURN;
        if verdict == Verdict::Postpone && self.inbox.len() == Verdict::MAX_PER_TURN {
            return Err(Violation::Oversized("list of offers").into());
        } else if verdict == Verdict::Postpone {
            self.inbox.open(Some(Wanted::new(arrival.item, arrival.version, offer)));
        } else if verdict == Verdict::Send && offer.value_bytes > LARGE_VALUE_BYTES && can_wait {
            self.postponed.insert(self.hasher.hash_one(arrival.item), offer.value_bytes);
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

    /// For a comparison that overtakes. It opens no second stream for a key, and none for a large value.
    pub fn keep_only_streams(&mut self) {
        self.kept = Some(self.inbox.items().map(|item| self.hasher.hash_one(item)).collect());
        (self.verdicts, self.awaited, self.takes_large, self.streamed) = Default::default();
    }

    /// Answers an offer of a record that this store has.
    pub fn skip(&mut self) -> Result<()> {
        self.give(Verdict::Skip)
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

    pub fn accept_pieces(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        body: &[u8],
    ) -> Result<()> {
        self.inbox.take_pieces(body)?;
        self.write_arrived(context, intake)?;
        if self.inbox.should_shelve() { self.shelve(context) } else { Ok(()) }
    }

    pub fn shelve(&mut self, context: &Context) -> Result<()> {
        self.inbox.shelve(&context.store, &context.terms, Wait::Until(&context.cancel))
    }

    /// The next message of asks, once the verdicts are out. A stream ends only when its value is durable.
    pub fn next_asks(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
    ) -> Result<Option<Vec<u8>>> {
        while self.inbox.len() > 0 && context.trial.allows_writes() {
            let takes_large =
                self.takes_large || self.kept.is_some() || self.inbox.len() >= MAX_WAITING;
            self.inbox.begin(
                &context.store,
                &context.terms,
                if takes_large { usize::MAX } else { LARGE_VALUE_BYTES },
                None,
            )?;
            self.write_arrived(context, intake)?;
            if self.written.is_empty() {
                break;
            }
            context.commit(intake)?;
            for id in self.written.drain(..) {
                let receipt = intake.receipts().and_then(VecDeque::pop_front);
                self.inbox.close(id, Some(receipt.unwrap_or(Verdict::Skip) as u8));
            }
        }
        Ok(self.inbox.next_asks())
    }

    fn write_arrived(&mut self, context: &mut Context, intake: &mut dyn Intake) -> Result<()> {
        let cancel = context.cancel.clone();
        while let Some(arrived) =
            self.inbox.next_arrived(&context.store, &context.terms, Wait::Until(&cancel))?
        {
            let Arrived { id, wanted, value } = arrived;
            let is_written = match value {
                Value::Checked(value) => {
                    context.receive(wanted.record(&value)?, intake).map(|()| true)?
                }
                Value::InParts(parts, name) => {
                    let record = wanted.record(&[])?;
                    wanted
                        .tag
                        .into_iter()
                        .for_each(|tag| context.echoes.note_tag(record.tree, tag));
                    context.receive_in_parts(record, (*parts, name.as_ref()), intake)?
                }
            };
            if is_written {
                self.written.push(id);
                self.streamed += 1;
            } else {
                self.inbox.retry(id, &context.store, &context.terms, Wait::Until(&cancel))?;
            }
        }
        Ok(())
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

/// `Postpone` is for a value that is to come by a stream.
fn judge(
    context: &mut Context,
    intake: &mut dyn Intake,
    arrival: Arrival<'_>,
    offer: Offer<'_>,
) -> Result<Verdict> {
    let (Context { store, terms, reconciler, ledger, rejections, .. }, version) =
        (&mut *context, arrival.version);
    let ((tree, key), has_receipts) = (split_item(arrival.item)?, intake.receipts().is_some());
    let (rank, ours) = reconciler.set_mut().find(arrival.item)?.unzip();
    let (new, old) = (Precedence { version, live: true }, ours.map(|ours| ours.precedence()));
    let window = terms.ours.window(store, tree, key, rejections.rule(intake, tree, key));
    let merges = window.has_documents || terms.ours.merge(tree).is_some();
    match window.judge(new, old, || likely_winner(offer.preview, ours, merges))? {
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
            ledger.hold_back(tree, key, version, terms.audit_offer((tree, key, version), reason)?);
            return Ok(Verdict::Skip);
        }
    }
    let ours = ours.filter(|ours| ours.is_live() && terms.may_reveal(tree, key));
    // A delta finds that a large value is the same, and does not hold it in memory.
    if let Some(ours) =
        ours.filter(|ours| ours.value_bytes() == offer.value_bytes && offer.tag.is_none())
        && has_same_value(store, terms, ours, version, offer.digest)?
    {
        let value = ours.value()?;
        context.receive(RecordRef { tree, key, version, value: value.as_deref() }, intake)?;
        return Ok(if has_receipts { Verdict::Confirm } else { Verdict::Skip });
    }
    let has_base =
        terms.protocol == Protocol::Three && ours.is_some() && offer.value_bytes >= DELTA_BYTES;
    Ok(if has_base || offer.tag.is_some() { Verdict::Postpone } else { Verdict::Send })
}

/// At equal versions, the new record unless the start of its value shows that it loses.
fn likely_winner(preview: &[u8], ours: Option<OwnRecord<'_>>, merges: bool) -> Result<Winner> {
    let Some(ours) = ours.filter(|_| !merges) else { return Ok(Winner::New) };
    Ok(if *preview >= *ours.start_of_value(preview.len())? { Winner::New } else { Winner::Old })
}
