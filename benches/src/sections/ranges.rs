//! Fingerprints of ranges, which no peer has: each row's baseline is rangekv itself.

use std::hint::black_box;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rangekv::Store;
use rangekv_tree::{Config, Database, Entry, Monoid, Summary, Tree};

use crate::data::{Records, Shape};
use crate::engines::{Engine, time_gets};
use crate::measure::{interleave, timed};
use crate::replicas::{Workshop, version_of};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 2] = [Row::Fingerprint, Row::Ascending];
const QUERIES_PER_SAMPLE: u64 = 100_000;
const ASCENDING_RANGES: u64 = 10_000;

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let mut table = Table::of_comparisons(format!("{} records.", grouped(settings.records)));
    if settings.wants(Row::Fingerprint) {
        let seconds = random_ranges(settings, workshop)?;
        table.compare("fingerprint of a random range", "a random get", Unit::Seconds, &seconds);
    }
    if settings.wants(Row::Ascending) {
        let seconds = ascending_ranges(settings, workshop)?;
        table.compare("10,000 ascending ranges", "each from the root", Unit::Seconds, &seconds);
    }
    Ok(table)
}

/// The mean time of a fingerprint, over the ranges between successive keys of `ends`.
pub fn time_fingerprints(store: &Store, ends: &Records) -> Result<f64> {
    let keys: Vec<&[u8]> = ends.iter().map(|(key, _)| key).collect();
    let ranges: Vec<_> =
        keys.chunks_exact(2).map(|ends| ends[0].min(ends[1])..ends[0].max(ends[1])).collect();
    let snapshot = store.snapshot()?;
    let ((), seconds) = timed(|| {
        ranges.iter().try_for_each(|range| black_box(snapshot.fingerprint(range.clone())).map(drop))
    })?;
    Ok(seconds / ranges.len() as f64)
}

/// Checks one range's fingerprint against that of `empty`, once it holds that range alone.
pub fn check_fingerprint(store: &Store, empty: &Store) -> Result<()> {
    let range = [0x3f_u8, 0x12].as_slice()..[0x47, 0x9a].as_slice();
    let mut transaction = empty.write()?;
    for record in store.snapshot()?.range(range.clone()) {
        let (key, value) = record?;
        transaction.insert_at(&key, value, version_of(&key))?;
    }
    transaction.commit()?;
    ensure!(
        empty.len()? > 0 && store.fingerprint(range)? == empty.fingerprint(..)?,
        "a range's fingerprint is wrong"
    );
    Ok(())
}

fn random_ranges(settings: &Settings, workshop: &Workshop) -> Result<Vec<f64>> {
    let (file, empty) = (workshop.full(settings.records)?, workshop.empty()?);
    let store = file.open()?;
    check_fingerprint(&store, &empty.open()?)?;
    Engine::get(&store, &Shape::STANDARD.records(0..settings.records))?;
    interleave(
        settings,
        "random queries",
        Unit::Seconds,
        &["fingerprint", "get"],
        |query, round| {
            let count = 2 * QUERIES_PER_SAMPLE.min(settings.records);
            let probes = Shape::STANDARD.sample(count, settings.records, 2 * round + query as u64);
            if query == 0 { time_fingerprints(&store, &probes) } else { time_gets(&store, &probes) }
        },
    )
}

/// A label like the store's default one. The store does not expose its cursor, so this row goes
/// to the tree beneath it.
struct Xor;

impl Monoid for Xor {
    fn descriptor(&self) -> Vec<u8> {
        b"benchmark xor".to_vec()
    }

    fn width(&self) -> usize {
        16
    }

    fn lift(&self, entry: Entry<'_>, label: &mut [u8]) {
        label.copy_from_slice(&blake3::hash(entry.key).as_bytes()[..16]);
    }

    fn fold(&self, total: &mut [u8], labels: &[u8]) {
        let words = total.as_chunks().0.iter().chain(labels.as_chunks().0);
        let sum = words.fold(0, |sum, word| sum ^ u128::from_le_bytes(*word));
        total.copy_from_slice(&sum.to_le_bytes());
    }
}

/// As a sync answers a message: one cursor, which is told of the next 16 bounds at a time.
fn in_one_pass(tree: &Tree, bounds: &[&[u8]]) -> Result<Vec<Summary>> {
    let mut cursor = tree.cursor();
    cursor.seek(bounds[0])?;
    let mut summaries = Vec::new();
    for batch in bounds[1..].chunks(16) {
        tree.prefetch(batch.iter().copied());
        for bound in batch {
            summaries.push(cursor.advance_to(Some(bound))?);
        }
    }
    Ok(summaries)
}

fn each_from_the_root(tree: &Tree, bounds: &[&[u8]]) -> Result<Vec<Summary>> {
    bounds.windows(2).map(|ends| Ok(tree.range_summary(ends[0], Some(ends[1]))?)).collect()
}

fn ascending_ranges(settings: &Settings, workshop: &Workshop) -> Result<Vec<f64>> {
    let file = workshop.empty()?;
    let database = Database::create(&file.path(), &Config::default(), Arc::new(Xor))?;
    let mut transaction = database.write()?;
    let id = transaction.open(b"")?;
    for (key, value) in Shape::STANDARD.records(0..settings.records).iter() {
        transaction
            .put(id, Entry { key, stamp: version_of(key).as_micros(), value: Some(value) })?;
    }
    transaction.commit()?;
    let tree = database.snapshot()?.tree(b"")?;

    let ends = Shape::STANDARD.sample(ASCENDING_RANGES + 1, settings.records, 0);
    let keys: Vec<Vec<u8>> = ends.sorted().into_iter().map(|(key, _)| key.to_vec()).collect();
    let bounds: Vec<&[u8]> = keys.iter().map(Vec::as_slice).collect();
    let expected = each_from_the_root(&tree, &bounds)?;
    interleave(
        settings,
        "ascending ranges",
        Unit::Seconds,
        &["in one pass", "each from the root"],
        |way, _| {
            let (found, seconds) =
                timed(|| [in_one_pass, each_from_the_root][way](&tree, &bounds))?;
            ensure!(found == expected, "the two ways gave different labels");
            Ok(seconds)
        },
    )
}
