//! The sessions of one call, over all its attempts.
//!
//! A mirror takes two: a dry run that counts what would go, so that a wrong source changes nothing
//! at all, and one that applies. With a known peer the first may do both. A later attempt runs both
//! again. What earlier attempts at any sync have removed counts against its limit.
//!
//! A peer of an older release may need more: a session for each range, or a second one that lists
//! horizons for which the first had only a digest.

use std::time::Instant;

use super::job::Call;
use super::opening::MANY_RANGES;
use super::options::{Direction, SyncOptions};
use super::session::Session;
use super::transfer::Trial;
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
    /// Whether the peer takes only one range at a time.
    is_apart: bool,
    /// False once another attempt would give the application's callback the same keys again.
    pub can_be_repeated: bool,
}

impl Course {
    /// With a peer that can be reached again after a failure, `can_repeat` is true.
    pub fn new(options: &SyncOptions, can_repeat: bool) -> Self {
        let (started, earlier) = (Instant::now(), Report::default());
        let mut options = options.with_tally();
        options.can_repeat = can_repeat;
        Self {
            options,
            started,
            earlier,
            is_filling: false,
            is_apart: false,
            can_be_repeated: true,
        }
    }

    /// Whether `error` says that the ranges must run one after another, as from now on they do.
    pub fn falls_apart(&mut self, error: &Error) -> bool {
        let falls = self.options.can_repeat
            && !self.options.atomic
            && !self.is_apart
            && needs_ranges_apart(error);
        self.is_apart |= falls;
        falls
    }

    pub fn is_apart(&self) -> bool {
        self.is_apart
    }

    /// For a peer that is known to take one range at a time.
    pub fn apart(self) -> Self {
        Self { is_apart: true, ..self }
    }

    /// One attempt at a sync.
    pub fn sync(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        if !self.is_apart {
            match self.sync_at_once(store, self.options.clone(), carry) {
                Err(error) if self.falls_apart(&error) => {}
                outcome => return outcome,
            }
        }
        let (mut found, mut left_out) = (Report::default(), None);
        for part in self.options.apart(false) {
            let report = match self.sync_at_once(store, part, carry) {
                Err(Error::Sync(SyncError::Merge { tree, name, side, report })) => {
                    left_out.get_or_insert((tree, name, side));
                    *report
                }
                outcome => outcome?,
            };
            self.earlier = Report::default();
            self.earlier.add_counts(&report);
            found.add_findings(report);
        }
        found.add_counts(&self.earlier);
        found.elapsed = self.started.elapsed();
        match left_out {
            Some((tree, name, side)) => {
                Err(SyncError::Merge { tree, name, side, report: Box::new(found) }.into())
            }
            None => Ok(found),
        }
    }

    fn sync_at_once(
        &mut self,
        store: &Store,
        options: SyncOptions,
        carry: Carry<'_>,
    ) -> Result<Report> {
        let mut session = Session::start(store, &options, Call::Sync)?;
        if session.needs_dry_run()
            || (options.granted && options.overall_direction() == Direction::Mirror)
        {
            drop(session);
            let mut counting = options.clone();
            (counting.on_difference, counting.would_pull) =
                (None, !options.granted && !options.atomic);
            let mut dry_run = Session::start(store, &counting, Call::Diff)?;
            let mut outcome = self.carry(&mut dry_run, carry);
            match (dry_run.trial(), &outcome) {
                (Trial::None, _) => {}
                (Trial::Failed, Ok(report)) => {
                    (self.earlier, counting.would_pull) = (report.clone(), false);
                    dry_run = Session::start(store, &counting, Call::Diff)?;
                    outcome = self.carry(&mut dry_run, carry);
                }
                _ => return outcome,
            }
            self.earlier = match outcome {
                Ok(report) if dry_run.has_found_nothing_to_do()? && !options.granted => {
                    return store.note_own_scopes(&options.own_scopes()[0], false).map(|_| report);
                }
                Ok(report) => report,
                // The other trees are synced all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { report, .. })) => *report,
                Err(error) => return Err(error),
            };
            session = Session::start(store, &options, Call::Sync)?;
        }
        let report = match self.carry(&mut session, carry) {
            Ok(report) if session.was_too_short() => report,
            Err(Error::Sync(SyncError::Merge { report, .. })) if session.was_too_short() => *report,
            outcome => return outcome,
        };
        let mut in_full = options;
        (in_full.can_repeat, self.earlier) = (false, report);
        self.carry(&mut Session::start(store, &in_full, Call::Sync)?, carry)
    }

    /// One attempt at filling a new store, over a connection that takes one session. It needs no dry
    /// run, as the store has only what it was sent.
    pub fn fill(&mut self, store: &Store, carry: Carry<'_>) -> Result<Report> {
        let mut options = self.options.clone();
        options.can_repeat = false;
        let mut session = Session::start(store, &options, Call::Sync)?;
        // The store was not new after all.
        if session.needs_dry_run() && !self.is_filling {
            session = Session::start(store, &options, Call::OneSession)?;
        }
        self.is_filling = true;
        self.carry(&mut session, carry)
    }

    /// One attempt at a diff.
    pub fn diff(&mut self, store: &Store, carry: Carry<'_>) -> Result<DiffReport> {
        if !self.is_apart {
            match self.diff_at_once(store, &self.options.clone(), carry) {
                Err(error) if self.falls_apart(&error) => {}
                outcome => return outcome,
            }
        }
        let mut all = DiffReport::default();
        for part in self.options.apart(true) {
            all.add(self.diff_at_once(store, &part, carry)?);
        }
        Ok(all)
    }

    fn diff_at_once(
        &mut self,
        store: &Store,
        options: &SyncOptions,
        carry: Carry<'_>,
    ) -> Result<DiffReport> {
        let mut session = Session::start(store, options, Call::Diff)?;
        let (outcome, found) = (carry(&mut session), session.diff_report());
        self.can_be_repeated &= self.options.on_difference.is_none() || found.total() == 0;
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

/// Whether the peer has refused a session because it is too old for several ranges.
pub(crate) fn needs_ranges_apart(error: &Error) -> bool {
    matches!(error, Error::Sync(SyncError::OldPeer { feature, .. }) if *feature == MANY_RANGES)
}
