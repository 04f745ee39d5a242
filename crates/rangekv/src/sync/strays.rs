//! The receiver's records whose keys the sender of a one-way sync lacks. A mirror removes them. A
//! pull or a push leaves them, and reports those that the sender has purged past.

use rangekv_reconcile::Surplus;

use super::batch::ChangeBatch;
use super::context::Context;
use super::forest::split_item;
use super::unclaimed::Unclaimed;
use crate::error::Result;
use crate::record::Version;

#[derive(Default)]
pub(super) struct Strays(Unclaimed);

impl Strays {
    /// Notes that the peer has a record of this item.
    pub fn claim(&mut self, context: &mut Context, item: &[u8]) -> Result<()> {
        if let Some((rank, _)) = context.reconciler.set_mut().find(item)? {
            self.0.claim(rank);
        }
        Ok(())
    }

    /// Takes the surplus that a message of ranges showed, and deals with that of the one before.
    pub fn advance(
        &mut self,
        context: &mut Context,
        batch: &mut ChangeBatch,
        surplus: Vec<Surplus>,
    ) -> Result<()> {
        for (rank, _) in self.0.advance(surplus).filter(|&(_, only_here)| only_here) {
            context.cancel.check()?;
            let Some((item, record)) = context.reconciler.set_mut().record(rank)? else { continue };
            let ((tree, key), version) = (split_item(item)?, Version::from_micros(record.stamp()));
            if context.mirror.is_some() {
                batch.forget(tree, key, record);
                batch.commit_if_full(context)?;
            } else if record.is_live() && version < context.terms.theirs.horizon(tree) {
                context.ledger.strand(tree, key, version, !context.terms.initiator);
            }
        }
        Ok(())
    }
}
