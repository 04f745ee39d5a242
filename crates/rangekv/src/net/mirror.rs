//! A mirror's two sessions: a dry run that counts what would be removed, and one that applies.
//!
//! A retry runs both again, and what the earlier tries removed counts against its limit.

use std::time::Instant;

use super::initiate::{Cost, carry, full_report, note_failure};
use super::peer::Peer;
use super::retry;
use crate::error::{Error, Result, SyncError};
use crate::report::Report;
use crate::store::Store;
use crate::sync::{Session, SyncOptions};

pub(super) fn run(store: &Store, peer: &mut Peer<'_>, options: &SyncOptions) -> Result<Report> {
    let (started, counting) = (Instant::now(), options.clone().without_listing());
    let (mut earlier, mut failed) = (Report::default(), None);
    let mut attempt = |peer: &mut Peer<'_>| {
        if Session::mirror(store, options)?.after(failed.as_ref()).mirror_needs_count() {
            let mut count = Session::diff(store, &counting)?.after(failed.as_ref());
            match carry(&mut count, peer, options) {
                Ok(traffic) => {
                    let cost = Cost { traffic, earlier: std::mem::take(&mut earlier) };
                    let report = full_report(&count, cost, started);
                    if count.is_mirrored() {
                        return Ok(report);
                    }
                    earlier.add_counts(&report);
                }
                // The other trees are mirrored all the same, and that ends with this error.
                Err(Error::Sync(SyncError::Merge { report, .. })) => earlier.add_counts(&report),
                Err(error) => return Err(note_failure(&count, error, &mut earlier)),
            }
        }
        let mut session = Session::mirror(store, options)?.after(failed.as_ref());
        let traffic = match carry(&mut session, peer, options) {
            Ok(traffic) => traffic,
            Err(error) => return Err(note_failure(failed.insert(session), error, &mut earlier)),
        };
        Ok(full_report(&session, Cost { traffic, earlier: std::mem::take(&mut earlier) }, started))
    };
    retry::repeat(peer, options, |peer| (attempt(peer), true))
}
