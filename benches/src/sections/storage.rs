//! Reads, writes and file sizes of all the stores on one workload.
//!
//! Rows that read come before rows that write, so that every read is of the store as loaded.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::data::{Digest, Keys, Records, Shape};
use crate::engines::{Instance, Product, Tuning};
use crate::measure::{interleave, side_by_side, timed};
use crate::settings::{Row, Section, Settings};
use crate::table::{Table, Unit, grouped, ratio_to};

const GETS_PER_SAMPLE: u64 = 100_000;
const COMMITS_PER_SAMPLE: u64 = 8;
const COMMIT_RECORDS: u64 = 1000;
const VARIANT_ROWS: [Row; 5] = [Row::Load, Row::Size, Row::Get, Row::Scan, Row::Commit1000];
const ALL_ROWS: [Row; 7] =
    [Row::Load, Row::LoadSorted, Row::Size, Row::Compacted, Row::Get, Row::Scan, Row::Commit1000];

/// The rows of a storage section.
pub fn rows(section: Section) -> &'static [Row] {
    if section == Section::Storage { &ALL_ROWS } else { &VARIANT_ROWS }
}

/// About as many bytes as `records` standard records have, so that the default cache holds them.
pub fn large_values(records: u64) -> (u64, Shape) {
    (records / 40, Shape { value_bytes: 4096, ..Shape::STANDARD })
}

/// The number of records in a storage section, their shape and the cache.
fn workload(section: Section, settings: &Settings) -> (u64, Tuning) {
    let (standard, records) = (Shape::STANDARD, settings.variant_records());
    let (count, shape) = match section {
        Section::CommonPrefix => (records, Shape { keys: Keys::CommonPrefix, ..standard }),
        Section::Sequential => (records, Shape { keys: Keys::Sequential, ..standard }),
        Section::LargeValues => large_values(settings.records),
        Section::SmallCache => (records, standard),
        _ => (settings.records, standard),
    };
    let cache_bytes =
        (section == Section::SmallCache).then(|| count as usize * shape.record_bytes() / 20);
    (count, Tuning { shape, cache_bytes })
}

pub fn run(settings: &Settings, section: Section, dir: &Path) -> Result<Table> {
    let (count, tuning) = workload(section, settings);
    let products: Vec<Product> =
        Product::STORES.into_iter().filter(|&product| settings.runs(product)).collect();
    let titles: Vec<&str> = products.iter().map(|product| product.title()).collect();
    let cache =
        tuning.cache_bytes.map(|bytes| format!(", a cache of {}", Unit::Bytes.show(bytes as f64)));
    let caption = format!(
        "{} records, {}-byte keys, {}-byte values{}.",
        grouped(count),
        tuning.shape.key_bytes(),
        grouped(tuning.shape.value_bytes as u64),
        cache.unwrap_or_default()
    );
    let mut bench = Bench {
        table: Table::new(caption, [&["work"], &titles[..], &["ratio"]].concat()),
        records: tuning.shape.records(0..count),
        stores: Vec::new(),
        settings,
        dir,
        tuning,
        products,
        titles,
    };
    bench.load()?;
    for &row in rows(section).iter().filter(|&&row| settings.wants(row)) {
        match row {
            Row::LoadSorted => bench.load_sorted()?,
            Row::Size => bench.size()?,
            Row::Compacted => bench.compacted_size()?,
            Row::Get => bench.get()?,
            Row::Scan => bench.scan()?,
            Row::Commit1000 => bench.commit()?,
            _ => {}
        }
    }
    Ok(bench.table)
}

/// Whether the caller sorts records before loading them. The sort is part of the time.
#[derive(Clone, Copy)]
pub enum Order {
    AsGiven,
    SortedFirst,
}

/// A new store that holds `records`, and the seconds that loading them took.
pub fn load(
    product: Product,
    dir: &Path,
    tuning: Tuning,
    records: &Records,
    order: Order,
) -> Result<(Instance, f64)> {
    let store = Instance::create(product, dir, tuning)?;
    let pairs = records.pairs();
    let ((), seconds) = timed(|| match (tuning.shape.keys, order) {
        (Keys::Sequential, _) => store.engine.load_sorted(&pairs),
        (_, Order::SortedFirst) => store.engine.load_sorted(&records.sorted()),
        (_, Order::AsGiven) => store.engine.commit(&pairs),
    })?;
    store.engine.settle()?;
    store.check_holds(&tuning.shape.sample(1000, records.len() as u64, 0))?;
    Ok((store, seconds))
}

/// `products`, `titles` and `stores` run in parallel, and rangekv is first.
struct Bench<'a> {
    settings: &'a Settings,
    dir: &'a Path,
    tuning: Tuning,
    records: Records,
    products: Vec<Product>,
    titles: Vec<&'static str>,
    stores: Vec<Instance>,
    table: Table,
}

impl Bench<'_> {
    /// Fills `stores`, several times over if the load is itself a row to report.
    fn load(&mut self) -> Result<()> {
        let mut stores: Vec<Option<Instance>> = self.products.iter().map(|_| None).collect();
        let mut load_one = |engine: usize, _| {
            stores[engine] = None;
            let (store, seconds) =
                load(self.products[engine], self.dir, self.tuning, &self.records, Order::AsGiven)?;
            stores[engine] = Some(store);
            Ok(seconds)
        };
        if self.settings.wants(Row::Load) {
            let order = if self.tuning.shape.keys == Keys::Sequential { "key" } else { "random" };
            let work = format!("load in {order} order, one commit");
            let seconds = interleave(self.settings, &work, Unit::Seconds, &self.titles, load_one)?;
            self.report(&work, Unit::Seconds, &seconds, Product::Lmdb);
        } else {
            (0..self.products.len()).try_for_each(|engine| load_one(engine, 0).map(drop))?;
        }
        self.stores = stores.into_iter().flatten().collect();
        // Reading every record also warms the caches.
        side_by_side(&self.stores, |store| store.check_holds(&self.records)).map(drop)
    }

    fn load_sorted(&mut self) -> Result<()> {
        let work = "load, if the caller sorts first";
        let seconds = interleave(self.settings, work, Unit::Seconds, &self.titles, |engine, _| {
            Ok(load(
                self.products[engine],
                self.dir,
                self.tuning,
                &self.records,
                Order::SortedFirst,
            )?
            .1)
        })?;
        self.report(work, Unit::Seconds, &seconds, Product::Lmdb);
        Ok(())
    }

    fn sizes(&self) -> Result<Vec<f64>> {
        self.stores.iter().map(|store| Ok(store.disk_bytes()? as f64)).collect()
    }

    fn size(&mut self) -> Result<()> {
        self.report("file size after the load", Unit::Bytes, &self.sizes()?, Product::Lmdb);
        Ok(())
    }

    /// Compacts second copies, so that the other rows do not run on compacted stores.
    fn compacted_size(&mut self) -> Result<()> {
        let sizes = side_by_side(&self.products, |&product| {
            if product == Product::Sled {
                return Ok(None);
            }
            let (mut store, _) =
                load(product, self.dir, self.tuning, &self.records, Order::AsGiven)?;
            let bytes = store.compact()?;
            store.check_holds(&self.records)?;
            Ok(Some(bytes as f64))
        })?;
        let mut row = vec!["file size once compacted".to_owned()];
        row.extend(
            sizes.iter().map(|size| size.map_or("n/a".to_owned(), |bytes| Unit::Bytes.show(bytes))),
        );
        if let (Some(ours), Some(lmdb)) = (sizes[0], self.position(Product::Lmdb)) {
            row.push(ratio_to(ours / self.sizes()?[lmdb], "LMDB as loaded"));
        }
        self.table.push(row);
        Ok(())
    }

    fn get(&mut self) -> Result<()> {
        let (work, count) = ("random get in a snapshot", self.records.len() as u64);
        let seconds =
            interleave(self.settings, work, Unit::Seconds, &self.titles, |engine, round| {
                let probes = self.tuning.shape.sample(GETS_PER_SAMPLE.min(count), count, round);
                let (found, seconds) = timed(|| self.stores[engine].engine.get(&probes))?;
                ensure!(
                    found == Digest::of(probes.iter()),
                    "the gets found other values than were written"
                );
                Ok(seconds / probes.len() as f64)
            })?;
        self.report(work, Unit::Seconds, &seconds, Product::Lmdb);
        Ok(())
    }

    fn scan(&mut self) -> Result<()> {
        let work = "full scan, a record";
        let expected = Digest::of(self.records.sorted());
        let seconds = interleave(self.settings, work, Unit::Seconds, &self.titles, |engine, _| {
            let (found, seconds) = timed(|| self.stores[engine].engine.scan())?;
            ensure!(
                found == expected,
                "the scan gave other records than were written, or another order"
            );
            Ok(seconds / self.records.len() as f64)
        })?;
        self.report(work, Unit::Seconds, &seconds, Product::Lmdb);
        Ok(())
    }

    /// A sample is the mean of a few commits, each of records with new keys.
    fn commit(&mut self) -> Result<()> {
        let work = "durable commit of 1,000 records";
        let (size, commits, loaded) =
            (COMMIT_RECORDS, COMMITS_PER_SAMPLE, self.records.len() as u64);
        let seconds =
            interleave(self.settings, work, Unit::Seconds, &self.titles, |engine, round| {
                let store = &self.stores[engine];
                let starts = (0..commits).map(|commit| loaded + (round * commits + commit) * size);
                let batches: Vec<Records> =
                    starts.map(|start| self.tuning.shape.records(start..start + size)).collect();
                let pairs: Vec<_> = batches.iter().map(Records::pairs).collect();
                let ((), seconds) =
                    timed(|| pairs.iter().try_for_each(|batch| store.engine.commit(batch)))?;
                store.engine.settle()?;
                batches.iter().try_for_each(|batch| store.check_holds(batch))?;
                Ok(seconds / commits as f64)
            })?;
        self.report(work, Unit::Seconds, &seconds, Product::Redb);
        Ok(())
    }

    fn position(&self, product: Product) -> Option<usize> {
        self.products.iter().position(|&other| other == product)
    }

    fn report(&mut self, work: &str, unit: Unit, figures: &[f64], baseline: Product) {
        let mut row = vec![work.to_owned()];
        row.extend(figures.iter().map(|&figure| unit.show(figure)));
        if let Some(peer) = self.position(baseline) {
            row.push(ratio_to(figures[0] / figures[peer], baseline.title()));
        }
        self.table.push(row);
    }
}
