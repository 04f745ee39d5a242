//! The sending half of a sync: streams our surplus, and follows up the verdicts on our offers.
//!
//! It holds only ranks, and reads records from the snapshot one message at a time.

use std::collections::{BTreeSet, VecDeque};

use rangekv_reconcile::Violation;

use super::{Context, Intake};
use crate::error::Result;
use crate::record::{RecordRef, Version};
use crate::report::Side;
use crate::store::replica::{Lateness, OwnRecord, Run};
use crate::sync::options::Late;
use crate::sync::terms::Terms;
use crate::sync::values::{Outbox, tag_of};
use crate::sync::wire::{
    LARGE_VALUE_BYTES, MAX_PIECE_BYTES, MAX_RECORDS_BYTES, Offer, Payload, Protocol, RecordWriter,
    STREAMED_BYTES, Verdict,
};

/// A value up to this size is sent even if it may lose: an offer would cost a good part of that,
/// and a further turn.
const SMALL_VALUE_BYTES: usize = 256;

/// In protocol 3 a turn brings the peer this much, or three times as much as all turns before it. So
/// the peer can soon say if another sync brings it the same, and a large sync still takes few turns.
const FIRST_SLICE_BYTES: usize = 512 << 10;

/// What travels for each record of the surplus.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Cargo {
    /// The record, or first an offer of it.
    #[default]
    Records,
    /// Likewise, and each gets a verdict as its receipt. A turn ends after `turn_bytes`.
    Receipted { turn_bytes: usize },
    /// No value, so that the peer has nothing to commit.
    Heads,
}

impl Cargo {
    pub fn max_message_bytes(self) -> usize {
        if self == Self::Heads { MAX_PIECE_BYTES } else { MAX_RECORDS_BYTES }
    }

    /// Whether the peer has to say what became of it.
    pub fn needs_reply(self) -> bool {
        self != Self::Heads
    }

    fn has_receipts(self) -> bool {
        matches!(self, Self::Receipted { .. })
    }
}

#[derive(Default)]
pub(crate) struct Sender {
    pub cargo: Cargo,
    surplus: VecDeque<Run>,
    /// A longer value whose key the peer may have is offered first.
    unoffered_bytes: usize,
    /// What was sent, or offered to come whole, before this turn and in it.
    slice: (usize, usize),
    /// The ranks of the records that await a verdict.
    offered: Vec<u64>,
    /// The bytes of surplus since the last verdicts.
    sent_bytes: usize,
    /// The ranks of the records that were asked for, with the new version of any that was kept.
    requested: VecDeque<(u64, Option<Version>)>,
    /// The sizes and ranks of the large values that were asked for, and wait for all else.
    postponed: BTreeSet<(usize, u64)>,
    /// In protocol 3, in place of those.
    pub outbox: Outbox,
}

impl Sender {
    pub fn new(cargo: Cargo) -> Self {
        Self { cargo, ..Self::default() }
    }

    /// The peer sends no ranges before our reply, and we hold that until the last surplus is sent.
    pub fn refill(&mut self, surplus: impl IntoIterator<Item = Run>) {
        self.refill_offering(surplus, SMALL_VALUE_BYTES);
    }

    /// Likewise, and of the values whose keys the peer may have, offers those of more than `bytes`.
    pub fn refill_offering(&mut self, surplus: impl IntoIterator<Item = Run>, bytes: usize) {
        (self.surplus, self.unoffered_bytes) = (surplus.into_iter().collect(), bytes);
    }

    pub fn begin_turn(&mut self) {
        self.slice = (self.slice.0.saturating_add(self.slice.1), 0);
    }

    /// How much more this turn may bring.
    fn room_bytes(&self) -> usize {
        let most =
            if let Cargo::Receipted { turn_bytes } = self.cargo { turn_bytes } else { usize::MAX };
        self.slice.0.saturating_mul(3).clamp(FIRST_SLICE_BYTES, most).saturating_sub(self.slice.1)
    }

    pub fn has_more(&self) -> bool {
        !self.surplus.is_empty() || !self.requested.is_empty()
    }

    pub fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    /// Queues postponed values, smallest first. Those that are far larger than the `smallest` that
    /// the peer has yet to send us wait for a later turn.
    pub fn release_postponed(&mut self, smallest: Option<usize>) {
        while let Some(&(bytes, rank)) = self.postponed.first()
            && smallest.is_none_or(|smallest| bytes / 2 < smallest)
        {
            self.postponed.pop_first();
            self.requested.push_back((rank, None));
        }
    }

    pub fn awaits_verdicts(&self) -> bool {
        !self.offered.is_empty()
    }

    /// The next message of surplus, unless all is sent or this turn has no room for more.
    pub fn next_records(&mut self, context: &mut Context) -> Result<Option<Vec<u8>>> {
        let mut writer = RecordWriter::default();
        let is_sliced = context.terms.protocol == Protocol::Three && self.cargo == Cargo::Records;
        let (room_bytes, mut offered_bytes) =
            (if is_sliced { self.room_bytes() } else { usize::MAX }, 0);
        while let Some(Run { ranks, contested }) = self.surplus.front_mut()
            && self.offered.len() + self.outbox.len() < Verdict::MAX_PER_TURN
            && writer.body.len().saturating_add(offered_bytes) < room_bytes
            && !matches!(self.cargo, Cargo::Receipted { turn_bytes } if self.sent_bytes >= turn_bytes)
        {
            if let Some(record) = context.reconciler.set_mut().record(ranks.start)?
                && !context.rejections.withholds(ranks.start, record, &context.terms)
            {
                let form = Form::of(
                    self.cargo,
                    &context.terms,
                    record,
                    contested.then_some(self.unoffered_bytes),
                );
                if !form.write(&mut writer, &context.terms, record)? {
                    break;
                }
                if matches!(form, Form::Offer) && record.value_bytes() < STREAMED_BYTES {
                    offered_bytes += record.value_bytes();
                }
                if matches!(form, Form::Offer) || self.cargo.has_receipts() {
                    self.offered.push(ranks.start);
                }
            }
            context.ledger.records += 1;
            ranks.start += 1;
            if ranks.is_empty() {
                self.surplus.pop_front();
            }
        }
        self.sent_bytes = self.sent_bytes.saturating_add(writer.body.len());
        self.slice.1 = self.slice.1.saturating_add(writer.body.len() + offered_bytes);
        if self.surplus.is_empty() {
            // It can be megabytes long, and the next is made before this one would be replaced.
            self.surplus.shrink_to_fit();
        }
        Ok((!writer.body.is_empty()).then_some(writer.body))
    }

    /// The next message of records that were asked for.
    pub fn next_requested(&mut self, context: &mut Context) -> Result<Option<Vec<u8>>> {
        let mut writer = RecordWriter::default();
        while let Some(&(rank, version)) = self.requested.front() {
            if let Some(record) = context.reconciler.set_mut().record(rank)?
                && !Form::Whole(version).write(&mut writer, &context.terms, record)?
            {
                break;
            }
            self.requested.pop_front();
            self.offered.extend(self.cargo.has_receipts().then_some(rank));
        }
        Ok((!writer.body.is_empty()).then_some(writer.body))
    }

    /// The next message of pieces, unless none is due or this turn has no room for more.
    pub fn next_pieces(&mut self, terms: &Terms) -> Result<Option<Vec<u8>>> {
        // On a live link, new writes wait for the end of a turn.
        let most =
            if terms.follows { FIRST_SLICE_BYTES.saturating_sub(self.slice.1) } else { usize::MAX };
        let body = self.outbox.next_pieces(&terms.salt, self.room_bytes().min(most))?;
        self.slice.1 = self.slice.1.saturating_add(body.as_ref().map_or(0, Vec::len));
        Ok(body)
    }

    /// The receipts among them go to `intake`.
    pub fn handle_asks(&mut self, intake: &mut dyn Intake, body: &[u8]) -> Result<()> {
        let has_receipts = self.cargo.has_receipts();
        self.outbox.take_asks(body, |rank, code| {
            match Verdict::decode(code, Protocol::Three, has_receipts)? {
                Verdict::Skip => {}
                receipt @ (Verdict::Confirm | Verdict::Had | Verdict::Beaten) => {
                    intake.take_receipt(rank, receipt)
                }
                _ => return Err(Violation::Malformed("receipt").into()),
            }
            Ok(())
        })
    }

    /// The receipts among them go to `intake`.
    pub fn handle_verdicts(
        &mut self,
        context: &mut Context,
        intake: &mut dyn Intake,
        body: &[u8],
    ) -> Result<()> {
        self.sent_bytes = 0;
        if body.is_empty() || body.len() != self.offered.len() {
            return Err(Violation::Unasked("a verdict").into());
        }
        let (mut requested, mut late) = (Vec::new(), Vec::new());
        for (rank, &byte) in self.offered.drain(..).zip(body) {
            match Verdict::decode(byte, context.terms.protocol, self.cargo.has_receipts())? {
                Verdict::Skip => {}
                // The peer could otherwise make this side hold the largest value in memory.
                Verdict::Send
                    if context.terms.protocol == Protocol::Three
                        && context
                            .forest()
                            .record(rank)?
                            .is_some_and(|it| it.value_bytes() >= STREAMED_BYTES) =>
                {
                    return Err(Violation::Unasked("a verdict").into());
                }
                Verdict::Send => requested.push((rank, None)),
                Verdict::Late => late.push(rank),
                receipt @ (Verdict::Confirm | Verdict::Had | Verdict::Beaten) => {
                    intake.take_receipt(rank, receipt)
                }
                Verdict::Postpone if context.terms.protocol == Protocol::Three => {
                    let record = context.forest().record(rank)?.filter(OwnRecord::is_live);
                    let record = record.ok_or(Violation::Unasked("a verdict"))?;
                    self.outbox.open(record.item, record.value_ref(), rank);
                }
                Verdict::Postpone => {
                    let record = context.forest().record(rank)?;
                    self.postponed.insert((record.map_or(0, |it| it.value_bytes()), rank));
                }
            }
        }
        if !late.is_empty() {
            requested.extend(settle_late(context, &late)?);
            requested.sort();
        }
        self.requested = requested.into();
        Ok(())
    }
}

/// Keeps or drops our late records, and returns those to send with their new versions.
pub(crate) fn settle_late(
    context: &mut Context,
    ranks: &[u64],
) -> Result<Vec<(u64, Option<Version>)>> {
    let may_write = context.terms.initiator || context.terms.sends(Side::There);
    let mut applier = may_write.then(|| context.applier()).transpose()?;
    let (Context { store, terms, reconciler, ledger, deletes, .. }, mut kept) =
        (context, Vec::new());
    for &rank in ranks {
        let Some(ours) = reconciler.set_mut().record(rank)?.map(|it| it.by_label()) else {
            continue;
        };
        let RecordRef { tree, key, version, .. } = ours;
        let applier = applier.as_mut().filter(|_| terms.may_rewrite(Side::Here, tree, key));
        match (terms.late, applier, terms.theirs.lateness(store, tree, key, version)) {
            (Late::Drop, Some(_), Lateness::Before(_))
                if !terms.may_drop(Side::Here, tree, key, version) =>
            {
                ledger.leave_unsettled(tree, key, version)
            }
            (Late::Keep | Late::Drop, _, Lateness::Doubtful) => {
                ledger.leave_unsettled(ours.tree, ours.key, ours.version)
            }
            (Late::Drop, Some(applier), Lateness::Before(_)) => match deletes {
                Some(deletes) if applier.would_drop(ours)? => deletes.keep_late(ours),
                Some(_) => {}
                None => applier
                    .drop_late(ours)?
                    .into_iter()
                    .for_each(|hold| ledger.hold_back(tree, key, version, hold)),
            },
            (Late::Keep, Some(applier), Lateness::Before(least)) => {
                match applier.keep_late(ours, least)? {
                    Ok(new) => kept.extend(new.map(|new| (rank, Some(new)))),
                    Err(hold) => ledger.hold_back(tree, key, version, hold),
                }
            }
            // Without asking our clock, the oldest version that the peer accepts is the safe one:
            // whatever we write later still beats it.
            (Late::Keep, None, Lateness::Before(least)) => kept.push((rank, Some(least))),
            _ => return Err(Violation::Unasked("a verdict").into()),
        }
    }
    applier.map(|applier| applier.commit(&mut ledger.ours)).transpose()?;
    ledger.ours.report.late_kept += kept.len() as u64;
    Ok(kept)
}

/// How much of a record travels.
#[derive(Clone, Copy)]
enum Form {
    /// All of it, perhaps under a new version.
    Whole(Option<Version>),
    Offer,
    Head {
        contested: bool,
    },
}

impl Form {
    /// If the peer may have the key, a value of more than `contested` bytes is offered.
    fn of(cargo: Cargo, terms: &Terms, record: OwnRecord<'_>, contested: Option<usize>) -> Self {
        let most =
            if terms.protocol == Protocol::Three { STREAMED_BYTES - 1 } else { LARGE_VALUE_BYTES };
        let least_bytes = contested.unwrap_or(most);
        let may_be_late = record.version() < terms.theirs.late_before(record.tree, record.key);
        if !record.is_live() {
            Self::Whole(None)
        } else if cargo == Cargo::Heads {
            Self::Head { contested: contested.is_some() }
        } else if record.value_bytes() > least_bytes || may_be_late {
            Self::Offer
        } else {
            Self::Whole(None)
        }
    }

    /// Adds the record to a message, if there is room.
    fn write(
        self,
        writer: &mut RecordWriter,
        terms: &Terms,
        record: OwnRecord<'_>,
    ) -> Result<bool> {
        let (item, version, value_bytes) = (record.item, record.version(), record.value_bytes());
        if !writer.has_room(item, if let Self::Whole(_) = self { value_bytes } else { 0 }) {
            return Ok(false);
        }
        match self {
            Self::Whole(new) => {
                writer.push(item, new.unwrap_or(version), record.value()?.as_deref().into())
            }
            Self::Offer => write_offer(writer, terms, record)?,
            Self::Head { contested } => {
                let json = contested.then(|| record.hash_of_json()).transpose()?.flatten();
                let digest = contested
                    .then(|| terms.salt.digest(json.as_ref().map_or(record.label(), |it| it)));
                let digest = digest.and_then(|it| it.first_chunk().copied());
                writer.push(item, version, Payload::Head(digest));
            }
        }
        Ok(true)
    }
}

pub(crate) fn write_offer(
    writer: &mut RecordWriter,
    terms: &Terms,
    record: OwnRecord<'_>,
) -> Result<()> {
    let ((digest_bytes, preview_bytes), value_bytes) =
        (Offer::lengths(terms.protocol), record.value_bytes());
    let (digest, preview) =
        (terms.salt.digest(record.label()), &record.start_of_value(preview_bytes)?);
    let is_streamed = terms.protocol == Protocol::Three && value_bytes >= STREAMED_BYTES;
    let tag = is_streamed.then(|| tag_of(record.label()));
    let offer = Offer { value_bytes, digest: &digest[..digest_bytes], preview, tag };
    writer.push(record.item, record.version(), Payload::Offer(offer));
    Ok(())
}
