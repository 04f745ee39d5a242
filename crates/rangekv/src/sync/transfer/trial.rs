//! A mirror that began as its own dry run, and so saves that session.
//!
//! While it is *on trial* it writes nothing. All that it is sent waits in the batch, until the
//! comparison is over and shows that the mirror may go ahead.

use super::Context;
use crate::error::Result;
use crate::report::Side;

/// A trial that has more to keep in memory fails.
pub(crate) const MAX_TRIAL_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Trial {
    #[default]
    None,
    Running,
    Passed,
    /// The session ends with nothing written, and a dry run of the usual kind has to tell why.
    Failed,
}

impl Trial {
    pub fn allows_writes(self) -> bool {
        matches!(self, Self::None | Self::Passed)
    }
}

impl Context {
    /// Once the batch has all that the mirror would remove.
    pub fn end_trial(&mut self) -> Result<()> {
        let mut budget = self.deletes.as_ref().map(|deletes| deletes.budget.clone());
        for (owner, record) in self.batch.records() {
            if (owner == Side::Here || record.value.is_none())
                && self.store.is_live(record.tree, record.key)?
            {
                budget.iter_mut().for_each(|budget| _ = budget.count(record.tree));
            }
        }
        if self.trial == Trial::Running {
            let is_within = budget.is_none_or(|budget| budget.check().is_ok());
            self.trial = if is_within { Trial::Passed } else { Trial::Failed };
        }
        Ok(())
    }

    /// Keeps the batch of a trial within its bound.
    pub(super) fn bound_trial(&mut self) {
        if self.trial == Trial::Failed || self.batch.bytes() > MAX_TRIAL_BYTES {
            self.trial = Trial::Failed;
            self.batch.clear();
        }
    }
}
