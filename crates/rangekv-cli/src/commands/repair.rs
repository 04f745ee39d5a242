//! `repair-clock`. It shows both clocks, since only its user can tell which one is wrong.

use std::path::PathBuf;

use rangekv::{RepairMode, RepairReport, Version};

use crate::args::{Globals, time};
use crate::error::{Error, Result};
use crate::output::{self, count};
use crate::{escape, progress};

#[derive(clap::Args, Debug)]
pub struct RepairClock {
    /// The store's file
    store: PathBuf,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Restamp even more than half of the records of a store that has over 100
    #[arg(long)]
    force: bool,
}

impl RepairClock {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (store, mode) = match (self.dry_run, self.force) {
            (true, _) => (globals.open_read_only(&self.store)?, RepairMode::DryRun),
            (_, true) => (globals.open(&self.store)?, RepairMode::Forced),
            _ => (globals.open(&self.store)?, RepairMode::Checked),
        };
        let report = match progress::during("checking versions", || store.repair_clock(mode)) {
            Err(rangekv::Error::TooManyRestamps { restamped, records, clock, now, .. }) => {
                return Err(refusal(restamped, records, clock, now));
            }
            report => report?,
        };
        let RepairReport { clocks, restamped, records, .. } = report;
        if self.dry_run && !self.force && report.needs_force() {
            output::warn(refusal(restamped, records, clocks.store, clocks.wall));
        }
        output::print(self.describe(&report))
    }

    fn describe(&self, report: &RepairReport) -> String {
        let RepairReport { clocks, restamped, records, horizons_lowered, .. } = *report;
        let mut lines = vec![
            format!("store's clock  {}", time::show(clocks.store)),
            format!("wall clock     {}", time::show(clocks.wall)),
        ];
        let (restamp, lower) =
            if self.dry_run { ("would restamp", "would lower") } else { ("restamped", "lowered") };
        let changes = [
            (restamped > 0)
                .then(|| format!("{restamp} {} of {records}", count(restamped, "record"))),
            (horizons_lowered > 0)
                .then(|| format!("{lower} {}", count(horizons_lowered, "horizon"))),
            (clocks.store > clocks.wall).then(|| format!("{lower} the store's clock")),
        ];
        if changes.iter().all(Option::is_none) {
            lines.push("nothing needs repair".into());
        }
        lines.extend(changes.into_iter().flatten());
        lines.extend(report.skipped_trees.iter().map(|name| skipped(name)));
        lines.join("\n")
    }
}

fn refusal(restamped: u64, records: u64, clock: Version, now: Version) -> Error {
    Error::new(format!(
        "{restamped} of {records} records are from the future, so this machine's clock may be the wrong one: it is at {}, and the store's at {}",
        time::show(now),
        time::show(clock),
    ))
    .hint("set this machine's clock, or if it is right give --force, after a `rangekv backup`")
}

/// The line for a tree that a command leaves alone.
pub fn skipped(tree: &[u8]) -> String {
    format!("skipped tree {}, which has a merge function", escape::quoted(tree))
}
