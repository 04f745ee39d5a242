//! What a nightly job and an application's watchers cost, each beside its own baseline.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use rangekv::{Options, Store};

use crate::data::Shape;
use crate::drift::{Drift, Replicas};
use crate::engines::Product;
use crate::machine;
use crate::measure::interleave;
use crate::negentropy::Sets;
use crate::replicas::Workshop;
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};
use crate::updates;

pub const ROWS: [Row; 5] = [Row::DiffCold, Row::Metered, Row::Watchers, Row::Indexed, Row::Clear];
const WATCHERS: usize = 500;
const COMMITS_PER_SAMPLE: u64 = 200;
/// Long enough for watchers to start, and to look at the last commit.
const WATCHERS_WAIT: Duration = Duration::from_millis(50);

/// A process that opens two replicas, diffs them once, and prints the seconds that the diff took.
#[derive(Args)]
pub struct FirstDiff {
    here: PathBuf,
    there: PathBuf,
    shared: u64,
    extra: u64,
}

impl FirstDiff {
    pub fn run(self) -> Result<()> {
        let options = Options::new().read_only(true);
        let stores = [options.open(self.here)?, options.open(self.there)?];
        let drift = Drift { shared: self.shared, extra: self.extra };
        println!("{}", drift.diff(&stores, false)?.seconds);
        Ok(())
    }

    fn spawn(pair: &Replicas, drift: Drift) -> Result<f64> {
        let output = Command::new(std::env::current_exe()?)
            .args(["first-diff", "--"])
            .args(pair.files.iter().map(|file| file.path()))
            .args([drift.shared, drift.extra].map(|number| number.to_string()))
            .stderr(Stdio::inherit())
            .output()?;
        ensure!(output.status.success(), "the diff's process failed");
        Ok(String::from_utf8(output.stdout)?.trim().parse()?)
    }
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let mut table = Table::of_comparisons(format!("{} records.", grouped(settings.records)));
    if settings.wants(Row::DiffCold) {
        cold_and_warm_diffs(settings, workshop, &mut table)?;
    }
    if settings.wants(Row::Metered) {
        let pair = Replicas::new(workshop, Drift::new(settings.records, 10_000))?;
        let (work, ways) = ("bytes to find 10,000 differences, metered", ["metered", "default"]);
        let bytes = interleave(settings, work, Unit::Bytes, &ways, |way, _| {
            Ok(pair.diff(way == 0)?.bytes as f64)
        })?;
        table.compare(work, "not metered", Unit::Bytes, &bytes);
    }
    if settings.wants(Row::Watchers) {
        let file = workshop.full(settings.records)?;
        let (store, counts) = (file.open()?, [WATCHERS, 0]);
        let work = format!("CPU time for a commit, {WATCHERS} watchers of other prefixes");
        let seconds =
            interleave(settings, &work, Unit::Seconds, &["with", "without"], |way, _| {
                commit_cpu_seconds(&store, counts[way])
            })?;
        table.compare(&work, "no watchers", Unit::Seconds, &seconds);
    }
    if settings.wants(Row::Indexed) {
        updates::indexed_writes(settings, workshop, &mut table)?;
    }
    if settings.wants(Row::Clear) {
        updates::removals(settings, workshop, &mut table)?;
    }
    Ok(table)
}

fn cold_and_warm_diffs(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    const WAYS: [&str; 3] = ["in a new process", "with warm caches", "Negentropy"];
    let (work, drift) = ("find 1,000 differences", Drift::new(settings.records, 1000));
    let sets = settings.runs(Product::Negentropy).then(|| Sets::new(drift)).transpose()?;
    let pair = Replicas::new(workshop, drift)?;
    pair.warm()?;
    let ways = &WAYS[..2 + usize::from(sets.is_some())];
    let seconds = interleave(settings, work, Unit::Seconds, ways, |way, _| match (way, &sets) {
        (0, _) => FirstDiff::spawn(&pair, drift),
        (2, Some(sets)) => Ok(sets.diff()?.seconds),
        _ => Ok(pair.diff(false)?.seconds),
    })?;
    for way in 0..2 {
        let figures = [&seconds[way..=way], &seconds[2..]].concat();
        let work = format!("{work} {}", WAYS[way]);
        table.compare(&work, "Negentropy, in memory", Unit::Seconds, &figures);
    }
    Ok(())
}

/// The time of all the process's threads, for one durable insert that no watcher cares about.
fn commit_cpu_seconds(store: &Store, watchers: usize) -> Result<f64> {
    let prefix = |watcher: usize| format!("watched/{watcher:03}/");
    let watchers = (0..watchers).map(|watcher| store.watch_prefix(prefix(watcher)));
    let mut watchers = watchers.collect::<Result<Vec<_>, _>>()?;
    let before = store.len()?;
    let new = Shape::STANDARD.records(before..before + COMMITS_PER_SAMPLE);
    sleep(WATCHERS_WAIT);

    let start = machine::cpu_seconds();
    new.iter().try_for_each(|(key, value)| store.insert(key, value))?;
    sleep(WATCHERS_WAIT);
    let seconds = machine::cpu_seconds() - start;

    ensure!(store.len()? == before + COMMITS_PER_SAMPLE, "records are missing");
    for watcher in &mut watchers {
        ensure!(watcher.next_timeout(Duration::ZERO)?.is_none(), "a watcher saw another prefix");
    }
    if let Some(watcher) = watchers.first_mut() {
        store.insert(prefix(0), "")?;
        ensure!(watcher.next_timeout(Duration::from_secs(60))?.is_some(), "a watcher is deaf");
        store.remove(prefix(0))?;
    }
    Ok(seconds / COMMITS_PER_SAMPLE as f64)
}
