//! A mirror's two sessions: one that counts what would be removed, and one that applies.

use std::time::Instant;

use super::initiate::{full_report, initiate};
use super::peer::Peer;
use crate::error::Result;
use crate::report::Report;
use crate::store::handle::Store;
use crate::sync::options::SyncOptions;
use crate::sync::session::Session;

pub(super) fn run(store: &Store, peer: &mut Peer<'_>, options: &SyncOptions) -> Result<Report> {
    let started = Instant::now();
    let (session, traffic) = initiate(|| Session::reconcile(store, options), peer, options)?;
    Ok(full_report(&session, traffic, started))
}
