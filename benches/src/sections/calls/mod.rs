//! The calls that applications make, each a transaction of its own, in all the stores.
//!
//! Reads come first, so that they are of the stores as loaded, and writes without a sync last.

mod subject;

use std::path::Path;

use anyhow::Result;

use self::subject::{CALLS_PER_OVERWRITE, InsertCost, Subject};
use super::contest::{Contest, STEADY_WRITES};
use super::storage;
use crate::data::{Keys, Shape};
use crate::engines::{Product, Tuning};
use crate::measure::{mean, quantile, side_by_side};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 15] = [
    Row::Get,
    Row::GetThreads,
    Row::Ten,
    Row::GetLogged,
    Row::TenLogged,
    Row::Rewrite,
    Row::Insert,
    Row::InsertThreads,
    Row::InsertCrowd,
    Row::Commit1000,
    Row::InsertDeferred,
    Row::Mixed,
    Row::GetLarge,
    Row::LoadSequential,
    Row::ScanSequential,
];

/// Those that have the standard records.
pub const SHARED_ROWS: &[Row] = ROWS.split_at(12).0;

// The calls in one sample, unless the store has fewer records.
const GETS: u64 = 50_000;
const RANGES: u64 = 20_000;

/// Every engine's cache among ten times the records. It holds them all, as LMDB's mapping does.
const LARGE_CACHE_BYTES: usize = 3 << 30;

pub fn run(settings: &Settings, dir: &Path) -> Result<Table> {
    let caption = format!(
        "{} records, 16-byte keys and 100-byte values, unless the row says otherwise.",
        grouped(settings.records)
    );
    let mut contest = Contest::new(settings, dir, caption, &["ratio", "to the best peer"]);
    if settings.wants_any(SHARED_ROWS) {
        Calls::load(&mut contest, settings.records, None)?.run()?;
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

pub fn run_among_many(settings: &Settings, dir: &Path) -> Result<Table> {
    use Product::{Fjall, Lmdb, Rangekv, Redb};
    let (count, products) = (10 * settings.records, [Rangekv, Lmdb, Redb, Fjall]);
    let caption =
        format!("{} records, and a cache of 3 GiB for each engine that has one.", grouped(count));
    let mut contest =
        Contest::among(&products, settings, dir, caption, &["ratio", "to the best peer"]);
    Calls::load(&mut contest, count, Some(LARGE_CACHE_BYTES))?.run()?;
    Ok(contest.table)
}

fn load(contest: &Contest, tuning: Tuning, count: u64) -> Result<Vec<Subject>> {
    let records = tuning.shape.records(0..count);
    let load = |&product| Subject::load(product, contest.dir, tuning, &records);
    // A large load takes too much memory to share it.
    match tuning.cache_bytes {
        Some(_) => contest.products.iter().map(load).collect(),
        None => side_by_side(&contest.products, load),
    }
}

/// One store of the standard records for each engine.
struct Calls<'a, 'b> {
    contest: &'a mut Contest<'b>,
    stores: Vec<Subject>,
    tuning: Tuning,
    count: u64,
    /// How many writes a row takes.
    writes: u64,
    /// Whether the stores with a long log have grown by more than a tenth.
    need_renewing: bool,
}

impl<'a, 'b> Calls<'a, 'b> {
    fn load(contest: &'a mut Contest<'b>, count: u64, cache_bytes: Option<usize>) -> Result<Self> {
        let tuning = Tuning { shape: Shape::STANDARD, cache_bytes };
        let (stores, writes) =
            (load(contest, tuning, count)?, contest.settings.scaled(STEADY_WRITES));
        Ok(Self { contest, stores, tuning, count, writes: writes as u64, need_renewing: false })
    }

    fn run(mut self) -> Result<()> {
        let settings = self.contest.settings;
        self.reads([Row::Get, Row::GetThreads, Row::Ten], "")?;
        if !settings.wants_any(&SHARED_ROWS[3..]) {
            return Ok(());
        }
        side_by_side(&mut self.stores, |store| store.churn(self.writes / 2))?;
        self.reads([Row::GetLogged, Row::GetLogged, Row::TenLogged], ", with the log half full")?;
        side_by_side(&mut self.stores, |store| store.churn(self.writes))?;
        let (keys, stores) = (settings.records / 10, &mut self.stores);
        let work = format!("get and rewrite {} keys in one commit", grouped(keys));
        self.contest.time(Row::Rewrite, &work, Product::Lmdb, |engine, round| {
            stores[engine].rewrite(keys, round)
        })?;

        self.inserts(Row::Insert, "durable insert", 1)?;
        self.inserts(Row::InsertThreads, "durable insert, 32 threads together", 32)?;
        self.inserts(Row::InsertCrowd, "durable insert, 256 threads together", 256)?;
        if settings.wants(Row::Commit1000) {
            self.renew()?;
            let (mut calls, stores) = (vec![Vec::new(); self.stores.len()], &mut self.stores);
            let work = "durable commit of 1,000 records";
            self.contest.time_writes(work, Product::Fjall, self.writes, |engine, _, writes| {
                let seconds = stores[engine].commit(writes)?;
                calls[engine].extend(&seconds);
                Ok(mean(&seconds))
            })?;
            self.slowest(calls, &[("the slowest of them", 1.0)], Product::Fjall);
        }
        self.inserts(Row::InsertDeferred, "insert without a sync", 1)?;
        if settings.wants(Row::Mixed) {
            self.renew()?;
            side_by_side(&mut self.stores, Subject::defer_syncs)?;
            let (work, stores) =
                ("19 gets to one overwrite without a sync, a call", &mut self.stores);
            self.contest.time_writes(
                work,
                Product::Lmdb,
                self.writes,
                |engine, round, writes| {
                    stores[engine].mixed(writes * CALLS_PER_OVERWRITE as u64, round)
                },
            )?;
        }
        Ok(())
    }

    fn reads(&mut self, [one, two, ten]: [Row; 3], state: &str) -> Result<()> {
        let (contest, stores, gets) = (&mut *self.contest, &self.stores, GETS.min(self.count));
        for (row, work, threads) in [(one, "`get`", 1), (two, "`get` on each of two threads", 2)] {
            contest.time(row, &format!("{work}{state}"), Product::Lmdb, |engine, round| {
                stores[engine].get(threads, gets, round)
            })?;
        }
        if contest.settings.wants(ten) {
            let (records, work) =
                (stores[0].records(), format!("ten records from a random key{state}"));
            let sorted = records.sorted();
            contest.time(ten, &work, Product::Lmdb, |engine, round| {
                stores[engine].range(&sorted, RANGES.min(self.count), round)
            })?;
        }
        Ok(())
    }

    /// Before a row of writes, replaces the stores that the last one has let grow by much.
    fn renew(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.need_renewing, self.writes > self.count / 10) {
            let (contest, records) = (&*self.contest, self.tuning.shape.records(0..self.count));
            let stores = self.stores.iter_mut().zip(&contest.products);
            side_by_side(
                stores.filter(|(_, product)| product.has_a_long_log()),
                |(store, &product)| {
                    *store = Subject::load(product, contest.dir, self.tuning, &records)?;
                    store.churn(self.writes)
                },
            )?;
        }
        Ok(())
    }

    fn inserts(&mut self, row: Row, work: &str, threads: u64) -> Result<()> {
        if !self.contest.settings.wants(row) {
            return Ok(());
        }
        self.renew()?;
        let baseline = if row == Row::InsertDeferred { Product::Redb } else { Product::Fjall };
        if row == Row::InsertDeferred {
            side_by_side(&mut self.stores, Subject::defer_syncs)?;
        }
        let (dir, stores) = (self.contest.dir, &mut self.stores);
        let mut costs: Vec<Vec<InsertCost>> = stores.iter().map(|_| Vec::new()).collect();
        self.contest.time_writes(work, baseline, self.writes, |engine, _, writes| {
            let cost = stores[engine].insert(threads, writes.div_ceil(threads), dir)?;
            let seconds = cost.seconds;
            costs[engine].push(cost);
            Ok(seconds)
        })?;
        if threads == 1 {
            let calls =
                costs.iter().map(|costs| costs.iter().flat_map(|it| it.calls.clone()).collect());
            let quantiles = [("their 99.9th percentile", 0.999), ("the slowest of them", 1.0)];
            self.slowest(calls.collect(), &quantiles, baseline);
        }
        let mut report = |work: &str, of: fn(&InsertCost) -> Option<f64>| {
            let means = costs
                .iter()
                .map(|costs| Some(mean(&costs.iter().map(of).collect::<Option<Vec<_>>>()?)));
            if let Some(means) = means.collect::<Option<Vec<f64>>>().filter(|_| row == Row::Insert)
            {
                self.contest.report(work, Unit::Bytes, &means, Product::Redb);
            }
        };
        report("bytes for one, charged to the process", |cost| Some(cost.dirtied_bytes));
        report("bytes for one, counted by the drive", |cost| cost.drive_bytes);
        Ok(())
    }

    /// Adds rows for some quantiles of each engine's `calls`.
    fn slowest(&mut self, mut calls: Vec<Vec<f64>>, quantiles: &[(&str, f64)], baseline: Product) {
        calls.iter_mut().for_each(|seconds| seconds.sort_by(f64::total_cmp));
        for &(work, share) in quantiles {
            let figures: Vec<_> = calls.iter().map(|seconds| quantile(seconds, share)).collect();
            self.contest.report(work, Unit::Seconds, &figures, baseline);
        }
    }
}

fn large_values(contest: &mut Contest) -> Result<()> {
    let (count, shape) = storage::large_values(contest.settings.records);
    let stores = load(contest, Tuning { shape, cache_bytes: None }, count)?;
    let work = format!("`get` among {} values of 4 KiB", grouped(count));
    contest.time(Row::GetLarge, &work, Product::Lmdb, |engine, round| {
        stores[engine].get(1, GETS.min(count), round)
    })
}
