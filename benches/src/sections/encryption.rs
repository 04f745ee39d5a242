//! An encrypted store beside a plain one, on the same work.

use anyhow::{Result, ensure};
use rangekv::{Durability, EncryptionKey, Options, Store};

use crate::data::{Digest, Shape};
use crate::engines::Engine;
use crate::measure::{interleave, timed};
use crate::replicas::{StoreFile, Workshop};
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

const NAMES: [&str; 2] = ["encrypted", "plain"];
const INSERTS_PER_SAMPLE: usize = 8_000;

fn open(file: &StoreFile, contender: usize, options: Options) -> Result<Store> {
    let key = (contender == 0).then(|| EncryptionKey::new([7; 32])).transpose()?;
    Ok(key.iter().fold(options, Options::encryption_key).open(file.path())?)
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let count = settings.records;
    let header = ["work", NAMES[0], NAMES[1], "ratio", "target"];
    let mut table = Table::new(format!("{} records.", grouped(count)), header);
    let mut row = |work: &str, target: &str, sample: &mut dyn FnMut(usize, u64) -> Result<f64>| {
        let seconds = interleave(settings, work, Unit::Seconds, &NAMES, sample)?;
        let [encrypted, plain] = [0, 1].map(|contender| Unit::Seconds.show(seconds[contender]));
        let ratio = Unit::Ratio.show(seconds[0] / seconds[1]);
        table.push([work.to_owned(), encrypted, plain, ratio, target.to_owned()]);
        anyhow::Ok(())
    };

    let records = Shape::STANDARD.records(0..count);
    let (pairs, all) = (records.pairs(), Digest::of(records.sorted()));
    let mut files = [workshop.empty()?, workshop.empty()?];
    row("load in random order, in one commit", "1.3×", &mut |contender, _| {
        files[contender] = workshop.empty()?;
        let store = open(&files[contender], contender, Options::new())?;
        Ok(timed(|| store.commit(&pairs))?.1)
    })?;
    row("scan with an empty cache", "1.6×", &mut |contender, _| {
        let store = open(&files[contender], contender, Options::new())?;
        let (found, seconds) = timed(|| store.scan())?;
        ensure!(found == all, "wrong records");
        Ok(seconds)
    })?;

    let open_both = |options: Options| -> Result<[Store; 2]> {
        Ok([open(&files[0], 0, options.clone())?, open(&files[1], 1, options)?])
    };
    let stores = open_both(Options::new())?;
    stores.iter().try_for_each(|store| time_gets(store, count, u64::MAX).map(drop))?;
    row("warm `get`", "1.05×", &mut |contender, round| {
        time_gets(&stores[contender], count, round)
    })?;
    drop(stores);
    let mut next = [count; 2];
    for (work, target, durability) in [
        ("durable insert", "1.15×", Durability::Durable),
        ("insert without a sync", "", Durability::Deferred),
    ] {
        let stores = open_both(Options::new().durability(durability))?;
        row(work, target, &mut |contender, _| {
            let (store, first) = (&stores[contender], next[contender]);
            next[contender] += settings.scaled(INSERTS_PER_SAMPLE) as u64;
            let new = Shape::STANDARD.records(first..next[contender]);
            let ((), seconds) =
                timed(|| new.iter().try_for_each(|(key, value)| store.insert(key, value)))?;
            ensure!(store.len()? == next[contender], "records are missing");
            Ok(seconds / new.len() as f64)
        })?;
    }
    Ok(table)
}

/// The seconds for each of half as many gets as there are records. Each is its own transaction.
fn time_gets(store: &Store, count: u64, seed: u64) -> Result<f64> {
    let wanted = Shape::STANDARD.sample(count.div_ceil(2), count, seed);
    let (mut caller, mut found) = (store.caller(0)?, Digest::default());
    let ((), seconds) =
        timed(|| wanted.iter().try_for_each(|(key, _)| caller.get(key, &mut found)))?;
    ensure!(found == Digest::of(wanted.iter()), "wrong records");
    Ok(seconds / wanted.len() as f64)
}
