//! The calls that applications make, each a transaction of its own, in all the stores.
//!
//! Reads come first, so that they are of the stores as loaded, and writes without a sync last.

mod subject;

use std::path::Path;

use anyhow::{Result, ensure};

use self::subject::{InsertCost, Subject};
use super::storage::{self, Order};
use crate::data::{Digest, Keys, Shape};
use crate::engines::{Product, Tuning};
use crate::measure::{interleave, median, side_by_side, timed};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped, ratio_to};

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
    let products: Vec<Product> =
        Product::STORES.into_iter().filter(|&product| settings.runs(product)).collect();
    let titles: Vec<&str> = products.iter().map(|product| product.title()).collect();
    let caption = format!(
        "{} records, 16-byte keys and 100-byte values, unless the row says otherwise.",
        grouped(settings.records)
    );
    let header = [&["work"], &titles[..], &["ratio", "to the best peer"]].concat();
    let mut bench = Bench { settings, dir, products, titles, table: Table::new(caption, header) };
    if settings.wants_any(&ROWS[..8]) {
        bench.standard_records()?;
    }
    if settings.wants(Row::GetLarge) {
        bench.large_values()?;
    }
    if settings.wants_any(&[Row::LoadSequential, Row::ScanSequential]) {
        bench.sequential_keys()?;
    }
    Ok(bench.table)
}

/// `products` and `titles` run in parallel, and rangekv is first.
struct Bench<'a> {
    settings: &'a Settings,
    dir: &'a Path,
    products: Vec<Product>,
    titles: Vec<&'static str>,
    table: Table,
}

impl Bench<'_> {
    fn load(&self, shape: Shape, count: u64) -> Result<Vec<Subject>> {
        let records = shape.records(0..count);
        side_by_side(&self.products, |&product| Subject::load(product, self.dir, shape, &records))
    }

    fn standard_records(&mut self) -> Result<()> {
        let (count, dir) = (self.settings.records, self.dir);
        let mut stores = self.load(Shape::STANDARD, count)?;
        self.time(Row::Get, "`get`", Product::Lmdb, |engine, round| {
            stores[engine].get(1, GETS.min(count), round)
        })?;
        self.time(
            Row::GetThreads,
            "`get` on each of two threads",
            Product::Lmdb,
            |engine, round| stores[engine].get(2, GETS.min(count), round),
        )?;
        if self.settings.wants(Row::Ten) {
            let records = Shape::STANDARD.records(0..count);
            let sorted = records.sorted();
            self.time(
                Row::Ten,
                "ten records from a random key",
                Product::Lmdb,
                |engine, round| stores[engine].range(&sorted, RANGES.min(count), round),
            )?;
        }
        self.durable_inserts(&mut stores)?;
        let work = format!("durable insert, {WRITING_THREADS} threads together");
        self.time(Row::InsertThreads, &work, Product::Fjall, |engine, _| {
            let each = 2 * DURABLE_INSERTS / WRITING_THREADS;
            Ok(stores[engine].insert(WRITING_THREADS, each, dir)?.seconds)
        })?;
        let work = format!("get and rewrite {} keys in one commit", grouped(count / 10));
        self.time(Row::Rewrite, &work, Product::Lmdb, |engine, round| {
            stores[engine].rewrite(count / 10, round)
        })?;

        if self.settings.wants_any(&[Row::InsertDeferred, Row::Mixed]) {
            side_by_side(&mut stores, Subject::defer_syncs)?;
        }
        self.time(Row::InsertDeferred, "insert without a sync", Product::Redb, |engine, _| {
            Ok(stores[engine].insert(1, DEFERRED_INSERTS.min(count), dir)?.seconds)
        })?;
        let work = "19 gets to one overwrite without a sync, a call";
        self.time(Row::Mixed, work, Product::Lmdb, |engine, round| {
            stores[engine].mixed(MIXED_CALLS.min(count), round)
        })
    }

    fn durable_inserts(&mut self, stores: &mut [Subject]) -> Result<()> {
        let (mut costs, dir) = (vec![Vec::new(); stores.len()], self.dir);
        self.time(Row::Insert, "durable insert", Product::Redb, |engine, _| {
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
                self.report(work, Unit::Bytes, &medians, Product::Redb);
            }
        };
        report("bytes for it, charged to the process", |cost| Some(cost.dirtied_bytes));
        report("bytes for it, counted by the drive", |cost| cost.drive_bytes);
        Ok(())
    }

    fn large_values(&mut self) -> Result<()> {
        let (count, shape) = storage::large_values(self.settings.records);
        let stores = self.load(shape, count)?;
        let work = format!("`get` among {} values of 4 KiB", grouped(count));
        self.time(Row::GetLarge, &work, Product::Lmdb, |engine, round| {
            stores[engine].get(1, GETS.min(count), round)
        })
    }

    fn sequential_keys(&mut self) -> Result<()> {
        let shape = Shape { keys: Keys::Sequential, ..Shape::STANDARD };
        let (records, dir) = (shape.records(0..self.settings.records), self.dir);
        let products = self.products.clone();
        let load = |engine: usize| {
            let tuning = Tuning { shape, cache_bytes: None };
            storage::load(products[engine], dir, tuning, &records, Order::AsGiven)
        };
        let mut stores: Vec<_> = products.iter().map(|_| None).collect();
        self.time(Row::LoadSequential, "load of sequential keys", Product::Lmdb, |engine, _| {
            stores[engine] = None;
            Ok(stores[engine].insert(load(engine)?).1)
        })?;
        if !self.settings.wants(Row::ScanSequential) {
            return Ok(());
        }
        let stores = side_by_side(stores.into_iter().enumerate(), |(engine, loaded)| {
            let (store, _) = loaded.map_or_else(|| load(engine), Ok)?;
            // Reading every record also warms the caches.
            store.check_holds(&records).map(|()| store)
        })?;
        let expected = Digest::of(records.iter());
        self.time(Row::ScanSequential, "scan of them, a record", Product::Lmdb, |engine, _| {
            let (found, seconds) = timed(|| stores[engine].engine.scan())?;
            ensure!(found == expected, "the scan gave other records than were written");
            Ok(seconds / records.len() as f64)
        })
    }

    /// Adds a row of the medians of `sample(engine, round)`, if that row was chosen.
    fn time(
        &mut self,
        row: Row,
        work: &str,
        baseline: Product,
        sample: impl FnMut(usize, u64) -> Result<f64>,
    ) -> Result<()> {
        if self.settings.wants(row) {
            let seconds = interleave(self.settings, work, Unit::Seconds, &self.titles, sample)?;
            self.report(work, Unit::Seconds, &seconds, baseline);
        }
        Ok(())
    }

    fn report(&mut self, work: &str, unit: Unit, figures: &[f64], baseline: Product) {
        let baseline = self.products.iter().position(|&product| product == baseline);
        let best = (1..figures.len()).min_by(|&a, &b| figures[a].total_cmp(&figures[b]));
        let ratios = [baseline, best].map(|peer| {
            peer.map_or_else(String::new, |peer| {
                ratio_to(figures[0] / figures[peer], self.titles[peer])
            })
        });
        let shown = figures.iter().map(|&figure| unit.show(figure));
        self.table.push([work.to_owned()].into_iter().chain(shown).chain(ratios));
    }
}
