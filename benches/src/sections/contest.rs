//! What the sections share that put all the stores to the same work: a table with a column for
//! each, and the rows that load and scan them.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::data::{Digest, Records};
use crate::engines::{Instance, Order, Product, Tuning};
use crate::measure::{interleave, side_by_side, timed};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, ratio_to};

/// Among a million records, so many writes go round rangekv's log about one and a half times.
pub const STEADY_WRITES: usize = 200_000;

pub const COMMIT_RECORDS: u64 = 1000;

/// `products` and `titles` run in parallel, and rangekv is first.
pub struct Contest<'a> {
    pub settings: &'a Settings,
    pub dir: &'a Path,
    pub products: Vec<Product>,
    titles: Vec<&'static str>,
    pub table: Table,
}

impl<'a> Contest<'a> {
    /// `ratios` heads the ratio to each row's baseline, and that to the best peer if it is wanted.
    pub fn new(settings: &'a Settings, dir: &'a Path, caption: String, ratios: &[&str]) -> Self {
        Self::among(&Product::STORES, settings, dir, caption, ratios)
    }

    pub fn among(
        products: &[Product],
        settings: &'a Settings,
        dir: &'a Path,
        caption: String,
        ratios: &[&str],
    ) -> Self {
        let products: Vec<Product> =
            products.iter().copied().filter(|&product| settings.runs(product)).collect();
        let titles: Vec<&str> = products.iter().map(|product| product.title()).collect();
        let table = Table::new(caption, [&["work"], &titles[..], ratios].concat());
        Contest { settings, dir, products, titles, table }
    }

    /// Fills a store of each product, several times over if the load is itself a chosen row.
    pub fn load(
        &mut self,
        row: Row,
        work: &str,
        tuning: Tuning,
        records: &Records,
    ) -> Result<Vec<Instance>> {
        let (products, dir) = (self.products.clone(), self.dir);
        let load = |product| Instance::load(product, dir, tuning, records, Order::AsGiven);
        let mut loaded: Vec<_> = products.iter().map(|_| None).collect();
        self.time(row, work, Product::Lmdb, |engine, _| {
            loaded[engine] = None;
            Ok(loaded[engine].insert(load(products[engine])?).1)
        })?;
        let stores = loaded.into_iter().zip(products);
        let stores = stores.map(|(loaded, product)| loaded.map_or_else(|| load(product), Ok));
        // Reading every record also warms the caches.
        side_by_side(stores.collect::<Result<Vec<_>>>()?, |(store, _)| {
            store.check_holds(records).map(|()| store)
        })
    }

    /// Adds a row for a full scan of `stores`, which hold `records`, if that row was chosen.
    pub fn scan(
        &mut self,
        row: Row,
        work: &str,
        stores: &[Instance],
        records: &Records,
    ) -> Result<()> {
        let expected = self.settings.wants(row).then(|| Digest::of(records.sorted()));
        self.time(row, work, Product::Lmdb, |engine, _| {
            let (found, seconds) = timed(|| stores[engine].engine.scan())?;
            ensure!(
                Some(found) == expected,
                "the scan gave other records than were written, or another order"
            );
            Ok(seconds / records.len() as f64)
        })
    }

    /// Adds a row of the medians of `sample(engine, round)`, if that row was chosen.
    pub fn time(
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

    /// Adds a row of the means of `sample(engine, round, writes)`. A median would leave out the rounds
    /// that pay for a checkpoint. The engines with a long log make `writes` in all, and the others fewer.
    pub fn time_writes(
        &mut self,
        work: &str,
        baseline: Product,
        writes: u64,
        mut sample: impl FnMut(usize, u64, u64) -> Result<f64>,
    ) -> Result<()> {
        let (rounds, mut means) = (self.settings.repeats, vec![0.0; self.products.len()]);
        for round in 0..rounds {
            for turn in 0..means.len() {
                let engine = (turn + round as usize) % means.len();
                let share = rounds * if self.products[engine].has_a_long_log() { 1 } else { 20 };
                let seconds = sample(engine, round, writes.div_ceil(share))
                    .with_context(|| format!("{work}: {}", self.titles[engine]))?;
                eprintln!("{work}: {} {}", self.titles[engine], Unit::Seconds.show(seconds));
                means[engine] += seconds / rounds as f64;
            }
        }
        self.report(work, Unit::Seconds, &means, baseline);
        Ok(())
    }

    pub fn position(&self, product: Product) -> Option<usize> {
        self.products.iter().position(|&other| other == product)
    }

    pub fn report(&mut self, work: &str, unit: Unit, figures: &[f64], baseline: Product) {
        let baseline = self.position(baseline);
        let best = (1..figures.len()).min_by(|&a, &b| figures[a].total_cmp(&figures[b]));
        let ratios = [baseline, best].map(|peer| {
            peer.map_or_else(String::new, |peer| {
                ratio_to(figures[0] / figures[peer], self.titles[peer])
            })
        });
        let shown = figures.iter().map(|&figure| unit.show(figure));
        // The table drops a ratio that it has no column for.
        self.table.push([work.to_owned()].into_iter().chain(shown).chain(ratios));
    }
}
