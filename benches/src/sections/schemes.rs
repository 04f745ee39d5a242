//! The fingerprint schemes on the same work, at a size that the slowest can bear.

use anyhow::{Result, ensure};
use rangekv::{Options, Scheme, Store};

use super::ranges::{check_fingerprint, time_fingerprints};
use crate::data::Shape;
use crate::engines::{Engine, disk_bytes};
use crate::measure::{interleave, timed};
use crate::replicas::drift::{Drift, Replicas};
use crate::replicas::{StoreFile, Workshop, fill};
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

const NAMES: [&str; 3] = ["XOR", "keyed XOR", "Ristretto"];
const COMMITS_PER_SAMPLE: u64 = 50;
const RANGES_PER_SAMPLE: u64 = 500;

fn create(file: &StoreFile, scheme: usize) -> Result<Store> {
    let scheme = match scheme {
        0 => Scheme::xor(),
        1 => Scheme::xor().with_secret(b"a secret for the benchmark alone")?,
        _ => Scheme::ristretto(),
    };
    Ok(Options::new().scheme(scheme).open(file.path())?)
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let count = (settings.records / 20).max(1000);
    let mut table =
        Table::new(format!("{} records.", grouped(count)), [&["work"], &NAMES[..]].concat());
    let mut row =
        |work: &str, unit: Unit, sample: &mut dyn FnMut(usize, u64) -> Result<f64>| -> Result<()> {
            let figures = interleave(settings, work, unit, &NAMES, sample)?;
            table.push(
                [work.to_owned()]
                    .into_iter()
                    .chain(figures.into_iter().map(|figure| unit.show(figure))),
            );
            Ok(())
        };
    let mut pairs = Vec::new();
    for scheme in 0..NAMES.len() {
        let files = [workshop.empty()?, workshop.empty()?];
        let stores = [create(&files[0], scheme)?, create(&files[1], scheme)?];
        stores.iter().try_for_each(|store| fill(store, 0..count))?;
        check_fingerprint(&stores[0], &create(&workshop.empty()?, scheme)?)?;
        pairs.push(Replicas::drift_apart(stores, files, Drift::new(count, 100))?);
        pairs[scheme].warm()?;
    }

    let records = Shape::STANDARD.records(0..count);
    let mut sizes = [0.0; 3];
    row("insert in one large commit, a record", Unit::Seconds, &mut |scheme, _| {
        let file = workshop.empty()?;
        let store = create(&file, scheme)?;
        let pairs = records.pairs();
        let ((), seconds) = timed(|| store.commit(&pairs))?;
        ensure!(store.len()? == count, "records are missing");
        sizes[scheme] = disk_bytes(&file.path())? as f64;
        Ok(seconds / count as f64)
    })?;
    row("file size, a record", Unit::Bytes, &mut |scheme, _| Ok(sizes[scheme] / count as f64))?;
    row("fingerprint of a random range", Unit::Seconds, &mut |scheme, round| {
        time_fingerprints(
            &pairs[scheme].stores[0],
            &Shape::STANDARD.sample(2 * RANGES_PER_SAMPLE, count, round),
        )
    })?;
    row("find 100 differences", Unit::Seconds, &mut |scheme, _| {
        Ok(pairs[scheme].diff(false)?.seconds)
    })?;
    row("durable commit of one record", Unit::Seconds, &mut |scheme, round| {
        let store = &pairs[scheme].stores[0];
        let start = count + round * COMMITS_PER_SAMPLE;
        let (new, before) =
            (Shape::STANDARD.records(start..start + COMMITS_PER_SAMPLE), store.len()?);
        let ((), seconds) = timed(|| new.iter().try_for_each(|record| store.commit(&[record])))?;
        ensure!(store.len()? == before + COMMITS_PER_SAMPLE, "records are missing");
        Ok(seconds / COMMITS_PER_SAMPLE as f64)
    })?;
    Ok(table)
}
