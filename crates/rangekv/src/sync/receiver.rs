//! The receiving half of a sync: takes the peer's records, and judges its offers.
//!
//! An offered value is asked for only if it may win and this store does not have it already.
//! Offers are judged against the snapshot; a record is judged again when it is written.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use rangekv_reconcile::Violation;
use rangekv_tree::{Bytes, Entry, EntryRef};

use super::batch::ChangeBatch;
use super::context::Context;
use super::forest::split_item;
use super::options::Late;
use super::protocol::Protocol;
use super::records::{Arrival, LARGE_VALUE_BYTES, PREVIEW_BYTES, Payload, Verdict};
use super::terms::Terms;
use crate::error::{Error, Result};
use crate::record::{HoldReason, Precedence, Version, Window, Winner, entry};
use crate::store::Store;

#[derive(Default)]
pub(super) struct Receiver {
    pub batch: ChangeBatch,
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
    pub fn accept(&mut self, context: &mut Context, arrival: Arrival<'_>) -> Result<()> {
        let Payload::Offer { value_bytes, .. } = arrival.payload else {
            return self.take(context, arrival);
        };
        let mut verdict = self.judge(context, arrival)?;
        let can_wait =
            context.terms.protocol == Protocol::Two && self.postponed.len() < Verdict::MAX_PER_TURN;
        if verdict == Verdict::Send && value_bytes > LARGE_VALUE_BYTES && can_wait {
            self.postponed.insert(self.hasher.hash_one(arrival.item), value_bytes);
            verdict = Verdict::Postpone;
        }
        self.give(verdict)?;
        if verdict == Verdict::Send
            || (verdict == Verdict::Late && context.terms.request.late == Late::Keep)
        {
            self.awaited.push_back((self.hasher.hash_one(arrival.item), verdict));
        }
        Ok(())
    }

    /// Takes a record that follows up an offer.
    pub fn accept_requested(&mut self, context: &mut Context, arrival: Arrival<'_>) -> Result<()> {
        let hash = self.hasher.hash_one(arrival.item);
        if self.postponed.remove(&hash).is_some() {
            return self.take(context, arrival);
        }
        loop {
            match self.awaited.pop_front() {
                Some((awaited, _)) if awaited == hash => return self.take(context, arrival),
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
    pub fn take_verdicts(&mut self) -> Option<(Vec<u8>, bool)> {
        let mut demanding = false;
        let code = |verdict| {
            demanding |= !matches!(verdict, Verdict::Skip | Verdict::Confirm);
            let fell =
                verdict == Verdict::Confirm && self.batch.confirmed.pop_front() != Some(true);
            (if fell { Verdict::Skip } else { verdict }) as u8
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

    fn take(&mut self, context: &mut Context, arrival: Arrival<'_>) -> Result<()> {
        let value = match arrival.payload {
            Payload::Tombstone => None,
            Payload::Value(value) => Some(value),
            _ => return Err(Violation::Malformed("record").into()),
        };
        let (tree, key) = split_item(arrival.item)?;
        if context.terms.hands_over() {
            self.give(Verdict::Confirm)?;
        }
        Ok(self.batch.push(context, tree, entry(key, arrival.version, value))?)
    }

    fn give(&mut self, verdict: Verdict) -> Result<()> {
        if self.verdicts.len() == Verdict::MAX_PER_TURN {
            return Err(Violation::Oversized("list of offers").into());
        }
        self.verdicts.push(verdict);
        Ok(())
    }

    fn judge(&mut self, context: &mut Context, offer: Arrival<'_>) -> Result<Verdict> {
        let Context { store, terms, reconciler, ledger, .. } = context;
        let (Payload::Offer { value_bytes, digest, preview }, version) =
            (offer.payload, offer.version)
        else {
            return Ok(Verdict::Skip);
        };
        let (tree, key) = split_item(offer.item)?;
        let ours = reconciler.set_mut().find(offer.item)?.map(|(_, ours)| ours);
        let window = Window { horizon: terms.ours.horizon(tree), latest: store.latest_accepted() };
        let old = ours.map(|ours| (ours.stamp(), ours.is_live()).into());
        let (window, old) = if terms.mirrors { (window.for_mirror(), None) } else { (window, old) };
        let by_preview = || likely_winner(preview, ours, terms.ours.merge(tree).is_some());
        match window.judge(Precedence { version, live: true }, old, by_preview)? {
            Ok(Winner::Old) => {
                let Some(ours) = ours.filter(|_| terms.hands_over()) else {
                    return Ok(Verdict::Skip);
                };
                self.batch.vouch(tree, key, ours);
                return Ok(self.batch.commit_if_full(context).map(|()| Verdict::Confirm)?);
            }
            Ok(_) => {}
            Err(HoldReason::Late) if terms.peer_settles_late() => return Ok(Verdict::Late),
            Err(reason) => {
                ledger.hold_back(tree, key, version, reason);
                return Ok(Verdict::Skip);
            }
        }
        if let Some(ours) = ours.filter(|ours| ours.value_bytes() == value_bytes)
            && let Some(value) = same_value(store, terms, ours, version, &digest)?
        {
            self.batch.push(context, tree, entry(key, version, Some(&value)))?;
            return Ok(if context.terms.hands_over() { Verdict::Confirm } else { Verdict::Skip });
        }
        Ok(Verdict::Send)
    }
}

/// At equal versions, the new record unless the start of its value shows that it loses.
fn likely_winner(preview: &[u8], ours: Option<EntryRef<'_>>, merges: bool) -> Result<Winner> {
    let Some(ours) = ours.filter(|_| !merges) else { return Ok(Winner::New) };
    let value = ours.value()?.unwrap_or_default();
    Ok(if *preview >= value[..value.len().min(PREVIEW_BYTES)] { Winner::New } else { Winner::Old })
}

/// Our value, if the peer's record has it too: hashed with the peer's version, it gives the peer's
/// digest.
pub(super) fn same_value(
    store: &Store,
    terms: &Terms,
    ours: EntryRef<'_>,
    version: Version,
    digest: &[u8],
) -> Result<Option<Bytes>> {
    let Some(value) = ours.value()? else { return Ok(None) };
    let mut label = ours.label().to_vec();
    let record = Entry { key: &ours.key(), stamp: version.as_micros(), value: Some(&value) };
    store.database().monoid().lift(record, &mut label);
    Ok(terms.digest(&label).starts_with(digest).then_some(value))
}
