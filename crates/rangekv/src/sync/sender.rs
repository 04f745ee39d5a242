//! The sending half of a sync: streams our surplus, and follows up the verdicts on our offers.
//!
//! It holds only ranks, and reads records from the snapshot one message at a time.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use rangekv_reconcile::{Surplus, Violation};
use rangekv_tree::EntryRef;

use super::apply::Applier;
use super::batch::ChangeBatch;
use super::context::Context;
use super::forest::split_item;
use super::options::Late;
use super::records::{LARGE_VALUE_BYTES, PREVIEW_BYTES, Payload, RecordWriter, Verdict};
use super::terms::Terms;
use crate::error::Result;
use crate::record::Version;
use crate::report::Side;

/// A value up to this size is sent even if it may lose: an offer would cost a good part of that,
/// and a further turn.
const SMALL_VALUE_BYTES: usize = 256;

/// A hand-over ends its turn after this much, so that it frees room as it goes.
const HAND_OVER_TURN_BYTES: usize = 8 << 20;

/// Adjacent records to send, and whether the peer may have their keys.
struct SurplusRun {
    ranks: Range<u64>,
    contested: bool,
}

#[derive(Default)]
pub(super) struct Sender {
    surplus: VecDeque<SurplusRun>,
    /// The ranks of the offers that await a verdict; in a hand-over, of all that this turn sent.
    offered: Vec<u64>,
    /// The bytes of a hand-over's records in this turn.
    turn_bytes: usize,
    /// The ranks of the records that were asked for, with the new version of any that was kept.
    requested: VecDeque<(u64, Option<Version>)>,
    /// The sizes and ranks of the large values that were asked for, and wait for all else.
    postponed: BTreeSet<(usize, u64)>,
}

impl Sender {
    /// The peer sends no ranges before our reply, and we hold that until the last surplus is sent.
    pub fn refill(&mut self, surplus: Vec<Surplus>) {
        let run = |Surplus { ranks, contested, .. }| SurplusRun { ranks, contested };
        self.surplus = surplus.into_iter().map(run).collect();
    }

    /// Queues the whole scope, which has so many `records`, for a peer that may have any of them.
    pub fn send_all(&mut self, records: u64) {
        self.surplus = [SurplusRun { ranks: 0..records, contested: true }].into();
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

    /// The next message of surplus, unless all is sent or this turn has no room for more offers.
    pub fn next_records(&mut self, context: &mut Context) -> Result<Option<Vec<u8>>> {
        let mut writer = RecordWriter::default();
        while let Some(run) = self.surplus.front_mut()
            && self.offered.len() < Verdict::MAX_PER_TURN
            && self.turn_bytes < HAND_OVER_TURN_BYTES
        {
            let rank = run.ranks.start;
            if let Some((item, record)) = context.reconciler.set_mut().record(rank)? {
                let form = Form::of(&context.terms, split_item(item)?.0, record, run.contested);
                if !form.write(&mut writer, &context.terms, item, record)? {
                    break;
                }
                if matches!(form, Form::Offer) || context.terms.hands_over() {
                    self.offered.push(rank);
                }
            }
            context.ledger.records += 1;
            run.ranks.start += 1;
            if run.ranks.is_empty() {
                self.surplus.pop_front();
            }
        }
        if context.terms.hands_over() {
            self.turn_bytes = self.turn_bytes.saturating_add(writer.body.len());
        }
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
            if let Some((item, record)) = context.reconciler.set_mut().record(rank)?
                && !Form::Whole(version).write(&mut writer, &context.terms, item, record)?
            {
                break;
            }
            self.requested.pop_front();
            self.offered.extend(context.terms.hands_over().then_some(rank));
        }
        Ok((!writer.body.is_empty()).then_some(writer.body))
    }

    /// What the peer confirms goes to `batch`, to be evicted.
    pub fn handle_verdicts(
        &mut self,
        context: &mut Context,
        batch: &mut ChangeBatch,
        body: &[u8],
    ) -> Result<()> {
        self.turn_bytes = 0;
        if body.is_empty() || body.len() != self.offered.len() {
            return Err(Violation::Unasked("a verdict").into());
        }
        let (mut requested, mut late) = (Vec::new(), Vec::new());
        for (rank, &byte) in self.offered.drain(..).zip(body) {
            match Verdict::decode(byte, &context.terms)? {
                Verdict::Skip => {}
                Verdict::Send => requested.push((rank, None)),
                Verdict::Late => late.push(rank),
                Verdict::Confirm => {
                    if let Some((item, record)) = context.reconciler.set_mut().record(rank)? {
                        let (tree, key) = split_item(item)?;
                        batch.forget(tree, key, record);
                        batch.commit_if_full(context)?;
                    }
                }
                Verdict::Postpone => {
                    let record = context.reconciler.set_mut().record(rank)?;
                    self.postponed.insert((record.map_or(0, |(_, it)| it.value_bytes()), rank));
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
    let rewrites = context.terms.may_rewrite(Side::Here);
    let mut applier = rewrites.then(|| Applier::begin(context)).transpose()?;
    let Context { store, terms, reconciler, ledger, .. } = context;
    let (mut kept, now) = (Vec::new(), store.shared.options.wall_clock.now());
    for &rank in ranks {
        let Some((item, record)) = reconciler.set_mut().record(rank)? else { continue };
        let (tree, key) = split_item(item)?;
        let (version, horizon) = (Version::from_micros(record.stamp()), terms.theirs.horizon(tree));
        match (terms.request.late, &mut applier, version < horizon) {
            // One of the two clocks is wrong. By such a horizon even our newest writes are late,
            // and no version that we could honestly give them would be accepted.
            (Late::Keep | Late::Drop, _, true) if horizon > now => {
                ledger.leave_unsettled(tree, key, version)
            }
            (Late::Drop, Some(applier), true) => applier.drop_late(tree, key, version)?,
            (Late::Keep, Some(applier), true) => {
                kept.extend(
                    applier.rewrite_late(tree, key, version, horizon)?.map(|new| (rank, Some(new))),
                );
            }
            // Without asking our clock, the oldest version that the peer accepts is the safe one:
            // whatever we write later still beats it.
            (Late::Keep, None, true) => kept.push((rank, Some(horizon))),
            _ => return Err(Violation::Unasked("a verdict").into()),
        }
    }
    applier.map(|applier| applier.commit(ledger)).transpose()?;
    ledger.ours.kept += kept.len() as u64;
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
    fn of(terms: &Terms, tree: &[u8], record: EntryRef<'_>, contested: bool) -> Self {
        let least_bytes = if contested { SMALL_VALUE_BYTES } else { LARGE_VALUE_BYTES };
        let may_be_late = record.stamp() < terms.theirs.horizon(tree).as_micros();
        if !record.is_live() {
            Self::Whole(None)
        } else if terms.is_diff() {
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
        item: &[u8],
        record: EntryRef<'_>,
    ) -> Result<bool> {
        let value_bytes = record.value_bytes();
        if !writer.has_room(item, if let Self::Whole(_) = self { value_bytes } else { 0 }) {
            return Ok(false);
        }
        let version = Version::from_micros(record.stamp());
        let digest = || terms.digest(record.label());
        match self {
            Self::Whole(new) => {
                let value = record.value()?;
                writer.push(
                    item,
                    new.unwrap_or(version),
                    value.as_deref().map_or(Payload::Tombstone, Payload::Value),
                );
            }
            Self::Offer => {
                let value = record.value()?.unwrap_or_default();
                let preview = &value[..value.len().min(PREVIEW_BYTES)];
                writer.push(
                    item,
                    version,
                    Payload::Offer { value_bytes, digest: digest(), preview },
                );
            }
            Self::Head { contested } => {
                let digest =
                    contested.then(digest).and_then(|digest| digest.first_chunk().copied());
                writer.push(item, version, Payload::Head(digest));
            }
        }
        Ok(true)
    }
}
