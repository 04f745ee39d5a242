//! A thousand nights with no prune: what they write, what a reader and a newcomer fetch, and what a
//! sync costs that finds nothing new. The amount of live data stays the same throughout.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use fastrand::Rng;
use rangekv::{Secret, Store, Version};

use super::bucket::Usage;
use super::replicas::{DAY_MICROS, Replicas};
use super::{Bench, Cost, Target, debian};
use crate::data::Shape;
use crate::measure::side_by_side;
use crate::replicas::{Workshop, fill};
use crate::sections::bytes::debian::{Index, steps};
use crate::table::grouped;

const NIGHTS: usize = 1000;
const NIGHTS_PER_NEWCOMER: usize = 25;
const TOMBSTONE_DAYS: u64 = 7;
const MOST_IDLE_REQUESTS: u64 = 3;
/// About as many as Debian's small night changes.
const TEXT_CHANGES: u64 = 40;

#[derive(Clone, Copy)]
enum Work<'a> {
    /// Gives random records new random values.
    Overwrite,
    /// Deletes random records, adds as many new ones, and purges old tombstones.
    Replace,
    /// Adds a field to random packages of this index.
    Edit(&'a Index),
}

#[derive(Clone, Copy)]
struct Workload<'a> {
    work: Work<'a>,
    records: u64,
    /// How many records each night picks.
    changes: u64,
}

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    // Among more records, the small nights would never add up to a new base, and so look cheaper.
    let (records, workshop) = (bench.settings.records / 20, bench.workshop);
    let random = |work, changes| Workload { work, records, changes };
    let steps = steps(bench.settings)?;
    let text = steps.first().map(|(_, index)| Workload {
        work: Work::Edit(index),
        records: index.len() as u64,
        changes: TEXT_CHANGES,
    });
    let workloads = [
        random(Work::Overwrite, records.div_ceil(500)),
        random(Work::Overwrite, records / 100),
        random(Work::Replace, records / 100),
    ];
    let (workloads, secret) =
        (Vec::from_iter(workloads.into_iter().chain(text)), Secret::generate()?);
    let costs = side_by_side(&workloads, |workload| {
        let costs =
            side_by_side([None, Some(&secret)], |secret| workload.measure(workshop, secret));
        eprintln!("archive: done with the {}", workload.title());
        costs
    })?;
    for (workload, costs) in workloads.iter().zip(costs) {
        bench.push(&workload.title(), &costs[0], &costs[1]);
    }
    Ok(())
}

struct Night {
    changed_bytes: u64,
    writer: Usage,
    reader: Usage,
}

impl Workload<'_> {
    fn title(self) -> String {
        let [changes, records] = [self.changes, self.records].map(grouped);
        match self.work {
            Work::Overwrite => format!("nights that overwrite {changes} of {records} records"),
            Work::Replace => format!("nights that replace {changes} of {records} keys"),
            Work::Edit(_) => format!("nights that edit {changes} of Debian's packages"),
        }
    }

    fn measure(self, workshop: &Workshop, secret: Option<&Secret>) -> Result<Vec<Cost>> {
        let replicas = Replicas::new(workshop, secret)?;
        let mut days = Days::start(self, &replicas.writer)?;
        replicas.sync_writer(self.records)?;
        let first_bytes = replicas.sync_reader()?.fetched_bytes;
        let idle = |when| -> Result<_> {
            let (writer, reader) = (replicas.sync_writer(0)?, replicas.sync_reader()?);
            Ok([idle_cost("writer", when, writer), idle_cost("reader", when, reader)])
        };
        let idle_at_first = idle("at first")?;
        // Newcomers take most of the time, and a secret adds only some bytes to each block.
        let has_newcomers = secret.is_none() && !matches!(self.work, Work::Edit(_));
        let (mut nights, mut newcomers) = (Vec::new(), Vec::new());
        for night in 1..=NIGHTS {
            let (records, changed_bytes) = days.write(&replicas.writer, replicas.pass_day())?;
            let eve = has_newcomers.then(|| replicas.bucket.copy());
            let writer = replicas.sync_writer(records)?;
            // A newcomer fares worst just before a new base, which regular samples would miss.
            if let Some(eve) = eve.filter(|_| writer.written_bytes > first_bytes / 2) {
                newcomers.push(replicas.sync_newcomer(&eve)?.fetched_bytes);
            }
            nights.push(Night { changed_bytes, writer, reader: replicas.sync_reader()? });
            if has_newcomers && night % NIGHTS_PER_NEWCOMER == 0 {
                newcomers.push(replicas.sync_newcomer(&replicas.bucket)?.fetched_bytes);
            }
        }
        replicas.check_values()?;
        let mut costs = self.night_costs(&nights)?;
        for (when, bytes) in
            [("at the end", newcomers.last()), ("at worst", newcomers.iter().max())]
        {
            costs.extend(bytes.map(|&bytes| {
                Cost::of_bytes(format!("a newcomer {when}"), bytes, (first_bytes, "at first"))
                    .against(Target::NEWCOMER)
            }));
        }
        costs.extend(idle_at_first.into_iter().chain(idle("at the end")?));
        Ok(costs)
    }

    fn night_costs(self, nights: &[Night]) -> Result<Vec<Cost>> {
        let target = match self.work {
            Work::Overwrite | Work::Replace => Target::RANDOM_NIGHT,
            Work::Edit(_) => Target::TEXT_NIGHT,
        };
        // A merge has a manifest of its own.
        let mut unmerged =
            Vec::from_iter(nights.iter().filter(|it| it.writer.written_manifests == 1));
        unmerged.sort_by_key(|it| it.writer.written_bytes * 1_000_000 / it.changed_bytes);
        let ordinary = unmerged.get(unmerged.len() / 2).context("every night merged packs")?;
        let mean = |of: fn(&Night) -> u64| nights.iter().map(of).sum::<u64>() / nights.len() as u64;
        let changed = (ordinary.changed_bytes, "changed");
        let mean_changed = (mean(|it| it.changed_bytes), "changed");
        let last = nights.last().context("there was no night")?.reader;
        Ok(vec![
            Cost::of_bytes("written, ordinary night", ordinary.writer.written_bytes, changed)
                .against(target),
            Cost::of_bytes(
                "written, mean with merges",
                mean(|it| it.writer.written_bytes),
                mean_changed,
            )
            .against(target),
            Cost::of_bytes("fetched, ordinary night", ordinary.reader.fetched_bytes, changed),
            Cost::of_bytes(
                "fetched, mean with merges",
                mean(|it| it.reader.fetched_bytes),
                mean_changed,
            ),
            Cost {
                title: "the reader's last night".to_owned(),
                figure: format!("{} requests, {} names", last.requests, grouped(last.listed_names)),
                ..Cost::default()
            },
        ])
    }
}

fn idle_cost(who: &str, when: &str, Usage { requests, writes, .. }: Usage) -> Cost {
    Cost {
        title: format!("idle {who} {when}"),
        figure: format!("{requests} requests, {writes} writes"),
        target: format!("{MOST_IDLE_REQUESTS} and 0"),
        is_met: requests <= MOST_IDLE_REQUESTS && writes == 0,
        ..Cost::default()
    }
}

/// The writes between the nights.
struct Days<'a> {
    workload: Workload<'a>,
    /// Those of the live records.
    keys: Vec<Vec<u8>>,
    random: Rng,
}

impl<'a> Days<'a> {
    /// Fills the store.
    fn start(workload: Workload<'a>, store: &Store) -> Result<Days<'a>> {
        match workload.work {
            Work::Edit(index) => drop(debian::insert(store, index)?),
            Work::Overwrite | Work::Replace => fill(store, 0..workload.records)?,
        }
        let keys = store.iter().map(|record| Ok(record?.0.to_vec())).collect::<Result<_>>()?;
        Ok(Days { workload, keys, random: Rng::with_seed(1) })
    }

    /// Writes the day before `now`. Gives the number of changed records, and their bytes.
    fn write(&mut self, store: &Store, now: Version) -> Result<(u64, u64)> {
        let mut picked = BTreeSet::new();
        while (picked.len() as u64) < self.workload.changes {
            picked.insert(self.random.usize(..self.keys.len()));
        }
        let (mut transaction, mut records, mut bytes) = (store.write()?, 0, 0);
        for (key, value) in Vec::from_iter(picked.into_iter().flat_map(|at| self.change(at, now))) {
            // Versions that lie close together would take fewer bytes than those of a real day.
            let version = Version::from_micros(now.as_micros() - self.random.u64(..DAY_MICROS / 2));
            match &value {
                Some(value) => drop(transaction.insert_at(&key, value, version)?),
                None => drop(transaction.remove_at(&key, version)?),
            }
            records += 1;
            bytes += (key.len() + value.map_or(0, |value| value.len())) as u64;
        }
        transaction.commit()?;
        if matches!(self.workload.work, Work::Replace) {
            store.purge(Version::from_micros(now.as_micros() - TOMBSTONE_DAYS * DAY_MICROS))?;
        }
        Ok((records, bytes))
    }

    /// The writes that change the record at this position. A delete has no value.
    fn change(&mut self, at: usize, now: Version) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        let key = self.keys[at].clone();
        let mut random_bytes = |count| Vec::from_iter((0..count).map(|_| self.random.u8(..)));
        match self.workload.work {
            Work::Overwrite => vec![(key, Some(random_bytes(Shape::STANDARD.value_bytes)))],
            Work::Replace => {
                self.keys[at] = random_bytes(Shape::STANDARD.key_bytes());
                let value = random_bytes(Shape::STANDARD.value_bytes);
                vec![(key, None), (self.keys[at].clone(), Some(value))]
            }
            Work::Edit(index) => {
                let fields = &index[&*String::from_utf8_lossy(&key)][1..];
                vec![(key, Some(format!("{{\"Edited\":\"{now}\",{fields}").into_bytes()))]
            }
        }
    }
}
