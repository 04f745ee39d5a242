//! The sessions of one call, over all its attempts.
//!
//! A job with a limit on removals takes two: a dry run that counts what would go, and one that
//! applies. A later attempt runs both again, and what earlier ones removed counts against the limit.

use std::time::Instant;

use super::job::{Call, Job};
use super::options::SyncOptions;
use super::session::Session;
use crate::error::{Error, Result, SyncError};
use crate::report::{DiffReport, Report, Traffic};
use crate::store::Store;
use crate::store::replica::Removals;

/// Carries a session to its end, and gives the bytes that it took.
pub(crate) type Carry<'a> = &'a mut dyn FnMut(&mut Session) -> Result<Traffic>;

pub(crate) struct Course<'a> {
    options: &'a SyncOptions,
    started: Instant,
    /// What the sessions so far have done.
    earlier: Report,
    /// Those of the last session that failed while it applied records.
    removals: Option<Removals>,
    /// False once another attempt would give the application's callback the same keys again.
    pub can_be_repeated: bool,
}

impl<'a> Course<'a> {
    pub fn new(options: &'a SyncOptions) -> Self {
        let (started, earlier) = (Instant::now(), Report::default());
        Self { options, started, earlier, removals: None, can_be_repeated: true }
    }

    /// One attempt at a sync.
    pub fn sync(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        let mut session = self.start(store, self.options, Call::Sync)?;
        if needs_dry_run(&session) {
            drop(session);
            let counting = SyncOptions { on_difference: None, ..self.options.clone() };
            let mut dry_run = self.start(store, &counting, Call::Diff)?;
            self.earlier = match self.carry(&mut dry_run, carry) {
                Ok(report) if dry_run.has_found_nothing_to_do() => return Ok(report),
                Ok(report) => report,
                // The other trees are synced all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { report, .. })) => *report,
                Err(error) => return Err(error),
            };
            session = self.start(store, self.options, Call::Sync)?;
        }
        self.apply(session, carry)
    }

    /// One attempt at filling a new store, over a connection that takes one session. It needs no dry
    /// run, as the store has only what it was sent.
    pub fn fill(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        let mut session = self.start(store, self.options, Call::Sync)?;
        // The store was not new after all.
        if needs_dry_run(&session) && self.removals.is_none() {
            session = self.start(store, self.options, Call::OneSession)?;
        }
        self.apply(session, carry)
    }

    /// One attempt at a diff.
    pub fn diff(&mut self, store: &Store, carry: Carry<'_>) -> Result<DiffReport> {
        let mut session = self.start(store, self.options, Call::Diff)?;
        let (outcome, found) = (carry(&mut session), session.diff_report());
        self.can_be_repeated = self.options.on_difference.is_none() || found.total() == 0;
        let Traffic { sent, received } = outcome.map_err(|it| self.note_failure(&session, it))?;
        let elapsed = self.started.elapsed();
        Ok(DiffReport { bytes_sent: sent, bytes_received: received, elapsed, ..found })
    }

    fn start(&self, store: &Store, options: &SyncOptions, call: Call) -> Result<Session> {
        Session::start(store, options, call, self.removals.as_ref())
    }

    fn apply(&mut self, mut session: Session, carry: Carry<'_>) -> Result<Report> {
        let outcome = self.carry(&mut session, carry);
        self.removals = session.job().and_then(Job::removals).cloned();
        outcome
    }

    /// Gives the report of all sessions so far, with the bytes of the wire.
    fn carry(&mut self, session: &mut Session, carry: Carry<'_>) -> Result<Report> {
        let Traffic { sent, received } =
            carry(session).map_err(|it| self.note_failure(session, it))?;
        let elapsed = self.started.elapsed();
        let mut report =
            Report { bytes_sent: sent, bytes_received: received, elapsed, ..session.report() };
        report.add_counts(&self.earlier);
        Ok(report)
    }

    /// Adds up what a failed session did, and adds what it knows to its error.
    fn note_failure(&mut self, session: &Session, mut error: Error) -> Error {
        if let Error::Sync(SyncError::Merge { report, .. }) = &mut error {
            report.add_counts(&self.earlier);
        }
        self.earlier.add_counts(&session.report());
        session.explain(error)
    }
}

fn needs_dry_run(session: &Session) -> bool {
    session.job().and_then(Job::removals).is_some_and(Removals::could_pass_limit)
}
