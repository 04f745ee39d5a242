//! A push: the records that are new in a link's scope since the last, in one frame. In protocol 3 it
//! may offer a value, which then travels by a stream.
//!
//! Whatever a push cannot do exactly as a sync would, it leaves to a sync.

use std::time::Duration;

use rangekv_reconcile::Violation;

use crate::error::{Error, Result};
use crate::record::{HoldReason, Precedence, RecordRef, Rule, Winner};
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{
    Applier, ChangeCursor, Hold, OwnRecord, Saver, ValueRef, item_prefix, split_item,
};
use crate::sync::job::Sequel;
use crate::sync::ledger::Ledger;
use crate::sync::terms::Terms;
use crate::sync::transfer::{Echoes, write_offer};
use crate::sync::values::{Outbox, Value, Wanted};
use crate::sync::wire::{
    Arrival, Offer, Payload, Protocol, PushSize, RecordReader, RecordWriter, STREAMED_BYTES,
};

/// Beyond so many records in written leaves, comparing fingerprints is the cheaper way, unless a sync
/// is to be avoided.
const MAX_READ_RECORDS: usize = 1 << 15;
const MAX_READ_FOR_PART: usize = 1 << 20;
/// No more large values than this are on their way at once.
pub(super) const MAX_STREAMS: usize = 256;

/// What is to be pushed, and how.
pub(super) struct Order<'a> {
    pub terms: &'a Terms,
    pub sequel: Sequel,
    pub echoes: &'a Echoes,
    pub outbox: &'a Outbox,
    /// The item to begin at.
    pub from: &'a [u8],
    /// A longer value is offered.
    pub unoffered_bytes: usize,
    /// Whether changes that do not fit go in further pushes, and not by a sync. That holds anyway if
    /// a large value is among them, as a sync would keep later writes waiting for it.
    pub is_in_parts: bool,
}

/// What some commits have changed.
#[derive(Default)]
pub(super) struct Gathered {
    /// The body of a push, which may be empty.
    pub body: Vec<u8>,
    /// The items and values that it offers.
    pub offers: Vec<(Vec<u8>, ValueRef)>,
    /// The item that the next part begins at.
    pub rest: Option<Vec<u8>>,
    /// The follower's own changes in the ranges that it only pulls.
    pub unsent: u64,
}

struct Packer<'a> {
    order: Order<'a>,
    writer: RecordWriter,
    size: PushSize,
    streams: usize,
    found: Gathered,
}

impl Packer<'_> {
    /// Says whether to go on.
    fn add(&mut self, record: OwnRecord<'_>) -> Result<bool> {
        let (Order { terms, echoes, outbox, .. }, bytes) = (&self.order, record.value_bytes());
        if echoes.contains(record.tree, record.label()) {
            return Ok(true);
        }
        let has_streams = terms.protocol == Protocol::Three && self.order.sequel == Sequel::Pushes;
        let is_large = has_streams && bytes >= STREAMED_BYTES;
        // A sync sends only the last of the values that the link has no time for.
        let is_overdue = is_large && outbox.count_of(record.item) > 1;
        if echoes.has_overflowed() || is_overdue || (is_large && terms.is_atomic) {
            self.found.rest = None;
            return Ok(false);
        }
        (self.order.is_in_parts, self.streams) =
            (self.order.is_in_parts || is_large, self.streams + usize::from(is_large));
        if self.found.rest.is_some()
            || self.streams > MAX_STREAMS
            || !self.size.add(record.item.len(), bytes, is_large)
        {
            self.found.rest.get_or_insert_with(|| record.item.to_vec());
            return Ok(has_streams && !self.order.is_in_parts);
        }
        if has_streams && bytes > self.order.unoffered_bytes {
            write_offer(&mut self.writer, self.order.terms, record)?;
            self.found.offers.push((record.item.to_vec(), record.value_ref()));
        } else {
            self.writer.push(record.item, record.version(), record.value()?.as_deref().into());
        }
        Ok(true)
    }

    fn finish(self, is_whole: bool) -> Option<Gathered> {
        let can_push = if self.found.rest.is_some() { self.order.is_in_parts } else { is_whole };
        can_push.then_some(Gathered { body: self.writer.body, ..self.found })
    }
}

/// `None` if it takes a sync to pass the changes on.
pub(super) fn gather(
    (old, new): (&ChangeCursor, &ChangeCursor),
    order: Order<'_>,
) -> Result<Option<Gathered>> {
    let Order { terms, sequel, echoes, from, .. } = order;
    let mut allowance = if order.is_in_parts { MAX_READ_FOR_PART } else { MAX_READ_RECORDS };
    let (writer, size, found) = Default::default();
    let mut packer = Packer { streams: order.outbox.len(), order, writer, size, found };
    let horizons =
        Some(&terms.ours).filter(|_| sequel == Sequel::Pushes && terms.sends(Side::Here));
    let Some(trees) = old.trees_until(new, &terms.scopes, horizons)? else { return Ok(None) };
    for tree in trees {
        let tree = tree?;
        if !tree.has_merge_of(&terms.ours) {
            return Ok(None);
        }
        let prefix = item_prefix(&tree.name);
        let Some(first) = from.strip_prefix(&prefix[..]).or((*from < *prefix).then_some(&[]))
        else {
            continue;
        };
        let ranges =
            terms.scopes.of(&tree.name).set().filter(|range| range.to.is_none_or(|to| first < to));
        for range in ranges.filter(|_| !terms.left_out.contains(&tree.name)) {
            let keys = (range.from.max(first), range.to);
            if terms.sends_in(Side::Here, *range.value) {
                if !tree.each_new_record(keys, &mut allowance, |record| packer.add(record))? {
                    return Ok(packer.finish(false));
                }
            } else if terms.initiator && !echoes.has_overflowed() && packer.found.rest.is_none() {
                // What this does not get to, the sync after the next check counts.
                tree.each_new_record(keys, &mut { MAX_READ_RECORDS }, |record| {
                    packer.found.unsent += u64::from(!echoes.contains(record.tree, record.label()));
                    Ok(true)
                })?;
            }
        }
    }
    Ok(packer.finish(true))
}

/// Shows `visit` each record of a push of the `sender`'s that keeps to the terms. With an offer, the
/// record has no value.
pub(super) fn each_record(
    body: &[u8],
    (terms, sender): (&Terms, Side),
    mut visit: impl FnMut(RecordRef<'_>, Option<Wanted>) -> Result<()>,
) -> Result<()> {
    if body.is_empty() {
        return Ok(());
    }
    let (mut reader, mut size) = (RecordReader::new(body, terms.protocol)?, PushSize::default());
    while let Some(arrival) = reader.next()? {
        let (arrival, offer) = match arrival.payload {
            Payload::Offer(offer) if terms.protocol == Protocol::Three => {
                (Arrival { payload: Payload::Tombstone, ..arrival }, Some(offer))
            }
            _ => (arrival, None),
        };
        let record = arrival.whole()?;
        if !terms.admits(sender, record.tree, record.key) {
            return Err(Violation::OutOfScope.into());
        }
        let bytes = offer.map_or(record.value.unwrap_or_default().len(), |offer| offer.value_bytes);
        if !size.add(arrival.item.len(), bytes, matches!(offer, Some(Offer { tag: Some(_), .. }))) {
            return Err(Violation::Oversized("push").into());
        }
        visit(record, offer.map(|offer| Wanted::new(arrival.item, arrival.version, offer)))?;
    }
    Ok(())
}

/// Whether an offered record may change the store as of `latest`, or why it is held back.
pub(super) fn judge(
    store: &Store,
    terms: &Terms,
    latest: &ChangeCursor,
    offer: &Wanted,
) -> Result<Result<bool, HoldReason>> {
    let (tree, key) = split_item(&offer.item)?;
    let ours = latest.standing(tree, key)?;
    let is_same = terms.may_reveal(tree, key)
        && ours.as_ref().is_some_and(|it| offer.check(terms.salt)(&it.label));
    let (new, old) =
        (Precedence { version: offer.version, live: true }, ours.map(|it| it.precedence));
    let by_digest = || Ok::<_, Error>(if is_same { Winner::Old } else { Winner::New });
    Ok(terms
        .ours
        .window(store, tree, key, Rule::Winner)
        .judge(new, old, by_digest)?
        .map(|it| it != Winner::Old))
}

/// How a side takes pushes in.
#[derive(Default)]
pub(super) struct Care {
    pub on_replace: Option<Saver>,
    pub limits_deletes: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Taken {
    Committed,
    /// It takes a sync: to settle a late record, to agree on a merge function, or to wait for another
    /// writer, which only a sync can tell the peer of.
    NeedsSync,
    /// It would delete a live key under a limit, which only a sync counts.
    Deletes,
    /// The parts of a value do not make it.
    Garbled,
}

/// Writes what is pushed. It waits for the writer's turn for up to `patience`.
pub(super) struct Taker<'a> {
    pub store: &'a Store,
    pub terms: &'a Terms,
    pub care: &'a Care,
    pub patience: Duration,
}

impl Taker<'_> {
    /// Commits all of a push durably, with the `values` that were fetched for its offers, or nothing.
    pub fn take_push(
        &self,
        body: &[u8],
        values: &[(Wanted, Vec<u8>)],
        ledger: &mut Ledger,
    ) -> Result<Taken> {
        let Some(mut applier) = self.applier(!body.is_empty() || !values.is_empty())? else {
            return Ok(Taken::NeedsSync);
        };
        let mut taken = Taken::Committed;
        let mut take = |record: RecordRef<'_>| {
            if taken != Taken::Deletes {
                let this = self.write(&mut applier, record, ledger)?;
                taken = if this == Taken::Committed { taken } else { this };
            }
            Ok(())
        };
        each_record(body, (self.terms, Side::There), |record, offer| {
            if offer.is_none() { take(record) } else { Ok(()) }
        })?;
        values.iter().try_for_each(|(wanted, value)| take(wanted.record(value)?))?;
        if taken == Taken::Committed {
            applier.commit(&mut ledger.ours)?;
        }
        Ok(taken)
    }

    /// Commits a large value, which has come after its push.
    pub fn take_value(&self, wanted: Wanted, value: Value, ledger: &mut Ledger) -> Result<Taken> {
        let (parts, leftover) = match value {
            Value::Checked(value) => return self.take_push(&[], &[(wanted, value)], ledger),
            Value::InParts(parts, leftover) => (*parts, leftover),
        };
        let Some(mut applier) = self.applier(true)? else { return Ok(Taken::NeedsSync) };
        let write =
            |applier: &mut Applier, record: RecordRef<'_>| self.write(applier, record, ledger);
        let taken =
            applier.with_gathered(wanted.record(&[])?, (parts, leftover.as_ref()), write)?;
        if taken == Some(Taken::Committed) {
            applier.commit(&mut ledger.ours)?;
        }
        Ok(taken.unwrap_or(Taken::Garbled))
    }

    fn applier(&self, has_records: bool) -> Result<Option<Applier>> {
        let mut applier = Applier::within(
            self.store,
            self.patience,
            &self.terms.setting(self.care.on_replace.as_ref()),
        )?;
        if let Some(applier) = applier.as_mut().filter(|_| has_records) {
            applier.note_push(&self.terms.adoption(Side::Here, Rule::Winner))?;
        }
        Ok(applier)
    }

    fn write(
        &self,
        applier: &mut Applier,
        record: RecordRef<'_>,
        ledger: &mut Ledger,
    ) -> Result<Taken> {
        if self.care.limits_deletes && applier.would_delete(record, Rule::Winner)? {
            return Ok(Taken::Deletes);
        }
        let held = match applier.receive(record) {
            Err(Error::MergeMissing { .. }) => None,
            held => held?,
        };
        let is_settled = held.is_none_or(|reason| hold_back(self.terms, record, reason, ledger));
        Ok(if is_settled && applier.has_merge_of(&self.terms.ours) {
            Taken::Committed
        } else {
            Taken::NeedsSync
        })
    }
}

/// Says no if it takes a sync: for a record that its holder has to keep or drop, to tell of a rejection,
/// or to refuse a whole.
pub(super) fn hold_back(
    terms: &Terms,
    record: RecordRef<'_>,
    hold: Hold,
    ledger: &mut Ledger,
) -> bool {
    let (RecordRef { tree, key, version, .. }, reason) = (record, hold.reason);
    ledger.hold_back(tree, key, version, hold);
    match reason {
        _ if terms.is_atomic => false,
        HoldReason::Late => !terms.peer_settles(tree, key, version),
        reason => reason != HoldReason::Rejected,
    }
}
