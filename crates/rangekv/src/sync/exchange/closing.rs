//! How an exchange ends: what has to wait until both sides have everything.

use super::Exchange;
use crate::error::{Error, Result};
use crate::report::{Report, Side};
use crate::store::Forgotten;
use crate::sync::apply::Applier;
use crate::sync::context::Context;

impl Exchange {
    pub(super) fn conclude(&mut self) -> Result<()> {
        if let Some(differences) = &mut self.differences {
            return differences.finish(&mut self.context);
        }
        if let Some(strays) = &mut self.strays {
            strays.advance(&mut self.context, &mut self.receiver.batch, Vec::new())?;
            self.commit()?;
        }
        note_refilled(&mut self.context)?;
        Ok(adopt_horizons(&mut self.context)?)
    }

    /// Why the initiator fails although the session has run to its end: it is the side that asked
    /// for what could not be done.
    pub fn last_error(&self, report: &Report) -> Option<Error> {
        let Context { terms, mirror, .. } = &self.context;
        let refusal = mirror.as_ref().and_then(|mirror| mirror.check().err());
        refusal.or_else(|| terms.merge_error(report).filter(|_| terms.initiator).map(Error::from))
    }

    /// Whether the dry run of a mirror has found nothing for it to do.
    pub fn is_mirrored(&self) -> bool {
        let Context { terms, ledger, .. } = &self.context;
        ledger.diff.total() == 0 && terms.adoptions(Side::Here).next().is_none()
    }
}

/// A tree that has evicted records is whole again once it has pulled every key from a source that
/// has evicted none, and has the records back.
fn note_refilled(context: &mut Context) -> Result<()> {
    let Context { store, terms, ledger, .. } = &*context;
    let pulls = terms.initiator && !terms.is_diff() && terms.sends(Side::There);
    let whole = pulls && terms.request.scope.has_every_key() && ledger.ours.held == 0;
    let (now, mut refilled) = (store.shared.options.wall_clock.now(), Vec::new());
    for (tree, mark) in &terms.ours.evicted {
        if whole && !terms.theirs.evicted.contains_key(tree) && !terms.leaves_out(tree) {
            let horizon = Some(terms.theirs.horizon(tree)).filter(|horizon| *horizon <= now);
            let snapshot = store.database().snapshot()?;
            let is_back = Forgotten::is_back(&snapshot, tree, horizon.unwrap_or_default())?;
            // A tree that was only salvaged is filled by any source that has something for it.
            let is_back = is_back.unwrap_or(ledger.grown.contains(tree));
            refilled.extend(mark.filter(|_| is_back).map(|mark| (tree, mark)));
        }
    }
    if refilled.is_empty() {
        return Ok(());
    }
    let mut applier = Applier::begin(context)?;
    refilled.into_iter().try_for_each(|(tree, mark)| applier.note_refilled(tree, mark))?;
    applier.commit(&mut context.ledger)
}

/// In one commit, however many trees there are.
fn adopt_horizons(context: &mut Context) -> Result<()> {
    let (now, mut applier) = (context.store.shared.options.wall_clock.now(), None);
    for (tree, horizon) in context.terms.adoptions(Side::Here) {
        match &mut applier {
            _ if horizon > now => context.ledger.refuse_horizon(tree, horizon),
            None => applier.insert(Applier::begin(context)?).adopt_horizon(
                tree,
                horizon,
                context.terms.mirrors,
            )?,
            Some(applier) => applier.adopt_horizon(tree, horizon, context.terms.mirrors)?,
        }
    }
    applier.map_or(Ok(()), |applier| applier.commit(&mut context.ledger))
}
