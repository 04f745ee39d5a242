//! Sending what has arrived since the last sync, by name.
//!
//! The answerer proposes it, with a sample of its own arrivals, from which the initiator sees whether
//! a third store has brought both the same. The initiator lists first. The answerer then lists its
//! own, less what has lost or was the same, and with what beats a record of the initiator's.

use std::collections::HashSet;

use rangekv_reconcile::Violation;
use rangekv_reconcile::codec::{Input, put_varint};

use super::acquaintance::{Acquaintance, Since};
use super::mentions;
use crate::error::Result;
use crate::record::Winner;
use crate::report::Side;
use crate::store::replica::{Forest, Run};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Context, MAX_TRIAL_BYTES};
use crate::sync::values::{DELTA_BYTES, UNOFFERED_BYTES};
use crate::sync::wire::{Arrival, STREAMED_BYTES};

/// A side with more arrivals than this leaves them to the reconciler.
const MAX_ARRIVALS: usize = 1 << 18;
/// The most for the keys that a mirror mentions.
pub(crate) const MAX_LISTED_BYTES: usize = 8 << 20;
const SAMPLES: usize = 32;
pub(crate) const MAX_RECENT_BYTES: usize = 16 + 4 * SAMPLES;

/// To offer more records than this which the peer has, or may well have, costs more than a descent.
const MAX_NEEDLESS: u64 = 4096;
/// Where the peer cannot be asked what it has, a list of up to so many is sent whole all the same.
const FEW_RECORDS: usize = 512;

/// The flags of a proposal.
const LISTS_NOW: u8 = 1;
const PULLS: u8 = 2;
/// The replies to one.
const DECLINED: u8 = 0;
const WHOLE: u8 = 1;
const OFFERED: u8 = 2;
/// In the end of the answerer's list.
const PASSED_OVER: u8 = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Proposed,
    /// The initiator lists.
    First,
    /// The answerer does.
    Second,
}

pub(crate) struct Listing {
    stage: Stage,
    /// The ranks of our arrivals, which ascend. Once we have begun to list, of those that we do.
    own: Vec<u64>,
    /// Our records of keys that the peer has listed: those that we need not send, and the others.
    settled: Vec<u64>,
    winners: Vec<u64>,
    is_offering: bool,
    /// Whether we only name our keys, as a mirror, whose own records lose.
    mentions: bool,
    /// Whether the peer's mentions were too wide to answer.
    has_passed_over: bool,
    /// How many records the peer has listed.
    count: usize,
}

/// What the initiator makes of a proposal.
pub(crate) struct Taken {
    /// `None` if it declines.
    pub listing: Option<Listing>,
    pub reply: Option<Vec<u8>>,
}

impl Listing {
    fn new(stage: Stage, own: Vec<u64>, is_offering: bool) -> Self {
        let (settled, winners) = Default::default();
        Self {
            stage,
            own,
            settled,
            winners,
            is_offering,
            mentions: false,
            has_passed_over: false,
            count: 0,
        }
    }

    /// The answerer's, with its proposal, unless listing is of no use. A dry run `turns` into a pull by it.
    pub fn propose(
        context: &mut Context,
        since: Since,
        turns: bool,
    ) -> Result<Option<(Self, Vec<u8>)>> {
        let (forest, terms) = (context.reconciler.set_mut(), &context.terms);
        let Some(own) = forest.arrivals(since.commit, MAX_ARRIVALS)? else { return Ok(None) };
        let (mut readable, mut held_bytes) = (Vec::new(), 0);
        for &rank in &own {
            let Some(record) = forest.record(rank)? else { continue };
            readable.extend(terms.may_reveal(record.tree, record.key).then_some(rank));
            held_bytes += record.item.len() + 32 + record.value_bytes().min(STREAMED_BYTES);
            held_bytes = held_bytes.min(MAX_TRIAL_BYTES);
        }
        // A mirror of a source that has lost records may have to be refused, which takes a dry run.
        let cannot_turn = terms.ours.has_forgotten() || held_bytes > MAX_TRIAL_BYTES / 2;
        if (turns && cannot_turn)
            || (since.is_quiet && (own.is_empty() || !terms.sends(Side::Here)))
        {
            return Ok(None);
        }
        let mut proposal = vec![(u8::from(since.is_quiet) * LISTS_NOW) | (u8::from(turns) * PULLS)];
        if !since.is_quiet {
            put_varint(&mut proposal, readable.len() as u64);
            for &rank in readable.iter().step_by(readable.len().div_ceil(SAMPLES).max(1)) {
                proposal.extend(sample_id(forest, terms, rank)?);
            }
        }
        let stage = if since.is_quiet { Stage::Second } else { Stage::Proposed };
        Ok(Some((Self::new(stage, own, since.has_echoes), proposal)))
    }

    /// Whether a proposal turns a dry run into a pull.
    pub fn turns(proposal: &[u8]) -> bool {
        proposal.first().is_some_and(|flags| flags & PULLS != 0)
    }

    /// The initiator's. As a mirror it `mentions` its own arrivals.
    pub fn consider(
        context: &mut Context,
        known: &Acquaintance,
        mentions: bool,
        proposal: &[u8],
    ) -> Result<Taken> {
        let (mut input, since) =
            (Input(proposal), known.since.ok_or(Violation::Unasked("a list"))?);
        if input.byte("proposal")? & LISTS_NOW != 0 {
            return Ok(Taken {
                listing: Some(Self::new(Stage::Second, Vec::new(), false)),
                reply: None,
            });
        }
        let (theirs, samples) =
            (input.varint("proposal")?.min(MAX_ARRIVALS as u64), input.0.as_chunks::<4>().0);
        let (forest, terms) = (context.reconciler.set_mut(), &context.terms);
        let declined = Taken { listing: None, reply: Some(vec![DECLINED]) };
        let Some(own) = forest.arrivals(since.commit, MAX_ARRIVALS)? else { return Ok(declined) };
        let (mut unseen, mut key_bytes, mut unsampled) =
            (HashSet::<&[u8; 4]>::from_iter(samples), 0, 0);
        let sampled = unseen.len() as u64;
        for &rank in &own {
            unseen.remove(&sample_id(forest, terms, rank)?);
            key_bytes += forest.record(rank)?.map_or(0, |record| record.item.len() + 6);
            // The peer's sample may leave out a range that we only send.
            unsampled += usize::from(!forest.flow_at(rank).reads);
        }
        let shared =
            (theirs * (sampled - unseen.len() as u64) / sampled.max(1)).min(own.len() as u64);
        let differing = theirs + own.len() as u64 - 2 * shared;
        if shared > MAX_NEEDLESS.min(16 * differing + 64)
            || unsampled as u64 > MAX_NEEDLESS
            || (mentions && key_bytes > MAX_LISTED_BYTES)
        {
            return Ok(declined);
        }
        let is_offering = shared > 0 || since.has_echoes || unsampled > FEW_RECORDS;
        let listing = Self { mentions, ..Self::new(Stage::First, own, is_offering) };
        Ok(Taken {
            listing: Some(listing),
            reply: Some(vec![if shared > 0 { OFFERED } else { WHOLE }]),
        })
    }

    pub fn awaits_reply(&self) -> bool {
        self.stage == Stage::Proposed
    }

    /// Says whether the initiator goes along.
    pub fn take_reply(&mut self, reply: &[u8]) -> Result<bool, Violation> {
        let &[reply @ (DECLINED | WHOLE | OFFERED)] = reply else {
            return Err(Violation::Malformed("reply"));
        };
        (self.stage, self.is_offering) = (Stage::First, self.is_offering || reply == OFFERED);
        Ok(reply != DECLINED)
    }

    /// Whether it is `side` that lists now.
    pub fn is_up_to(&self, side: Side, terms: &Terms) -> bool {
        let is_initiator = terms.initiator == (side == Side::Here);
        self.stage == if is_initiator { Stage::First } else { Stage::Second }
    }

    /// The records that this side is to send, and the size above which their values are offered.
    pub fn begin(&mut self, context: &mut Context) -> (Vec<Run>, usize) {
        let (forest, terms) = (context.reconciler.set_mut(), &context.terms);
        self.settled.sort_unstable();
        self.own.retain(|rank| self.mentions || terms.sends_in(Side::Here, forest.flow_at(*rank)));
        self.own.retain(|rank| self.settled.binary_search(rank).is_err());
        self.own.append(&mut self.winners);
        self.own.sort_unstable();
        self.own.dedup();
        context.ledger.listed += self.own.len() as u64;
        let runs = Run::all_of(if self.mentions { &[] } else { &self.own }).collect();
        (runs, if self.is_offering { UNOFFERED_BYTES } else { DELTA_BYTES })
    }

    /// Ends our list, with the body of the message that says so.
    pub fn end(&mut self, forest: &mut Forest) -> Result<Vec<u8>> {
        self.stage = Stage::Second;
        match self.mentions {
            true => mentions::encode(forest, &self.own),
            false => Ok(Vec::from_iter(self.has_passed_over.then_some(PASSED_OVER))),
        }
    }

    /// Notes a record of the peer's list, and says whether it differs from ours.
    pub fn meet(&mut self, context: &mut Context, theirs: Arrival<'_>) -> Result<bool> {
        self.count += 1;
        if self.count > 3 * MAX_ARRIVALS {
            return Err(Violation::Oversized("list").into());
        }
        let Context { store, terms, reconciler, ledger, .. } = context;
        ledger.listed += 1;
        let Some((rank, ours)) = reconciler.set_mut().find(theirs.item)? else { return Ok(true) };
        let is_same = terms.is_same(store, ours, theirs)?;
        let may_win = !is_same
            && match terms.ours.documents.contains(ours.tree) {
                false => theirs.precedence().against(ours.precedence()) != Some(Winner::New),
                true => !theirs.whole().map_or(Ok(false), |theirs| ours.is_within(theirs))?,
            };
        let must_send = may_win && terms.admits(Side::Here, ours.tree, ours.key);
        if must_send { &mut self.winners } else { &mut self.settled }.push(rank);
        Ok(!is_same || !terms.may_reveal(ours.tree, ours.key))
    }

    /// Takes the end of the initiator's list. We send our record of each key that it mentions.
    pub fn take_first_end(&mut self, context: &mut Context, body: &[u8]) -> Result<()> {
        let (forest, terms) = (context.reconciler.set_mut(), &context.terms);
        let mentioned = mentions::find(forest, body, MAX_ARRIVALS)?;
        (self.stage, self.has_passed_over) = (Stage::Second, mentioned.is_none());
        let mentioned = mentioned.into_iter().flatten();
        self.winners
            .extend(mentioned.filter(|rank| terms.sends_in(Side::Here, forest.flow_at(*rank))));
        Ok(())
    }

    /// Takes the end of the answerer's list.
    pub fn take_second_end(&mut self, body: &[u8]) -> Result<(), Violation> {
        match body {
            [] => {}
            // The reconciler has to find out which of them are strays.
            [PASSED_OVER] if self.mentions => self.own.clear(),
            _ => return Err(Violation::Malformed("list")),
        }
        Ok(())
    }

    /// Sets aside the keys that either side has listed, and gives our mentions that the peer lacks.
    ///
    /// A record of the initiator's that beats a listed one stays in, and so is found by the reconciler.
    pub fn finish(mut self, context: &mut Context) -> Result<Vec<Run>> {
        self.settled.sort_unstable();
        let is_stray = |rank: &u64| self.mentions && self.settled.binary_search(rank).is_err();
        let strays = Vec::from_iter(self.own.iter().copied().filter(is_stray));
        self.own.append(&mut self.settled);
        context.reconciler.set_mut().set_aside(context.store.scheme(), self.own)?;
        Ok(Run::all_of(&strays).collect())
    }
}

fn sample_id(forest: &mut Forest, terms: &Terms, rank: u64) -> Result<[u8; 4]> {
    let digest = forest.record(rank)?.map(|record| terms.salt.digest(record.label()));
    Ok(digest.and_then(|digest| digest.first_chunk().copied()).unwrap_or_default())
}
