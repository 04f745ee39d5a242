//! Reads, writes and file sizes of all the stores on one workload.
//!
//! Rows that read come before rows that write, so that every read is of the store as loaded.

use std::path::Path;

use anyhow::Result;

use super::contest::{COMMIT_RECORDS, Contest, STEADY_WRITES};
use crate::data::{Keys, Records, Shape};
use crate::engines::{Instance, Order, Product, Tuning, time_gets};
use crate::measure::{mean, side_by_side};
use crate::settings::{Row, Section, Settings};
use crate::table::{Table, Unit, grouped, ratio_to};

const GETS_PER_SAMPLE: u64 = 100_000;
const VARIANT_ROWS: [Row; 5] = [Row::Load, Row::Size, Row::Get, Row::Scan, Row::Commit1000];
const ALL_ROWS: [Row; 6] =
    [Row::Load, Row::LoadSorted, Row::Size, Row::Compacted, Row::Get, Row::Scan];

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
    let cache =
        tuning.cache_bytes.map(|bytes| format!(", a cache of {}", Unit::Bytes.show(bytes as f64)));
    let caption = format!(
        "{} records, {}-byte keys, {}-byte values{}.",
        grouped(count),
        tuning.shape.key_bytes(),
        grouped(tuning.shape.value_bytes as u64),
        cache.unwrap_or_default()
    );
    let mut contest = Contest::new(settings, dir, caption, &["ratio"]);
    let (products, records) = (contest.products.clone(), tuning.shape.records(0..count));
    let wants = |row| settings.wants(row) && rows(section).contains(&row);

    let order = if tuning.shape.keys == Keys::Sequential { "key" } else { "random" };
    let stores =
        contest.load(Row::Load, &format!("load in {order} order, one commit"), tuning, &records)?;
    if wants(Row::LoadSorted) {
        let work = "load, if the caller sorts first";
        contest.time(Row::LoadSorted, work, Product::Lmdb, |engine, _| {
            Ok(Instance::load(products[engine], dir, tuning, &records, Order::SortedFirst)?.1)
        })?;
    }
    if wants(Row::Size) {
        let sizes = stores.iter().map(|store| Ok(store.disk_bytes()? as f64));
        let sizes: Vec<f64> = sizes.collect::<Result<_>>()?;
        contest.report("file size after the load", Unit::Bytes, &sizes, Product::Lmdb);
    }
    if wants(Row::Compacted) {
        compacted_size(&mut contest, tuning, &records, &stores)?;
    }
    contest.time(Row::Get, "random get in a snapshot", Product::Lmdb, |engine, round| {
        let probes = tuning.shape.sample(GETS_PER_SAMPLE.min(count), count, round);
        time_gets(&*stores[engine].engine, &probes)
    })?;
    contest.scan(Row::Scan, "full scan, a record", &stores, &records)?;
    if wants(Row::Commit1000) {
        let writes = (STEADY_WRITES as u64).min(count / 2).max(8 * COMMIT_RECORDS);
        let mut next = vec![count; stores.len()];
        let mut commit = |engine: usize, writes: u64| {
            let first = next[engine];
            next[engine] += writes.next_multiple_of(COMMIT_RECORDS);
            stores[engine]
                .commit_in_batches(&tuning.shape.records(first..next[engine]), COMMIT_RECORDS)
        };
        for (engine, _) in products.iter().enumerate().filter(|(_, it)| it.has_a_long_log()) {
            commit(engine, writes)?;
        }
        contest.time_writes(
            "durable commit of 1,000 records",
            Product::Redb,
            writes,
            |engine, _, writes| commit(engine, writes).map(|seconds| mean(&seconds)),
        )?;
    }
    Ok(contest.table)
}

/// Compacts second copies, so that the other rows do not run on compacted stores.
fn compacted_size(
    contest: &mut Contest,
    tuning: Tuning,
    records: &Records,
    loaded: &[Instance],
) -> Result<()> {
    let sizes = side_by_side(&contest.products, |&product| {
        if product == Product::Sled {
            return Ok(None);
        }
        let (mut store, _) = Instance::load(product, contest.dir, tuning, records, Order::AsGiven)?;
        let bytes = store.compact()?;
        store.check_holds(records)?;
        Ok(Some(bytes as f64))
    })?;
    let mut row = vec!["file size once compacted".to_owned()];
    row.extend(
        sizes.iter().map(|size| size.map_or("n/a".to_owned(), |bytes| Unit::Bytes.show(bytes))),
    );
    if let (Some(ours), Some(lmdb)) = (sizes[0], contest.position(Product::Lmdb)) {
        row.push(ratio_to(ours / loaded[lmdb].disk_bytes()? as f64, "LMDB as loaded"));
    }
    contest.table.push(row);
    Ok(())
}
