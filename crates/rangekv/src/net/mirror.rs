//! A mirror's two sessions: a dry run that counts what would be removed, and one that applies.

use std::time::Instant;

use super::initiate::{full_report, initiate};
use super::peer::Peer;
use crate::error::sync::SyncError;
use crate::error::{Error, Result};
use crate::report::Report;
use crate::store::handle::Store;
use crate::sync::options::SyncOptions;
use crate::sync::session::Session;

pub(super) fn run(store: &Store, peer: &mut Peer<'_>, options: &SyncOptions) -> Result<Report> {
    let started = Instant::now();
    let mut count = Report::default();
    if Session::mirror(store, options)?.mirror_needs_count() {
        let counting = options.clone().without_listing();
        match initiate(|| Session::diff(store, &counting), peer, options) {
            Ok((session, traffic)) => {
                count = full_report(&session, traffic, started);
                if session.is_mirrored() {
                    return Ok(count);
                }
            }
            // The other trees are mirrored all the same, and that ends with this error.
            Err(Error::Sync(SyncError::Merge { report, .. })) => count = *report,
            Err(error) => return Err(error),
        }
    }
    let (session, traffic) = initiate(|| Session::mirror(store, options), peer, options)?;
    let mut report = full_report(&session, traffic, started);
    report.bytes_sent += count.bytes_sent;
    report.bytes_received += count.bytes_received;
    report.round_trips += count.round_trips;
    Ok(report)
}
