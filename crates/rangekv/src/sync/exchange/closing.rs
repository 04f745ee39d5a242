//! How an exchange ends: what has to wait until both sides have everything.

use super::Exchange;
use crate::error::{Error, Result};
use crate::report::{Report, Side};
use crate::sync::apply::Applier;
use crate::sync::context::Context;
use crate::sync::fault::Fallible;

impl Exchange {
    pub(super) fn conclude(&mut self) -> Fallible {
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
/// has evicted none. A source that brought nothing back cannot have had them.
fn note_refilled(context: &mut Context) -> Result<()> {
    let Context { terms, ledger, .. } = &*context;
    let whole = terms.initiator && terms.request.scope.has_every_key() && ledger.ours.held == 0;
    let grown =
        ledger.grown.iter().filter(|tree| whole && !terms.theirs.evicted.contains_key(*tree));
    let refilled: Vec<_> =
        grown.filter_map(|tree| Some((tree, (*terms.ours.evicted.get(tree)?)?))).collect();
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
