//! What an index adds to a write, and what taking all records away costs, in rangekv alone.

use anyhow::{Result, ensure};
use rangekv::{Durability, Index, Options, Store};

use crate::data::Shape;
use crate::machine;
use crate::measure::{interleave, timed};
use crate::replicas::Workshop;
use crate::settings::Settings;
use crate::table::{Table, Unit};

const WAYS: [&str; 2] = ["with an index", "without"];
/// Deferred commits update an index once in 128, so each sample leaves it nothing to catch up.
const SINGLE_INSERTS: u64 = 512;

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

pub fn indexed_writes(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
    let work = "CPU time for a load with one index";
    let seconds = interleave(settings, work, Unit::Seconds, &WAYS, |way, _| {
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
        let seconds = interleave(settings, work, Unit::Seconds, &WAYS, |way, _| {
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

pub fn removals(settings: &Settings, workshop: &Workshop, table: &mut Table) -> Result<()> {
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
