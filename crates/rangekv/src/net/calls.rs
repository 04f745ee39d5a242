//! The methods that start a sync.

use super::peer::Peer;
use crate::error::Result;
use crate::report::{DiffReport, Report};
use crate::store::Store;
use crate::sync::SyncOptions;

impl Store {
    /// Syncs every tree with `peer` in both directions, at a cost set by how much they differ.
    ///
    /// When it returns `Ok`, each side has durably committed what it took from the other. Check
    /// [`Report::held_back`] for records that one of them would not take. When it fails, what has
    /// arrived so far stays, and the next sync goes on from there. Both stores can be read and
    /// written all the while.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let here = rangekv::Store::temporary()?;
    /// let there = rangekv::Store::temporary()?;
    /// here.insert("apple", "red")?;
    /// there.insert("banana", "yellow")?;
    /// assert_eq!(here.diff(&there)?.total(), 2);
    ///
    /// let report = here.reconcile(&there)?;
    /// assert_eq!((report.sent, report.received), (1, 1));
    /// assert_eq!(here.fingerprint(..)?, there.fingerprint(..)?);
    /// # Ok(()) }
    /// ```
    pub fn reconcile<'a>(&self, peer: impl Into<Peer<'a>>) -> Result<Report> {
        self.reconcile_with(peer, &SyncOptions::new())
    }

    /// [`reconcile`](Self::reconcile), with a direction, a scope, limits or callbacks.
    pub fn reconcile_with<'a>(
        &self,
        peer: impl Into<Peer<'a>>,
        options: &SyncOptions,
    ) -> Result<Report> {
        let peer = peer.into();
        match peer.errand(options) {
            Some(mut errand) => peer.call(options, |_, _| errand.sync(self)),
            None => peer
                .call(options, |peer, course| course.sync(self, &mut |it| peer.carry(it, options))),
        }
    }

    /// Finds the keys in which this store and `peer` differ, and writes to neither.
    pub fn diff<'a>(&self, peer: impl Into<Peer<'a>>) -> Result<DiffReport> {
        self.diff_with(peer, &SyncOptions::new())
    }

    /// [`diff`](Self::diff), with a scope, limits or callbacks.
    pub fn diff_with<'a>(
        &self,
        peer: impl Into<Peer<'a>>,
        options: &SyncOptions,
    ) -> Result<DiffReport> {
        let peer = peer.into();
        match peer.errand(options) {
            Some(mut errand) => peer.call(options, |_, course| {
                errand.diff(self).inspect_err(|_| course.can_be_repeated = errand.can_be_repeated())
            }),
            None => peer
                .call(options, |peer, course| course.diff(self, &mut |it| peer.carry(it, options))),
        }
    }
}
