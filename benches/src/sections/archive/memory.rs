//! Peak memory in each job on an archive in a folder. Each is a new process of this program that does
//! nothing else, and prints the most that it had resident.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use fastrand::Rng;
use rangekv::{Archive, Durability, Options, RestoreOptions, Store};

use super::{Bench, Cost};
use crate::data::Shape;
use crate::machine;
use crate::measure::timed;
use crate::replicas::{StoreFile, check_equal};
use crate::settings::name_of;
use crate::table::grouped;

const MIB: u64 = 1 << 20;
const LARGE_VALUE_MIB: usize = 200;
/// They leave nearly as many packs as an archive keeps apart, each of more than one block.
const SMALL_NIGHTS: usize = 90;
const SMALL_NIGHT_RECORDS: usize = 3000;

#[derive(Clone, Copy, ValueEnum)]
enum Job {
    Sync,
    Verify,
    /// To the oldest state.
    Restore,
    /// All but the latest state, which merges all packs into a base.
    Prune,
}

/// One job on an archive.
#[derive(Args)]
pub struct ArchiveJob {
    job: Job,
    store: PathBuf,
    folder: PathBuf,
    cache_mib: usize,
}

impl ArchiveJob {
    pub fn run(self) -> Result<()> {
        let archive = Archive::folder(self.folder);
        let open = || Options::new().cache_bytes(self.cache_mib << 20).open(&self.store);
        let times =
            || archive.list().map(|history| history.states.into_iter().map(|state| state.time));
        match self.job {
            Job::Sync => drop(open()?.reconcile(&archive)?),
            Job::Verify => ensure!(archive.verify()?.damaged.is_empty(), "the archive is damaged"),
            Job::Restore => {
                open()?.restore_archive(&archive, times()?.next(), &RestoreOptions::default())?;
            }
            Job::Prune => {
                let report = archive.prune(times()?.next_back().context("there is no state")?)?;
                ensure!(report.removed_files > 0, "the prune removed nothing");
            }
        }
        println!("{}", machine::peak_memory_bytes()?);
        Ok(())
    }
}

/// What the store holds.
#[derive(Clone, Copy)]
enum Data {
    Records(u64),
    Value { mib: usize },
}

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let (records, mib) = (bench.settings.records, bench.settings.scaled(LARGE_VALUE_MIB));
    let cache_bytes = u64::from(bench.settings.memory_cache_mib) * MIB;
    let show = |bytes: u64| format!("{:.1} MiB", bytes as f64 / MIB as f64);
    let cost = |&(title, peak): &(&str, u64), (over, baseline): (u64, &str)| Cost {
        figure: show(peak),
        over: format!("{} {baseline}", show(over)),
        ..Cost::of_bytes(title, peak, (over, baseline))
    };
    let usual = peaks(bench, Data::Records(records))?;
    let costs = Vec::from_iter(usual.iter().map(|peak| cost(peak, (cache_bytes, "of cache"))));
    bench.push(&format!("memory, {} records", grouped(records)), &costs, &[]);
    for (work, data) in [
        (format!("memory, {} records", grouped(10 * records)), Data::Records(10 * records)),
        (format!("memory, one value of {mib} MiB"), Data::Value { mib }),
    ] {
        let costs =
            Vec::from_iter(peaks(bench, data)?.iter().zip(&usual).map(|(peak, usual)| Cost {
                target: format!("{} MiB more", cache_bytes / MIB),
                is_met: peak.1 <= usual.1 + cache_bytes,
                ..cost(peak, (usual.1, "usually"))
            }));
        bench.push(&work, &costs, &[]);
    }
    Ok(())
}

/// The title and the peak bytes of each job.
fn peaks(bench: &Bench, data: Data) -> Result<Vec<(&'static str, u64)>> {
    let (workshop, mut random) = (bench.workshop, Rng::with_seed(1));
    let folder = tempfile::tempdir_in(workshop.path())?;
    let archive = Archive::folder(folder.path());
    archive.init()?;
    let mut peaks = Vec::new();
    let mut measure = |title, job, store: &StoreFile| -> Result<()> {
        let cache_mib = bench.settings.memory_cache_mib;
        let (peak, seconds) = timed(|| peak_of(job, store, folder.path(), cache_mib))?;
        eprintln!("archive: {title}: {} MiB in {seconds:.1} s", peak / MIB);
        peaks.push((title, peak));
        Ok(())
    };
    let (writer, records) = match data {
        Data::Records(records) => (workshop.full(records)?, records),
        Data::Value { .. } => (workshop.empty()?, 1),
    };
    if let Data::Value { .. } = data {
        data.overwrite(&writer.open()?, 1, &mut random)?;
    }
    measure("first push", Job::Sync, &writer)?;
    let first = workshop.empty()?;
    measure("first pull", Job::Sync, &first)?;
    check_equal(&writer.open()?, &first.open()?, records)?;

    data.overwrite(&writer.open()?, records / 100, &mut random)?;
    measure("a night", Job::Sync, &writer)?;
    if let Data::Records(_) = data {
        let store = Options::new().durability(Durability::Deferred).open(writer.path())?;
        for _ in 0..SMALL_NIGHTS {
            data.overwrite(&store, bench.settings.scaled(SMALL_NIGHT_RECORDS) as u64, &mut random)?;
            store.reconcile(&archive)?;
        }
    }
    let later = workshop.empty()?;
    measure("a later first pull", Job::Sync, &later)?;
    check_equal(&writer.open()?, &later.open()?, records)?;
    drop(later);

    measure("verify", Job::Verify, &writer)?;
    measure("restore", Job::Restore, &writer)?;
    let (restored, first) = (writer.open()?, first.open()?);
    ensure!(restored.len()? == records, "the restore changed the number of records");
    for (restored, first) in restored.iter().zip(first.iter()) {
        ensure!(restored? == first?, "a record differs after the restore");
    }
    measure("prune, with a new base", Job::Prune, &writer)?;
    Ok(peaks)
}

impl Data {
    /// Gives new random bytes to the one value, or to `count` records that are drawn at random.
    fn overwrite(self, store: &Store, count: u64, random: &mut Rng) -> Result<()> {
        let mut transaction = store.write()?;
        match self {
            Data::Records(records) => {
                let mut value = [0; Shape::STANDARD.value_bytes];
                for (key, _) in Shape::STANDARD.sample(count, records, random.u64(..)).iter() {
                    random.fill(&mut value);
                    transaction.insert(key, value)?;
                }
            }
            Data::Value { mib } => {
                let mut value = vec![0; mib << 20];
                random.fill(&mut value);
                transaction.insert("value", value)?;
            }
        }
        transaction.commit()?;
        Ok(())
    }
}

fn peak_of(job: Job, store: &StoreFile, folder: &Path, cache_mib: u16) -> Result<u64> {
    let output = Command::new(std::env::current_exe()?)
        .args(["archive-job", "--", &name_of(job)])
        .args([&store.path(), folder])
        .arg(cache_mib.to_string())
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "the archive's {} failed", name_of(job));
    Ok(String::from_utf8(output.stdout)?.trim().parse()?)
}
