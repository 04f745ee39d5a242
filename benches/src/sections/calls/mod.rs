//! The calls that applications make, each a transaction of its own, in all the stores.
//!
//! Reads come first, so that they are of the stores as loaded, and writes without a sync last.

mod subject;

use std::path::Path;

use anyhow::Result;

use self::subject::{InsertCost, Subject};
use super::contest::Contest;
use super::storage;
use crate::data::{Keys, Shape};
use crate::engines::{Product, Tuning};
use crate::measure::{median, side_by_side};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

/// The first eight share one store for each engine.
pub const ROWS: [Row; 11] = [
    Row::Get,
    Row::GetThreads,
    Row::Ten,
    Row::Insert,
    Row::InsertThreads,
    Row::Rewrite,
    Row::InsertDeferred,
    Row::Mixed,
    Row::GetLarge,
    Row::LoadSequential,
    Row::ScanSequential,
];

// The calls in one sample, unless the store has fewer records.
const GETS: u64 = 50_000;
const RANGES: u64 = 20_000;
const DURABLE_INSERTS: u64 = 320;
const DEFERRED_INSERTS: u64 = 2_000;
const MIXED_CALLS: u64 = 20_000;
const WRITING_THREADS: u64 = 32;

pub fn run(settings: &Settings, dir: &Path) -> Result<Table> {
    let caption = format!(
        "{} records, 16-byte keys and 100-byte values, unless the row says otherwise.",
        grouped(settings.records)
    );
    let mut contest = Contest::new(settings, dir, caption, &["ratio", "to the best peer"]);
    if settings.wants_any(&ROWS[..8]) {
        standard_records(&mut contest)?;
    }
    if settings.wants(Row::GetLarge) {
        large_values(&mut contest)?;
    }
    if settings.wants_any(&[Row::LoadSequential, Row::ScanSequential]) {
        let shape = Shape { keys: Keys::Sequential, ..Shape::STANDARD };
        let (tuning, records) =
            (Tuning { shape, cache_bytes: None }, shape.records(0..settings.records));
        let stores =
            contest.load(Row::LoadSequential, "load of sequential keys", tuning, &records)?;
        contest.scan(Row::ScanSequential, "scan of them, a record", &stores, &records)?;
    }
    Ok(contest.table)
}

fn load(contest: &Contest, shape: Shape, count: u64) -> Result<Vec<Subject>> {
    let records = shape.records(0..count);
    side_by_side(&contest.products, |&product| Subject::load(product, contest.dir, shape, &records))
}

fn standard_records(contest: &mut Contest) -> Result<()> {
    let (count, dir) = (contest.settings.records, contest.dir);
    let mut stores = load(contest, Shape::STANDARD, count)?;
    contest.time(Row::Get, "`get`", Product::Lmdb, |engine, round| {
        stores[engine].get(1, GETS.min(count), round)
    })?;
    contest.time(
        Row::GetThreads,
        "`get` on each of two threads",
        Product::Lmdb,
        |engine, round| stores[engine].get(2, GETS.min(count), round),
    )?;
    if contest.settings.wants(Row::Ten) {
        let records = Shape::STANDARD.records(0..count);
        let sorted = records.sorted();
        contest.time(
            Row::Ten,
            "ten records from a random key",
            Product::Lmdb,
            |engine, round| stores[engine].range(&sorted, RANGES.min(count), round),
        )?;
    }
    durable_inserts(contest, &mut stores)?;
    let work = format!("durable insert, {WRITING_THREADS} threads together");
    contest.time(Row::InsertThreads, &work, Product::Fjall, |engine, _| {
        let each = 2 * DURABLE_INSERTS / WRITING_THREADS;
        Ok(stores[engine].insert(WRITING_THREADS, each, dir)?.seconds)
    })?;
    let work = format!("get and rewrite {} keys in one commit", grouped(count / 10));
    contest.time(Row::Rewrite, &work, Product::Lmdb, |engine, round| {
        stores[engine].rewrite(count / 10, round)
    })?;

    if contest.settings.wants_any(&[Row::InsertDeferred, Row::Mixed]) {
        side_by_side(&mut stores, Subject::defer_syncs)?;
    }
    contest.time(Row::InsertDeferred, "insert without a sync", Product::Redb, |engine, _| {
        Ok(stores[engine].insert(1, DEFERRED_INSERTS.min(count), dir)?.seconds)
    })?;
    let work = "19 gets to one overwrite without a sync, a call";
    contest.time(Row::Mixed, work, Product::Lmdb, |engine, round| {
        stores[engine].mixed(MIXED_CALLS.min(count), round)
    })
}

fn durable_inserts(contest: &mut Contest, stores: &mut [Subject]) -> Result<()> {
    let (mut costs, dir) = (vec![Vec::new(); stores.len()], contest.dir);
    contest.time(Row::Insert, "durable insert", Product::Redb, |engine, _| {
        let cost = stores[engine].insert(1, DURABLE_INSERTS, dir)?;
        costs[engine].push(cost);
        Ok(cost.seconds)
    })?;
    let mut report = |work: &str, of: fn(&InsertCost) -> Option<f64>| {
        let medians = costs.iter().map(|costs| {
            let mut bytes: Vec<f64> = costs.iter().filter_map(of).collect();
            (!bytes.is_empty()).then(|| median(&mut bytes))
        });
        if let Some(medians) = medians.collect::<Option<Vec<f64>>>() {
            contest.report(work, Unit::Bytes, &medians, Product::Redb);
        }
    };
    report("bytes for it, charged to the process", |cost| Some(cost.dirtied_bytes));
    report("bytes for it, counted by the drive", |cost| cost.drive_bytes);
    Ok(())
}

fn large_values(contest: &mut Contest) -> Result<()> {
    let (count, shape) = storage::large_values(contest.settings.records);
    let stores = load(contest, shape, count)?;
    let work = format!("`get` among {} values of 4 KiB", grouped(count));
    contest.time(Row::GetLarge, &work, Product::Lmdb, |engine, round| {
        stores[engine].get(1, GETS.min(count), round)
    })
}
