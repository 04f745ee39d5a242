//! Runs the side that starts a session, with any kind of peer.

use std::time::Instant;

use super::link::Traffic;
use super::peer::{Peer, Reached};
use super::{driver, local, retry};
use crate::error::{Error, Result, SyncError};
use crate::report::Report;
use crate::sync::{Session, SyncOptions};

/// What a session's own report lacks.
#[derive(Default)]
pub(super) struct Cost {
    pub traffic: Traffic,
    /// What the attempts before it did.
    pub earlier: Report,
}

/// Carries a session that `start` makes to its end, with a new one for each retry. Gives it back.
pub(super) fn initiate(
    start: impl Fn() -> Result<Session>,
    peer: &mut Peer<'_>,
    options: &SyncOptions,
) -> Result<(Session, Cost)> {
    let mut earlier = Report::default();
    let (session, traffic) = retry::repeat(peer, options, |peer| {
        let mut session = match start() {
            Ok(session) => session,
            Err(error) => return (Err(error), true),
        };
        match carry(&mut session, peer, options) {
            Ok(traffic) => (Ok((session, traffic)), true),
            Err(error) => {
                // A second diff would give the callback the same keys again.
                let listed = options.lists_differences() && session.diff_report().total() > 0;
                (Err(note_failure(&session, error, &mut earlier)), !listed)
            }
        }
    })?;
    Ok((session, Cost { traffic, earlier }))
}

/// Carries one session to its end, over a connection of its own.
pub(super) fn carry(
    session: &mut Session,
    peer: &mut Peer<'_>,
    options: &SyncOptions,
) -> Result<Traffic> {
    match peer.reach(options.into())? {
        Reached::Store(peer) => local::initiate(session, peer, options),
        Reached::Connection(connection) => {
            connection.with(|link| driver::initiate(session, link, options))
        }
    }
}

/// Adds what a failed session did to `earlier`, and what it knows to its error.
pub(super) fn note_failure(session: &Session, mut error: Error, earlier: &mut Report) -> Error {
    if let Error::Sync(SyncError::Merge { report, .. }) = &mut error {
        report.add_counts(earlier);
    }
    earlier.add_counts(&session.report());
    session.explain(error)
}

/// The session's report, with the bytes of the wire and the time that connecting took.
pub(super) fn full_report(session: &Session, cost: Cost, started: Instant) -> Report {
    let mut report = Report {
        bytes_sent: cost.traffic.sent,
        bytes_received: cost.traffic.received,
        elapsed: started.elapsed(),
        ..session.report()
    };
    report.add_counts(&cost.earlier);
    report
}
