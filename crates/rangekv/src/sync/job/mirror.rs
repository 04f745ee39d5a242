//! A mirror: a pull in which the source's record always stays, and strays go.

use super::strays::Strays;
use crate::error::Result;
use crate::record::{RecordRef, Rule};
use crate::store::replica::{Applier, Hold, Run};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Context, Intake};

pub(crate) struct Mirror {
    pub(super) strays: Strays,
}

impl Mirror {
    pub(super) fn take_surplus(&mut self, context: &mut Context, surplus: Vec<Run>) -> Result<()> {
        for (rank, _) in self.strays.advance(surplus).filter(|&(_, only_here)| only_here) {
            context.cancel.check()?;
            context.settle(rank, self)?;
        }
        Ok(())
    }
}

impl Intake for Mirror {
    fn rule(&self) -> Rule {
        Rule::Source
    }

    fn write(
        &mut self,
        applier: &mut Applier,
        record: RecordRef<'_>,
        terms: &Terms,
    ) -> Result<Option<Hold>> {
        applier.overwrite(record, &terms.theirs)
    }

    fn settle(&mut self, applier: &mut Applier, ours: RecordRef<'_>, terms: &Terms) -> Result<()> {
        applier.remove_stray(ours, &terms.theirs)
    }

    fn would_remove(&self, applier: &mut Applier, ours: RecordRef<'_>) -> Result<bool> {
        applier.would_remove(ours)
    }
}
