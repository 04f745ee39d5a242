//! A job with a peer that runs no code, as an archive does. There are no frames: the caller compares the
//! two sides key by key, and this does with each finding what the exchange would.

use rangekv_reconcile::{Config, Reconciler};

use super::job::{Call, Job};
use super::opening::prepare;
use super::options::{Direction, Late, SyncOptions};
use super::transfer::{Context, Whole, settle_late};
use super::wire::Protocol;
use crate::error::{Result, SyncError};
use crate::record::{HoldReason, Precedence, RecordRef, Version};
use crate::report::{DiffReport, DifferenceKind, Report, Side};
use crate::store::Store;
use crate::store::replica::{Forest, Gathered, Inventory, Lateness, Scopes};

/// Our late records are kept or dropped in commits of so many.
const LATE_PER_COMMIT: usize = 4096;

/// What the caller has to find out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// Which record of each key wins.
    Sync,
    /// The peer's record of each key that differs.
    Mirror,
    Diff,
}

pub(crate) struct Solo {
    job: Job,
    context: Box<Context>,
    /// The ranks of our late records that are yet to be kept or dropped.
    late: Vec<u64>,
}

impl Solo {
    /// Fails for options that such a peer cannot serve.
    pub fn check(options: &SyncOptions) -> Result<()> {
        let problem = if options.granted {
            "an archive has no grants, as whoever can read it can read all of it; name the ranges"
        } else if options.evict {
            "an archive takes no hand-over, as it cannot promise that a file will arrive and stay; \
             push, check it with `rangekv archive verify`, and then evict"
        } else {
            return Ok(());
        };
        Err(SyncError::Options { problem }.into())
    }

    /// Takes a snapshot. The limit on deletes of one that `follows` counts the last hour.
    pub fn begin(
        store: &Store,
        options: &SyncOptions,
        is_diff: bool,
        follows: bool,
    ) -> Result<Self> {
        let (mut job, request) =
            Job::choose(store, options, if is_diff { Call::Diff } else { Call::Sync })?;
        let (forest, mut terms, _) = prepare(store, &request, &options.config, None)?;
        (terms.protocol, terms.is_atomic) = (Protocol::Three, options.atomic && !is_diff);
        let reconciler = Reconciler::answer(forest, &Config::new());
        let mut context = Context::new(store, &options.cancel, terms, reconciler);
        context.on_replace = options.on_replace.clone();
        context.own_scopes = (!is_diff).then(|| options.own_scopes());
        job.open(&mut context, options.budget(follows))?;
        Ok(Self { job, context, late: Vec::new() })
    }

    /// Goes on from what the peer would say of itself.
    pub fn agree(&mut self, theirs: Inventory) -> Result<()> {
        let Context { terms, reconciler, whole, .. } = &mut *self.context;
        terms.theirs = theirs;
        terms.agree_on_documents(reconciler.set_mut())?;
        if let Some(left_out) = terms.unmergeable().next().filter(|_| terms.is_atomic) {
            return Err(SyncError::NotWhole { tree: left_out.tree }.into());
        }
        *whole = (terms.is_atomic && terms.sends(Side::There)).then(Whole::default);
        self.job.agree(terms);
        reconciler.set_mut().leave_out(|tree| terms.left_out.contains(tree));
        Ok(())
    }

    /// Takes a first guess at how many records the peer has in scope. A push waits for a better one.
    pub fn set_records_there(&mut self, records: u64) -> Result<()> {
        self.context.terms.theirs.records = records;
        if self.context.terms.sends(Side::There) { self.context.note_own_scopes() } else { Ok(()) }
    }

    /// How many more records one side has than the other.
    pub fn surplus(&self) -> u64 {
        self.context.terms.ours.records.abs_diff(self.context.terms.theirs.records)
    }

    pub fn role(&self) -> Role {
        match self.job {
            Job::Diff(_) => Role::Diff,
            Job::Mirror(_) => Role::Mirror,
            _ => Role::Sync,
        }
    }

    /// Whether it is a mirror that some source could take past its limit on deletes.
    pub fn needs_dry_run(store: &Store, options: &SyncOptions) -> Result<bool> {
        Ok(options.overall_direction() == Direction::Mirror
            && Self::begin(store, options, false, false)?.context.deletes.is_some())
    }

    pub fn forest(&mut self) -> &mut Forest {
        self.context.forest()
    }

    pub fn ours(&self) -> &Inventory {
        &self.context.terms.ours
    }

    pub fn scopes(&self) -> &Scopes {
        &self.context.terms.scopes
    }

    /// The trees in scope that are neither compared nor moved.
    pub fn left_out(&self) -> &std::collections::BTreeSet<Vec<u8>> {
        &self.context.terms.left_out
    }

    pub fn is_atomic(&self) -> bool {
        self.context.terms.is_atomic
    }

    /// Notes that a key was compared, and gives how many have differed.
    pub fn count(&mut self, differs: bool) -> Result<u64> {
        self.context.ledger.records += u64::from(differs);
        if self.context.batch.is_overdue() {
            self.context.commit(self.job.intake())?;
        }
        Ok(self.context.ledger.records)
    }

    /// Takes a record of the peer's.
    pub fn take(&mut self, record: RecordRef<'_>) -> Result<()> {
        self.context.receive(record, self.job.intake())
    }

    /// Likewise, with its value in parts. Says no if they do not make that value.
    pub fn take_in_parts(&mut self, record: RecordRef<'_>, parts: Gathered) -> Result<bool> {
        self.context.receive_in_parts(record, (parts, None), self.job.intake())
    }

    /// For a mirror: the peer lacks the key of our record of this rank.
    pub fn remove(&mut self, rank: u64) -> Result<()> {
        self.context.settle(rank, self.job.intake())
    }

    /// For a diff.
    pub fn note(
        &mut self,
        item: &[u8],
        kind: DifferenceKind,
        there: Option<Precedence>,
    ) -> Result<()> {
        let Context { store, terms, reconciler, .. } = &mut *self.context;
        let Job::Diff(Some(diff)) = &mut self.job else { return Ok(()) };
        let ours = reconciler.set_mut().find(item)?.map(|(_, ours)| ours);
        diff.note(store, terms, item, kind, (ours, there))
    }

    /// Notes a `record` that `side` does not take.
    pub fn hold_back(&mut self, side: Side, record: RecordRef<'_>, reason: HoldReason) {
        let ledger = &mut self.context.ledger;
        match side {
            Side::Here => ledger.hold_back(record.tree, record.key, record.version, reason.into()),
            Side::There => ledger.hold_back_there(record, reason),
        }
    }

    /// Notes a `record` that only `side` has, though the other, which only sends, has purged past it.
    pub fn strand(&mut self, side: Side, record: RecordRef<'_>) {
        match (side, &mut self.job) {
            (Side::Here, Job::Sync(sync)) => {
                sync.has_stranded = true;
                self.context.ledger.strand(record.tree, record.key, record.version, false);
            }
            _ => self.context.ledger.strand_there(record),
        }
    }

    /// Counts a record of ours that the peer lacks and is not sent.
    pub fn count_unsent(&mut self) {
        self.context.ledger.ours.report.unsent += 1;
    }

    /// Has our record of this rank, which is late for the peer, kept or dropped. Says no if the options
    /// leave it to be held back.
    pub fn settle_ours(&mut self, rank: u64) -> Result<bool> {
        if self.context.terms.late == Late::Hold {
            return Ok(false);
        }
        self.late.push(rank);
        if self.late.len() == LATE_PER_COMMIT {
            self.settle_late()?;
        }
        Ok(true)
    }

    /// What the options make of the peer's record that is late here: the version with which it is kept,
    /// or none if it is dropped, which only one that `can_write` does. `None` if it is to be held back.
    pub fn settle_theirs(
        &mut self,
        theirs: RecordRef<'_>,
        can_write: bool,
    ) -> Option<Option<Version>> {
        let (Context { store, terms, ledger, .. }, RecordRef { tree, key, version, .. }) =
            (&mut *self.context, theirs);
        match (terms.late, terms.ours.lateness(store, tree, key, version)) {
            (Late::Keep, Lateness::Before(least)) => {
                ledger.ours.report.late_kept += 1;
                Some(Some(least))
            }
            (Late::Drop, Lateness::Before(_))
                if can_write && terms.may_drop(Side::There, tree, key, version) =>
            {
                ledger.ours.report.late_dropped += 1;
                Some(None)
            }
            _ => None,
        }
    }

    /// Commits what has come whole, for a job that ends early.
    pub fn keep_all(&mut self) -> Result<()> {
        self.context.commit(self.job.intake())
    }

    /// Commits all that the job has taken, now that the peer is known to have about so many `records`.
    pub fn commit(&mut self, records: u64) -> Result<()> {
        self.context.terms.theirs.records = records;
        self.context.note_own_scopes()?;
        self.settle_late()?;
        self.context.apply_deletes(self.job.intake())?;
        self.keep_all()?;
        self.context.commit_whole(self.job.intake()).map(drop)
    }

    /// Adopts what the peer claims, or ends a diff.
    pub fn finish(&mut self) -> Result<()> {
        self.job.finish(&mut self.context)
    }

    pub fn report(&self) -> Report {
        self.context.ledger.report(&self.context.terms)
    }

    pub fn differences(&self) -> DiffReport {
        self.job.differences()
    }

    /// Why it fails although it has run to its end.
    pub fn last_error(&self, report: &Report) -> Option<crate::error::Error> {
        self.job.last_error(&self.context.terms, report)
    }

    fn settle_late(&mut self) -> Result<()> {
        let ranks = std::mem::take(&mut self.late);
        if ranks.is_empty() { Ok(()) } else { settle_late(&mut self.context, &ranks).map(drop) }
    }
}
