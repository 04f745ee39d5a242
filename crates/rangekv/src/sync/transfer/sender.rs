//! The sending half of a sync: streams our surplus, and follows up the verdicts on our offers.
//!
//! It holds only ranks, and reads records from the snapshot one message at a time.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rangekv_reconcile::Violation;

use super::{Context, Intake};
use crate::error::Result;
use crate::record::{RecordRef, Version};
use crate::report::Side;
use crate::store::replica::{Lateness, OwnRecord};
use crate::sync::options::Late;
use crate::sync::terms::Terms;
use crate::sync::wire::{
    LARGE_VALUE_BYTES, MAX_PIECE_BYTES, MAX_RECORDS_BYTES, PREVIEW_BYTES, Payload, RecordWriter,
    Verdict,
};

/// A value up to this size is sent even if it may lose: an offer would cost a good part of that,
/// and a further turn.
const SMALL_VALUE_BYTES: usize = 256;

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
    /// Runs of records to send, each with whether the peer may have their keys.
    surplus: VecDeque<(Range<u64>, bool)>,
    /// The ranks of the records that await a verdict.
    offered: Vec<u64>,
    /// The bytes of surplus since the last verdicts.
    sent_bytes: usize,
    /// The ranks of the records that were asked for, with the new version of any that was kept.
    requested: VecDeque<(u64, Option<Version>)>,
    /// The sizes and ranks of the large values that were asked for, and wait for all else.
    postponed: BTreeSet<(usize, u64)>,
}

impl Sender {
    pub fn new(cargo: Cargo) -> Self {
        Self { cargo, ..Self::default() }
    }

    /// The peer sends no ranges before our reply, and we hold that until the last surplus is sent.
    pub fn refill(&mut self, surplus: impl IntoIterator<Item = (Range<u64>, bool)>) {
        self.surplus = surplus.into_iter().collect();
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
        while let Some((ranks, contested)) = self.surplus.front_mut()
            && self.offered.len() < Verdict::MAX_PER_TURN
            && !matches!(self.cargo, Cargo::Receipted { turn_bytes } if self.sent_bytes >= turn_bytes)
        {
            if let Some(record) = context.reconciler.set_mut().record(ranks.start)? {
                let form = Form::of(self.cargo, &context.terms, record, *contested);
                if !form.write(&mut writer, &context.terms, record)? {
                    break;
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
                Verdict::Send => requested.push((rank, None)),
                Verdict::Late => late.push(rank),
                receipt @ (Verdict::Confirm | Verdict::Had | Verdict::Beaten) => {
                    intake.take_receipt(rank, receipt)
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
fn settle_late(context: &mut Context, ranks: &[u64]) -> Result<Vec<(u64, Option<Version>)>> {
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
                None => applier.drop_late(ours)?,
            },
            (Late::Keep, Some(applier), Lateness::Before(least)) => {
                kept.extend(applier.keep_late(ours, least)?.map(|new| (rank, Some(new))));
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
    fn of(cargo: Cargo, terms: &Terms, record: OwnRecord<'_>, contested: bool) -> Self {
        let least_bytes = if contested { SMALL_VALUE_BYTES } else { LARGE_VALUE_BYTES };
        let may_be_late = record.version() < terms.theirs.late_before(record.tree, record.key);
        if !record.is_live() {
            Self::Whole(None)
        } else if cargo == Cargo::Heads {
            Self::Head { contested }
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
        let digest = || terms.digest(record.label());
        match self {
            Self::Whole(new) => {
                writer.push(item, new.unwrap_or(version), record.value()?.as_deref().into())
            }
            Self::Offer => {
                let (value, digest) = (record.value()?.unwrap_or_default(), digest());
                let preview = &value[..value.len().min(PREVIEW_BYTES)];
                writer.push(item, version, Payload::Offer { value_bytes, digest, preview });
            }
            Self::Head { contested } => {
                let digest = contested.then(digest).and_then(|it| it.first_chunk().copied());
                writer.push(item, version, Payload::Head(digest));
            }
        }
        Ok(true)
    }
}
