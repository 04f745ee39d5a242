//! A sync, one way or both. The receiver of a one-way sync keeps its strays, and reports as
//! *stranded* those that the sender has purged past.

use rangekv_reconcile::Surplus;

use super::strays::Strays;
use crate::error::Result;
use crate::record::Rule;
use crate::report::Side;
use crate::sync::terms::Terms;
use crate::sync::transfer::{Context, Intake};
use crate::sync::wire::Protocol;

pub(crate) struct PlainSync {
    /// `None` while this side does not look for stranded records.
    pub(super) strays: Option<Strays>,
    /// Whether the initiator may learn of this side's keys.
    may_report: bool,
}

impl Intake for PlainSync {}

impl PlainSync {
    pub(super) fn new(may_report: bool) -> Self {
        Self { strays: None, may_report }
    }

    pub(super) fn agree(&mut self, terms: &Terms) {
        let can_report = self.may_report && (terms.initiator || terms.protocol == Protocol::Two);
        let looks = can_report && !terms.sends(Side::Here) && terms.theirs.has_purged();
        self.strays = looks.then(Strays::default);
    }

    pub(super) fn take_surplus(
        &mut self,
        context: &mut Context,
        surplus: Vec<Surplus>,
    ) -> Result<()> {
        let Some(strays) = &mut self.strays else { return Ok(()) };
        let Context { cancel, terms, reconciler, ledger, .. } = context;
        for (rank, _) in strays.advance(surplus).filter(|&(_, only_here)| only_here) {
            cancel.check()?;
            if let Some(stray) = reconciler.set_mut().record(rank)?
                && stray.is_live()
                && terms.theirs.has_purged_past(stray.tree, stray.version())
            {
                ledger.strand(stray.tree, stray.key, stray.version(), !terms.initiator);
            }
        }
        Ok(())
    }

    /// The answerer adopts horizons, and tells of stranded records, only when it has everything.
    pub(super) fn peer_ends(terms: &Terms) -> bool {
        let pushes = !terms.sends(Side::There) && terms.protocol == Protocol::Two;
        let adopts =
            || terms.sends(Side::Here) && !terms.adoption(Side::There, Rule::Winner).is_empty();
        terms.initiator && ((pushes && terms.ours.has_purged()) || adopts())
    }
}
