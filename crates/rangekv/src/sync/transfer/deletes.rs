//! The deletes of a sync that has a limit on them.
//!
//! Whatever would remove a live key waits in memory until all records have come. Then all of it is
//! applied, or none. Past the limit it is only counted.

use super::batch::Batch;
use super::{Context, Intake};
use crate::error::Result;
use crate::record::RecordRef;
use crate::report::Side;
use crate::sync::budget::{Budget, ByTree};

/// Late records are dropped in commits of so many.
const LATE_PER_COMMIT: usize = 4096;

pub(crate) struct Deletes {
    pub budget: Budget,
    /// The peer's tombstones, and our strays.
    changes: Batch,
    /// Our late records that are to be dropped.
    late: Batch,
}

impl Deletes {
    pub fn new(budget: Budget) -> Self {
        Self { budget, changes: Batch::default(), late: Batch::default() }
    }

    pub fn start_over(&mut self) {
        self.budget.start_over();
        (self.changes, self.late) = Default::default();
    }

    pub(super) fn keep(&mut self, owner: Side, record: RecordRef<'_>) {
        if self.budget.count(record.tree) {
            self.changes.add(owner, record);
        }
    }

    pub(super) fn keep_late(&mut self, ours: RecordRef<'_>) {
        if self.budget.count(ours.tree) {
            self.late.add(Side::Here, ours);
        }
    }
}

impl Context {
    /// Whether deletes wait, so that the peer must not take the sync for done.
    pub fn has_deletes_waiting(&self) -> bool {
        self.deletes.as_ref().is_some_and(|deletes| !deletes.budget.is_untouched())
    }

    /// Applies the deletes that have waited, or fails if they are too many.
    pub fn apply_deletes(&mut self, intake: &mut dyn Intake) -> Result<()> {
        if self.deletes.is_some() {
            self.commit(intake)?;
        }
        let Some(Deletes { mut budget, changes, late }) =
            self.deletes.take_if(|deletes| !deletes.budget.is_untouched())
        else {
            return Ok(());
        };
        let store = self.store.clone();
        let still_live = || {
            let mut keys = ByTree::new();
            for (_, record) in changes.records().chain(late.records()) {
                if store.is_live(record.tree, record.key)? {
                    *keys.entry(record.tree.to_vec()).or_default() += 1;
                }
            }
            Ok(keys)
        };
        let outcome = budget.spend(&store, still_live, || {
            for (owner, record) in changes.records() {
                self.cancel.check()?;
                self.add(owner, record, intake)?;
            }
            self.commit(intake)?;
            self.drop_late(&late)
        });
        self.deletes = Some(Deletes::new(budget));
        outcome
    }

    fn drop_late(&mut self, late: &Batch) -> Result<()> {
        let mut records = late.records().peekable();
        while records.peek().is_some() {
            let mut applier = self.applier()?;
            let mut some = records.by_ref().take(LATE_PER_COMMIT);
            some.try_for_each(|(_, ours)| applier.drop_late(ours).map(drop))?;
            applier.commit(&mut self.ledger.ours)?;
        }
        Ok(())
    }
}
