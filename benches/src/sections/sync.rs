//! The time that syncs take within one process, where one thread does both sides' work.

use anyhow::{Result, ensure};
use rangekv::Options;

use crate::data::Shape;
use crate::engines::{Instance, Order, Product, Tuning};
use crate::measure::{interleave, timed};
use crate::replicas::drift::{Drift, Replicas};
use crate::replicas::negentropy::Sets;
use crate::replicas::{Workshop, check_equal};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 6] = [
    Row::Diff10,
    Row::Diff1000,
    Row::Diff100000,
    Row::FirstSync,
    Row::DiffScaling,
    Row::OpenScaling,
];
const OPENS_PER_SAMPLE: u32 = 100;

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let table = Table::of_comparisons(format!(
        "{} shared records, unless the row says otherwise.",
        grouped(settings.records)
    ));
    let mut bench = Bench { settings, workshop, table };
    for row in ROWS.into_iter().filter(|&row| settings.wants(row)) {
        match row {
            Row::Diff10 => bench.diff(10)?,
            Row::Diff1000 => bench.diff(1000)?,
            Row::Diff100000 => bench.diff(100_000)?,
            Row::FirstSync => bench.first_sync()?,
            Row::DiffScaling => bench.diff_scaling()?,
            _ => bench.open_scaling()?,
        }
    }
    Ok(bench.table)
}

struct Bench<'a> {
    settings: &'a Settings,
    workshop: &'a Workshop,
    table: Table,
}

impl Bench<'_> {
    /// rangekv, and `peer` if it was chosen.
    fn contenders(&self, peer: Product) -> Vec<&'static str> {
        [Product::Rangekv, peer]
            .into_iter()
            .filter(|&product| self.settings.runs(product))
            .map(Product::title)
            .collect()
    }

    fn diff(&mut self, differences: u64) -> Result<()> {
        let work = format!("find {} differences", grouped(differences));
        let drift = Drift::new(self.settings.records, differences);
        let sets = self.settings.runs(Product::Negentropy).then(|| Sets::new(drift)).transpose()?;
        let pair = Replicas::new(self.workshop, drift)?;
        pair.warm()?;
        let seconds = interleave(
            self.settings,
            &work,
            Unit::Seconds,
            &self.contenders(Product::Negentropy),
            |contender, _| {
                Ok(match &sets {
                    Some(sets) if contender == 1 => sets.diff()?.seconds,
                    _ => pair.diff(false)?.seconds,
                })
            },
        )?;
        self.table.compare(&work, "Negentropy, in memory", Unit::Seconds, &seconds);
        Ok(())
    }

    fn first_sync(&mut self) -> Result<()> {
        let work = "first sync into an empty store";
        let count = self.settings.records;
        let tuning = Tuning { shape: Shape::STANDARD, cache_bytes: None };
        let records = tuning.shape.records(0..count);
        let source_file = self.workshop.full(count)?;
        let source = source_file.open()?;
        let seconds = interleave(
            self.settings,
            work,
            Unit::Seconds,
            &self.contenders(Product::Lmdb),
            |contender, _| {
                if contender == 1 {
                    return Ok(Instance::load(
                        Product::Lmdb,
                        self.workshop.path(),
                        tuning,
                        &records,
                        Order::AsGiven,
                    )?
                    .1);
                }
                let file = self.workshop.empty()?;
                let replica = file.open()?;
                let (_, seconds) = timed(|| replica.reconcile(&source))?;
                check_equal(&replica, &source, count)?;
                Ok(seconds)
            },
        )?;
        self.table.compare(work, "LMDB's load in random order", Unit::Seconds, &seconds);
        Ok(())
    }

    fn diff_scaling(&mut self) -> Result<()> {
        let sizes = [self.settings.many_records(), self.settings.records];
        let names = sizes.map(|records| format!("among {}", grouped(records)));
        let mut pairs = Vec::new();
        for records in sizes {
            // The default cache cannot hold the larger store.
            let roomy = Options::new().cache_bytes((256 << 20).max(records as usize * 256));
            pairs.push(Replicas::new(self.workshop, Drift::new(records, 1000))?.reopen(&roomy)?);
        }
        pairs.iter().try_for_each(Replicas::warm)?;
        let work = "find 1,000 differences";
        let seconds = interleave(self.settings, work, Unit::Seconds, &names, |size, _| {
            Ok(pairs[size].diff(false)?.seconds)
        })?;
        self.table.compare(&format!("{work} {}", names[0]), &names[1], Unit::Seconds, &seconds);
        Ok(())
    }

    fn open_scaling(&mut self) -> Result<()> {
        let sizes = [self.settings.many_records(), self.settings.records / 10];
        let names = sizes.map(|records| format!("{} records", grouped(records)));
        let mut pairs = Vec::new();
        for records in sizes {
            let (asking, answering) = (self.workshop.full(records)?, self.workshop.full(records)?);
            pairs.push((asking.open()?, answering, asking));
        }
        let work = "open a store and answer an equal peer";
        let seconds = interleave(self.settings, work, Unit::Seconds, &names, |size, _| {
            let (peer, file, _) = &pairs[size];
            let ((), seconds) = timed(|| {
                (0..OPENS_PER_SAMPLE).try_for_each(|_| {
                    let report = peer.reconcile(&file.open()?)?;
                    ensure!(
                        report.sent + report.received == 0 && report.round_trips > 0,
                        "equal stores gave {report:?}"
                    );
                    Ok(())
                })
            })?;
            Ok(seconds / f64::from(OPENS_PER_SAMPLE))
        })?;
        self.table.compare(&format!("{work}, {}", names[0]), &names[1], Unit::Seconds, &seconds);
        Ok(())
    }
}
