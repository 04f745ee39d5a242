//! What documents and the change feed cost.

use anyhow::{Result, ensure};
use rangekv::{Durability, Options, Store};

use crate::data::Shape;
use crate::engines::Engine;
use crate::measure::{interleave, timed};
use crate::replicas::Workshop;
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

const WRITES_PER_SAMPLE: usize = 8_000;
const CHANGES: u64 = 100;

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let header = ["work", "time", "beside", "time", "ratio"];
    let mut table = Table::new(format!("{} orders.", grouped(settings.records / 10)), header);
    let mut row = |names: [&str; 2], sample: &mut dyn FnMut(usize, u64) -> Result<f64>| {
        let seconds = interleave(settings, names[0], Unit::Seconds, &names, sample)?;
        let [one, other] = [0, 1].map(|contender| Unit::Seconds.show(seconds[contender]));
        table.push([
            names[0].to_owned(),
            one,
            names[1].to_owned(),
            other,
            Unit::Ratio.show(seconds[0] / seconds[1]),
        ]);
        anyhow::Ok(())
    };

    for (patch, durability) in
        [("durable patch", Durability::Durable), ("patch without a sync", Durability::Deferred)]
    {
        let (files, count) = ([workshop.empty()?, workshop.empty()?], settings.records / 10);
        let options = Options::new().durability(durability);
        let stores = [options.open(files[0].path())?, options.open(files[1].path())?];
        stores[0].open_documents("")?;
        stores.iter().try_for_each(|store| load_orders(store, count))?;
        row([patch, "plain insert"], &mut |contender, round| {
            time_edits(&stores[contender], count, settings.scaled(WRITES_PER_SAMPLE), round)
        })?;
    }

    let (sizes, files) =
        ([settings.records, settings.records / 10], [workshop.empty()?, workshop.empty()?]);
    for (file, count) in files.iter().zip(sizes) {
        Store::open(file.path())?.commit(&Shape::STANDARD.records(0..count).pairs())?;
    }
    for (cache, is_warm) in [("", true), (", empty cache", false)] {
        let names = [
            format!("feed of {CHANGES} changes among {}{cache}", grouped(sizes[0])),
            format!("among {}", grouped(sizes[1])),
        ];
        row([&names[0], &names[1]], &mut |contender, round| {
            let open = || Store::open(files[contender].path());
            let (store, changed) =
                (open()?, Shape::STANDARD.sample(CHANGES, sizes[contender], round));
            let cursor = store.changes(None)?.cursor().to_owned();
            let keys = std::collections::BTreeSet::from_iter(changed.iter().map(|(key, _)| key));
            keys.iter().try_for_each(|key| store.insert(key, round.to_le_bytes()))?;
            // Closing moves the writes from the log into leaves, where they cost more to find.
            drop(store);
            let store = open()?;
            let read =
                || anyhow::Ok(store.changes(Some(&cursor))?.collect::<rangekv::Result<Vec<_>>>()?);
            is_warm.then(read).transpose()?;
            let (found, seconds) = timed(read)?;
            ensure!(found.iter().map(|it| &*it.key).eq(keys), "wrong changes");
            Ok(seconds)
        })?;
    }
    Ok(table)
}

fn order(number: u64, status: u64) -> String {
    format!(
        r#"{{"address":{{"city":"Springfield","street":"{number} Main Street"}},"customer":"c{}","lines":[{{"count":2,"item":"A-100"}},{{"count":1,"item":"B-220"}}],"note":"","status":"s{status}","total":129.5}}"#,
        number % 1000
    )
}

fn load_orders(store: &Store, count: u64) -> Result<()> {
    let mut txn = store.write()?;
    (0..count).try_for_each(|number| txn.insert(number.to_be_bytes(), order(number, 0)))?;
    Ok(txn.commit()?)
}

/// The seconds for each change of a random order's status: by a patch, or in a plain tree by an insert
/// of the whole order.
fn time_edits(store: &Store, count: u64, edits: usize, round: u64) -> Result<f64> {
    let (mut rng, status) = (fastrand::Rng::with_seed(round), round + 1);
    let numbers = Vec::from_iter((0..edits).map(|_| rng.u64(..count)));
    let whole =
        Vec::from_iter(numbers.iter().map(|&number| (number.to_be_bytes(), order(number, status))));
    let documents =
        store.snapshot()?.holds_documents().then(|| store.open_documents("")).transpose()?;
    let patch = format!(r#"{{"status":"s{status}"}}"#);
    let ((), seconds) = timed(|| {
        whole.iter().try_for_each(|(key, order)| match &documents {
            Some(documents) => documents.patch_json(key, &patch),
            None => store.insert(key, order),
        })
    })?;
    for (key, order) in &whole {
        ensure!(
            rangekv::Tree::get(store, key)?.as_deref() == Some(order.as_bytes()),
            "a wrong order"
        );
    }
    Ok(seconds / edits as f64)
}
