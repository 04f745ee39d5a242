//! Runs the side that starts a session, with any kind of peer.

use std::time::Instant;

use super::link::timed::Traffic;
use super::peer::{Peer, Reached};
use super::{driver, local};
use crate::error::Result;
use crate::report::Report;
use crate::sync::options::SyncOptions;
use crate::sync::session::Session;

/// Carries a session that `start` makes to its end. Gives it back, with the bytes that it cost.
pub(super) fn initiate(
    start: impl Fn() -> Result<Session>,
    peer: &mut Peer<'_>,
    options: &SyncOptions,
) -> Result<(Session, Traffic)> {
    let mut session = start()?;
    let traffic = match peer.reach(options.into())? {
        Reached::Store(peer) => local::initiate(&mut session, peer, options),
        Reached::Connection(connection) => {
            connection.with(|link| driver::initiate(&mut session, link, options))
        }
    };
    let traffic = traffic.map_err(|error| session.explain(error))?;
    Ok((session, traffic))
}

/// The session's report, with the bytes of the wire and the time that connecting took.
pub(super) fn full_report(session: &Session, traffic: Traffic, started: Instant) -> Report {
    Report {
        bytes_sent: traffic.sent,
        bytes_received: traffic.received,
        elapsed: started.elapsed(),
        ..session.report()
    }
}
