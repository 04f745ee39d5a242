//! What a nightly job, opening, watchers, an index and taking all records away cost, each beside its own
//! baseline.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use rangekv::{Durability, Index, Options, Store};

use super::contest::STEADY_WRITES;
use crate::data::{Pair, Shape};
use crate::engines::Product;
use crate::machine;
use crate::measure::{interleave, timed};
use crate::replicas::Workshop;
use crate::replicas::drift::{Drift, Replicas};
use crate::replicas::negentropy::Sets;
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 6] =
    [Row::DiffCold, Row::Replay, Row::Metered, Row::Watchers, Row::Indexed, Row::Clear];
const WATCHERS: usize = 500;
const COMMITS_PER_SAMPLE: u64 = 200;
/// Long enough for watchers to start, and to look at the last commit.
const WATCHERS_WAIT: Duration = Duration::from_millis(50);
const INDEX_WAYS: [&str; 2] = ["with an index", "without"];
/// Deferred commits update an index once in 128, so each sample leaves it nothing to catch up.
const SINGLE_INSERTS: u64 = 512;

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
    if settings.wants(Row::Replay) {
        openings(settings, workshop, &mut table)?;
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
        indexed_writes(settings, workshop, &mut table)?;
    }
    if settings.wants(Row::Clear) {
        removals(settings, workshop, &mut table)?;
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

/// What a new handle pays for the log of a writer that has gone round it.
fn openings(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    const WAYS: [&str; 2] = ["with a full log", "with none"];
    let files = [workshop.full(settings.records)?, workshop.full(settings.records)?];
    let writer = Options::new().durability(Durability::Deferred).open(files[0].path())?;
    let written = Shape::STANDARD.records(0..settings.scaled(STEADY_WRITES) as u64);
    written.iter().try_for_each(|(key, value)| writer.insert(key, value))?;
    let (reading, copy) = (Options::new().read_only(true), workshop.path().join("killed.rkv"));
    let probes = Shape::STANDARD.sample(20, settings.records, 0);
    for (task, work) in
        ["open and get a key", "open and count", "open after a kill"].iter().enumerate()
    {
        let seconds = interleave(settings, work, Unit::Seconds, &WAYS, |way, _| {
            let path = files[way].path();
            if task == 0 {
                let get = |(key, value): Pair| {
                    ensure!(
                        reading.open(&path)?.get(key)?.as_deref() == Some(value),
                        "a get is wrong"
                    );
                    Ok(())
                };
                return Ok(timed(|| probes.iter().try_for_each(get))?.1 / probes.len() as f64);
            }
            if task == 2 {
                std::fs::copy(&path, &copy).and_then(|_| std::fs::File::open(&copy)?.sync_all())?;
            }
            let ((len, _store), seconds) = timed(|| {
                let store = if task == 2 { Store::open(&copy) } else { reading.open(&path) }?;
                store.len().map(|len| (len, store))
            })?;
            ensure!(len == settings.records, "records are missing");
            Ok(seconds)
        })?;
        table.compare(&format!("{work}, with a full log"), "no log", Unit::Seconds, &seconds);
    }
    Ok(std::fs::remove_file(copy)?)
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

/// Indexes each record by the first eight bytes of its value, which are random.
fn index(store: &Store) -> Result<Index> {
    Ok(store.open_index("by value", "v1", |_, value| value.first_chunk::<8>().copied())?)
}

/// Reads through a handle with no memory to catch up in, so the writes must have done all the work.
fn check_indexed(store: &Store, records: u64) -> Result<()> {
    let reader = Options::new().read_only(true).cache_bytes(0).open(store.path())?;
    let entries = index(&reader)?.iter().keys().try_fold(0, |count, key| key.map(|_| count + 1))?;
    ensure!(entries == records, "the index lacks records");
    Ok(())
}

fn load(store: &Store, records: u64) -> Result<f64> {
    let records = Shape::STANDARD.records(0..records);
    let start = machine::cpu_seconds();
    let mut txn = store.write()?;
    records.iter().try_for_each(|(key, value)| txn.insert(key, value))?;
    txn.commit()?;
    Ok(machine::cpu_seconds() - start)
}

fn indexed_writes(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    let work = "CPU time for a load with one index";
    let seconds = interleave(settings, work, Unit::Seconds, &INDEX_WAYS, |way, _| {
        let file = workshop.empty()?;
        let store = Store::open(file.path())?;
        let index = (way == 0).then(|| index(&store)).transpose()?;
        let seconds = load(&store, settings.records)?;
        index.map_or(Ok(()), |_| check_indexed(&store, settings.records)).map(|()| seconds)
    })?;
    table.compare(work, "no index", Unit::Seconds, &seconds);

    let files = [workshop.full(settings.records)?, workshop.full(settings.records)?];
    for (work, durability) in [
        ("durable insert with one index", Durability::Durable),
        ("insert without a sync, with one index", Durability::Deferred),
    ] {
        let open = |way: usize| Options::new().durability(durability).open(files[way].path());
        let stores = [open(0)?, open(1)?];
        let _index = index(&stores[0])?;
        let seconds = interleave(settings, work, Unit::Seconds, &INDEX_WAYS, |way, _| {
            let (store, before) = (&stores[way], stores[way].len()?);
            let new = Shape::STANDARD.records(before..before + SINGLE_INSERTS);
            store.flush()?;
            let ((), seconds) = timed(|| new.iter().try_for_each(|(k, v)| store.insert(k, v)))?;
            Ok(seconds / SINGLE_INSERTS as f64)
        })?;
        check_indexed(&stores[0], stores[0].len()?)?;
        table.compare(work, "no index", Unit::Seconds, &seconds);
    }
    Ok(())
}

fn removals(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    let (work, ways) = ("CPU time to", ["clear", "evict", "load"]);
    let seconds = interleave(settings, work, Unit::Seconds, &ways, |way, _| {
        let file = workshop.empty()?;
        let store = Store::open(file.path())?;
        let (loading, start) = (load(&store, settings.records)?, machine::cpu_seconds());
        match way {
            0 => store.clear()?,
            1 => drop(store.evict(..)?),
            _ => return Ok(loading),
        }
        let seconds = machine::cpu_seconds() - start;
        ensure!(store.is_empty()?, "records are left");
        Ok(seconds)
    })?;
    for way in 0..2 {
        let work = format!("{work} {} all records", ways[way]);
        table.compare(&work, "loading them", Unit::Seconds, &[seconds[way], seconds[2]]);
    }
    Ok(())
}
