//! A sync, one way or both. Where a side only receives, it keeps its strays. It reports as
//! *stranded* those that the sender has most likely deleted, and the initiator counts the others.

use super::strays::Strays;
use crate::error::Result;
use crate::record::{RecordRef, Rule, Version, Winner};
use crate::report::Side;
use crate::store::replica::{Applier, Run, split_item};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Context, Intake};
use crate::sync::wire::{Arrival, Protocol};

pub(crate) struct PlainSync {
    /// `None` while this side has no use for its strays.
    pub(super) strays: Option<Strays>,
    /// Whether the initiator may learn of this side's keys.
    may_report: bool,
    pub has_stranded: bool,
}

/// The only records of its own that it settles are those that it reverts.
impl Intake for PlainSync {
    fn settle(&mut self, applier: &mut Applier, ours: RecordRef<'_>, terms: &Terms) -> Result<()> {
        applier.revert_stray(ours, &terms.theirs)
    }

    fn would_remove(&self, applier: &mut Applier, ours: RecordRef<'_>) -> Result<bool> {
        applier.would_remove(ours)
    }
}

impl PlainSync {
    pub(super) fn new(may_report: bool) -> Self {
        Self { strays: None, may_report, has_stranded: false }
    }

    pub(super) fn agree(&mut self, terms: &Terms) {
        self.may_report &= terms.initiator || terms.protocol >= Protocol::Two;
        // Horizons that are still to come count as a weak one.
        let may_have_purged = terms.theirs.has_purged() || terms.theirs.weak > Version::MIN;
        let looks = terms.ours.records > 0 && (terms.initiator || may_have_purged);
        self.strays = (looks && terms.only_receives_some(Side::Here)).then(Strays::default);
    }

    /// Notes that the peer has the key of this record.
    pub(super) fn claim(&mut self, context: &mut Context, theirs: Arrival<'_>) -> Result<()> {
        let (Some(strays), (tree, key)) = (&mut self.strays, split_item(theirs.item)?) else {
            return Ok(());
        };
        if !context.terms.admits(Side::Here, tree, key)
            && let Some(ours) = strays.claim_item(context, theirs.item)?
        {
            let wins = theirs.precedence().against(ours) == Some(Winner::Old);
            context.ledger.ours.report.unsent += u64::from(wins && context.terms.initiator);
        }
        Ok(())
    }

    pub(super) fn take_surplus(&mut self, context: &mut Context, surplus: Vec<Run>) -> Result<()> {
        let Some(strays) = &mut self.strays else { return Ok(()) };
        let Context { cancel, terms, reconciler, ledger, .. } = context;
        for (rank, _) in strays.advance(surplus).filter(|&(_, only_here)| only_here) {
            cancel.check()?;
            let mut is_unsent = terms.initiator;
            if terms.theirs.has_purged()
                && let Some(stray) = reconciler.set_mut().record(rank)?
            {
                let (tree, key, version) = (stray.tree, stray.key, stray.version());
                if version < terms.theirs.horizons.get(tree, key).at {
                    is_unsent = false;
                    self.has_stranded |= stray.is_live();
                    if self.may_report && stray.is_live() {
                        ledger.strand(tree, key, version, !terms.initiator);
                    }
                }
            }
            ledger.ours.report.unsent += u64::from(is_unsent);
        }
        Ok(())
    }

    /// The answerer adopts horizons, and tells of stranded records, only when it has everything.
    pub(super) fn peer_ends(terms: &Terms) -> bool {
        let pushes = terms.only_receives_some(Side::There) && terms.protocol >= Protocol::Two;
        let adopts =
            || terms.sends(Side::Here) && !terms.adoption(Side::There, Rule::Winner).is_empty();
        terms.initiator && ((pushes && terms.ours.has_purged()) || adopts())
    }
}
