//! Committing all that a sync has received at once, or none of it.
//!
//! Until the end, a full batch goes to a [`Stage`] and not to the store. Then one transaction takes
//! both, with no peer to wait for. Each key comes once in a comparison, and a new comparison starts
//! with nothing, so no record's fate depends on another's.

use super::batch::Batch;
use super::{Context, Intake};
use crate::error::{Error, Result, SyncError};
use crate::record::RecordRef;
use crate::report::Side;
use crate::store::Store;
use crate::store::replica::{Applier, Stage, Visit};
use crate::sync::budget::ByTree;
use crate::sync::wire::Verdict;

/// What has come and is not in the batch.
#[derive(Default)]
pub(crate) struct Whole(Option<Stage>);

impl Whole {
    pub fn stage(&mut self, store: &Store) -> Result<&Stage> {
        let stage = self.0.take().map_or_else(|| Stage::new(store), Ok)?;
        Ok(self.0.insert(stage))
    }

    fn each(&self, store: &Store, batch: &Batch, visit: Visit<'_>) -> Result<()> {
        self.0.iter().try_for_each(|stage| stage.each(store, visit))?;
        batch.records().try_for_each(|(owner, record)| visit(owner, record, None))
    }
}

impl Context {
    /// Whether records wait for the end of the sync.
    pub fn has_whole_waiting(&self) -> bool {
        self.whole.as_ref().is_some_and(|whole| whole.0.is_some() || !self.batch.is_empty())
    }

    /// Forgets what has come, as a new comparison will bring it again.
    pub fn drop_whole(&mut self) {
        if let Some(whole) = &mut self.whole {
            (*whole, self.batch) = Default::default();
        }
    }

    /// Commits all that has come. Says no, and commits nothing, if any of it is held back.
    pub fn commit_whole(&mut self, intake: &mut dyn Intake) -> Result<bool> {
        if self.has_whole_waiting() {
            let whole = self.whole.replace(Whole::default()).unwrap_or_default();
            let batch = std::mem::take(&mut self.batch);
            match self.deletes.take() {
                None => self.write_whole(&whole, &batch, intake)?,
                Some(mut deletes) => {
                    let going = self.count_deletes(&whole, &batch, intake)?;
                    let store = self.store.clone();
                    deletes.budget.spend_at_once(&store, going, || {
                        self.write_whole(&whole, &batch, intake)?;
                        Ok(self.ledger.ours.report.held_back == 0)
                    })?;
                    self.deletes = Some(deletes);
                }
            }
        }
        Ok(self.whole.is_none() || self.ledger.ours.report.held_back == 0)
    }

    fn count_deletes(&self, whole: &Whole, batch: &Batch, intake: &dyn Intake) -> Result<ByTree> {
        let (mut applier, mut going) = (self.applier()?, ByTree::new());
        whole.each(&self.store, batch, &mut |owner, record, _| {
            if self.rejections.would_remove(&mut applier, intake, owner, record)? {
                *going.entry(record.tree.to_vec()).or_default() += 1;
            }
            Ok(())
        })?;
        Ok(going)
    }

    fn write_whole(&mut self, whole: &Whole, batch: &Batch, intake: &mut dyn Intake) -> Result<()> {
        let mut applier = self.applier_for(intake)?;
        let Self { store, cancel, terms, ledger, rejections, echoes, .. } = self;
        // What was held back as an offer refuses the whole too, and the rest is only looked at.
        let is_taken = applier.all_or_none(|applier| {
            whole.each(store, batch, &mut |owner, record, parts| {
                cancel.check()?;
                let mut write = |applier: &mut Applier, record: RecordRef<'_>| {
                    rejections.write(applier, intake, record, terms)
                };
                let hold = match parts {
                    _ if owner == Side::Here => {
                        intake.settle(applier, record, terms).map(|()| None)?
                    }
                    Some(parts) => {
                        applier.with_gathered(record, (parts, None), write)?.ok_or_else(lost)?
                    }
                    None => {
                        terms.follows.then(|| echoes.note(store, record));
                        write(applier, record)?
                    }
                };
                hold.into_iter()
                    .for_each(|it| ledger.hold_back(record.tree, record.key, record.version, it));
                Ok(())
            })?;
            Ok(ledger.ours.report.held_back == 0)
        })?;
        let receipts = intake.receipts().map(std::mem::take).unwrap_or_default();
        match is_taken {
            // A record that the giver was to count on has gone since the snapshot.
            true if receipts.contains(&Verdict::Skip) => Err(SyncError::Crossed.into()),
            true => applier.commit(&mut ledger.ours),
            false => Ok(()),
        }
    }
}

fn lost() -> Error {
    let source = std::io::ErrorKind::InvalidData.into();
    Error::io("read back a value from", "the scratch file of an atomic sync".as_ref())(source)
}
