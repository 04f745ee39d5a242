//! Debian's index through an archive: a first copy beside rsync, and the two real nights.

use anyhow::Result;
use rangekv::{Secret, Store};

use super::replicas::Replicas;
use super::{Bench, Cost, Target};
use crate::engines::Product;
use crate::sections::bytes::debian::{Index, steps};
use crate::sections::bytes::rsync::{self, Folders};

pub(super) fn run(bench: &mut Bench) -> Result<()> {
    let (steps, workshop) = (steps(bench.settings)?, bench.workshop);
    let Some(((first_work, release), nights)) = steps.split_first() else { return Ok(()) };
    let rsync_bytes = rsync_bytes(bench, release)?;
    let measure = |secret: Option<&Secret>| -> Result<_> {
        let replicas = Replicas::new(workshop, secret)?;
        let changed = (insert(&replicas.writer, release)?, "of records");
        replicas.sync_writer(release.len() as u64)?;
        let fetched = replicas.sync_reader()?.fetched_bytes;
        let mut costs =
            vec![Cost::of_bytes("the archive's size", replicas.bucket.bytes(), changed)];
        costs.extend(rsync_bytes.map(|rsync_bytes| {
            Cost::of_bytes("fetched", fetched, (rsync_bytes, "by rsync"))
                .against(Target::FIRST_COPY)
        }));
        let mut rows = vec![(first_work.clone(), costs)];
        for (work, records) in nights {
            replicas.pass_day();
            let changed = (insert(&replicas.writer, records)?, "changed");
            let written = replicas.sync_writer(records.len() as u64)?.written_bytes;
            let fetched = replicas.sync_reader()?.fetched_bytes;
            let costs = vec![
                Cost::of_bytes("written", written, changed).against(Target::TEXT_NIGHT),
                Cost::of_bytes("fetched by the reader", fetched, changed),
            ];
            rows.push((work.clone(), costs));
        }
        replicas.check_values()?;
        Ok(rows)
    };
    let (plain, sealed) = (measure(None)?, measure(Some(&Secret::generate()?))?);
    for ((work, plain), (_, sealed)) in plain.iter().zip(&sealed) {
        bench.push(work, plain, sealed);
    }
    Ok(())
}

/// Those of its first copy of a dump, if it is to run.
fn rsync_bytes(bench: &Bench, index: &Index) -> Result<Option<u64>> {
    if !bench.settings.runs(Product::Rsync) {
        return Ok(None);
    } else if !rsync::is_installed() {
        eprintln!(
            "note: the first copy of Debian's index is skipped: cannot run rsync. Install it."
        );
        return Ok(None);
    }
    let dump: String = index.values().flat_map(|object| [object, "\n"]).collect();
    Ok(Some(Folders::new(bench.workshop)?.update(&[("packages.jsonl", dump.as_bytes())])?.bytes))
}

/// Writes the records in one commit, and gives the bytes of their keys and values.
pub fn insert(store: &Store, records: &Index) -> Result<u64> {
    let mut transaction = store.write()?;
    for (name, object) in records {
        transaction.insert(name, object)?;
    }
    transaction.commit()?;
    Ok(records.iter().map(|(name, object)| (name.len() + object.len()) as u64).sum())
}
