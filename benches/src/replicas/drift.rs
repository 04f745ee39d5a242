//! Two replicas with a known difference, and the cost of finding it.

use std::ops::Range;

use anyhow::{Result, ensure};
use rangekv::{DiffReport, Options, Store, SyncOptions};

use super::{StoreFile, Workshop, fill};
use crate::measure::timed;

/// Which records two replicas hold: the shared ones, and `extra` more of its own on each side.
#[derive(Clone, Copy)]
pub struct Drift {
    pub shared: u64,
    pub extra: u64,
}

impl Drift {
    pub fn new(shared: u64, differences: u64) -> Drift {
        Drift { shared, extra: differences / 2 }
    }

    /// The indices of the records that only `side`, 0 or 1, has.
    pub fn only(self, side: usize) -> Range<u64> {
        let start = (side as u64 + 1) << 40;
        start..start + self.extra
    }

    /// Finds the differences between two stores that have drifted so, and checks their number.
    pub fn diff(self, [here, there]: &[Store; 2], metered: bool) -> Result<Cost> {
        let options = SyncOptions::new().metered(metered);
        let (report, seconds) = timed(|| here.diff_with(there, &options))?;
        let DiffReport { only_here, only_there, different, version_only, .. } = report;
        let found = [only_here, only_there, different, version_only];
        ensure!(found == [self.extra, self.extra, 0, 0], "the diff counted {found:?}");
        Ok(Cost {
            seconds,
            bytes: report.bytes_sent + report.bytes_received,
            round_trips: report.round_trips,
        })
    }
}

/// Two open replicas that have drifted apart.
pub struct Replicas {
    pub stores: [Store; 2],
    pub files: [StoreFile; 2],
    drift: Drift,
}

impl Replicas {
    pub fn new(workshop: &Workshop, drift: Drift) -> Result<Replicas> {
        let files = [workshop.full(drift.shared)?, workshop.repacked(drift.shared)?];
        Replicas::drift_apart([files[0].open()?, files[1].open()?], files, drift)
    }

    /// Gives each of two stores, which hold the shared records, the records of its own.
    pub fn drift_apart(
        stores: [Store; 2],
        files: [StoreFile; 2],
        drift: Drift,
    ) -> Result<Replicas> {
        for (side, store) in stores.iter().enumerate() {
            fill(store, drift.only(side))?;
        }
        Ok(Replicas { stores, files, drift })
    }

    pub fn diff(&self, metered: bool) -> Result<Cost> {
        self.drift.diff(&self.stores, metered)
    }

    /// Brings every page into the caches. A diff would not do: its splits are random, so the next
    /// one reads other pages.
    pub fn warm(&self) -> Result<()> {
        for store in &self.stores {
            let snapshot = store.snapshot()?;
            // Gets, several to a leaf, since a cache need not keep what a scan reads.
            for key in snapshot.iter().keys().step_by(8) {
                ensure!(snapshot.contains_key(key?)?, "a key that a scan gave is missing");
            }
        }
        Ok(())
    }

    /// The same replicas with empty caches.
    pub fn reopen(self, options: &Options) -> Result<Replicas> {
        drop(self.stores);
        let stores = [options.open(self.files[0].path())?, options.open(self.files[1].path())?];
        Ok(Replicas { stores, files: self.files, drift: self.drift })
    }
}

/// What finding the differences took, for both sides together.
#[derive(Clone, Copy)]
pub struct Cost {
    pub seconds: f64,
    pub bytes: u64,
    pub round_trips: u64,
}
