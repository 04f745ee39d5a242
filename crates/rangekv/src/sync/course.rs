//! The sessions of one call, over all its attempts.
//!
//! A mirror takes two: a dry run that counts what would go, so that a wrong source changes nothing
//! at all, and one that applies. A later attempt runs both again. What earlier attempts at any sync
//! have removed counts against its limit.

use std::time::Instant;

use super::job::Call;
use super::options::SyncOptions;
use super::session::Session;
use crate::error::{Error, Result, SyncError};
use crate::report::{DiffReport, Report, Traffic};
use crate::store::Store;

/// Carries a session to its end, and gives the bytes that it took.
pub(crate) type Carry<'a> = &'a mut dyn FnMut(&mut Session) -> Result<Traffic>;

pub(crate) struct Course {
    options: SyncOptions,
    started: Instant,
    /// What the sessions so far have done.
    earlier: Report,
    /// Whether an attempt has begun to fill a new store.
    is_filling: bool,
    /// False once another attempt would give the application's callback the same keys again.
    pub can_be_repeated: bool,
}

impl Course {
    pub fn new(options: &SyncOptions) -> Self {
        let (started, earlier) = (Instant::now(), Report::default());
        let options = options.with_tally();
        Self { options, started, earlier, is_filling: false, can_be_repeated: true }
    }

    /// One attempt at a sync.
    pub fn sync(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        let mut session = Session::start(store, &self.options, Call::Sync)?;
        if session.needs_dry_run() {
            drop(session);
            let counting = SyncOptions { on_difference: None, ..self.options.clone() };
            let mut dry_run = Session::start(store, &counting, Call::Diff)?;
            self.earlier = match self.carry(&mut dry_run, carry) {
                Ok(report) if dry_run.has_found_nothing_to_do()? => return Ok(report),
                Ok(report) => report,
                // The other trees are synced all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { report, .. })) => *report,
                Err(error) => return Err(error),
            };
            session = Session::start(store, &self.options, Call::Sync)?;
        }
        self.carry(&mut session, carry)
    }

    /// One attempt at filling a new store, over a connection that takes one session. It needs no dry
    /// run, as the store has only what it was sent.
    pub fn fill(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        let mut session = Session::start(store, &self.options, Call::Sync)?;
        // The store was not new after all.
        if session.needs_dry_run() && !self.is_filling {
            session = Session::start(store, &self.options, Call::OneSession)?;
        }
        self.is_filling = true;
        self.carry(&mut session, carry)
    }

    /// One attempt at a diff.
    pub fn diff(&mut self, store: &Store, carry: Carry<'_>) -> Result<DiffReport> {
        let mut session = Session::start(store, &self.options, Call::Diff)?;
        let (outcome, found) = (carry(&mut session), session.diff_report());
        self.can_be_repeated = self.options.on_difference.is_none() || found.total() == 0;
        let Traffic { sent, received } = outcome.map_err(|it| self.note_failure(&session, it))?;
        let elapsed = self.started.elapsed();
        Ok(DiffReport { bytes_sent: sent, bytes_received: received, elapsed, ..found })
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
