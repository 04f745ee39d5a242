//! One engine's loaded store, and a sample of each product of call on it.
//!
//! Every result is held to a model: the loaded records, with the values inverted that have been
//! overwritten an odd number of times. So no overwrite is one that an engine could skip.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};

use crate::data::{Digest, Pair, Records};
use crate::engines::{Caller, Instance, Order, Product, Tuning};
use crate::machine;
use crate::measure::timed;
use crate::sections::contest::COMMIT_RECORDS;

const RANGE_RECORDS: usize = 10;
/// Of so many mixed calls, one is an overwrite.
pub const CALLS_PER_OVERWRITE: usize = 20;

pub struct Subject {
    store: Instance,
    tuning: Tuning,
    loaded: u64,
    /// The first record that the store does not have.
    next_index: u64,
    inverted: HashSet<u64>,
}

/// What one insert took, on average.
pub struct InsertCost {
    pub seconds: f64,
    /// The time of every call.
    pub calls: Vec<f64>,
    pub dirtied_bytes: f64,
    pub drive_bytes: Option<f64>,
}

impl Subject {
    pub fn load(
        product: Product,
        dir: &Path,
        tuning: Tuning,
        records: &Records,
    ) -> Result<Subject> {
        let (store, _) = Instance::load(product, dir, tuning, records, Order::AsGiven)?;
        // Reading every record also warms the caches.
        store.check_holds(records)?;
        let loaded = records.len() as u64;
        Ok(Subject { store, tuning, loaded, next_index: loaded, inverted: HashSet::new() })
    }

    pub fn defer_syncs(&mut self) -> Result<()> {
        self.store.engine.defer_syncs(self.tuning)?;
        self.store.check_holds(&self.records())
    }

    /// The seconds for a get, on each of so many threads.
    pub fn get(&self, threads: usize, calls: u64, round: u64) -> Result<f64> {
        let seed = |thread| (threads as u64) << 40 | (thread as u64) << 32 | round;
        let probes: Vec<Records> =
            (0..threads).map(|thread| self.model(&self.draw(calls, seed(thread)))).collect();
        let (found, seconds) =
            self.on_threads(&probes, |caller, (key, _), found| caller.get(key, found))?;
        let expected = probes.iter().map(|probes| Digest::of(probes.iter()));
        ensure!(expected.eq::<Vec<Digest>>(found), "the gets found other values than were written");
        Ok(seconds / calls as f64)
    }

    /// Overwrites so many of the loaded keys in commits of 1,000, which brings a log into use.
    pub fn churn(&mut self, keys: u64) -> Result<()> {
        let indices: Vec<u64> = (0..keys).map(|n| n * self.loaded / keys).collect();
        indices.iter().for_each(|&index| self.invert(index));
        self.store.commit_in_batches(&self.model(&indices), COMMIT_RECORDS).map(drop)
    }

    /// The seconds of each commit of 1,000 new records, for so many `records` in all.
    pub fn commit(&mut self, records: u64) -> Result<Vec<f64>> {
        let first = self.next_index;
        self.next_index += records.next_multiple_of(COMMIT_RECORDS);
        self.store
            .commit_in_batches(&self.tuning.shape.records(first..self.next_index), COMMIT_RECORDS)
    }

    pub fn records(&self) -> Records {
        self.model(&Vec::from_iter(0..self.next_index))
    }

    /// The seconds for a short range. `sorted` has all [records](Self::records).
    pub fn range(&self, sorted: &[Pair], calls: u64, round: u64) -> Result<f64> {
        let starts = [self.model(&self.draw(calls, round))];
        let expected = Digest::of(starts[0].iter().flat_map(|(from, _)| {
            let rank = sorted.partition_point(|(key, _)| *key < from);
            sorted[rank..].iter().copied().take(RANGE_RECORDS)
        }));
        let (found, seconds) = self.on_threads(&starts, |caller, (from, _), found| {
            caller.range(from, RANGE_RECORDS, found)
        })?;
        ensure!(found == [expected], "the ranges gave other records than were written");
        Ok(seconds / calls as f64)
    }

    /// Inserts `calls` new records on each of so many threads.
    pub fn insert(&mut self, threads: u64, calls: u64, dir: &Path) -> Result<InsertCost> {
        let starts = (0..threads).map(|thread| self.next_index + thread * calls);
        let new: Vec<_> =
            starts.map(|start| self.tuning.shape.records(start..start + calls)).collect();
        self.next_index += threads * calls;
        let each = |total: u64| total as f64 / (threads * calls) as f64;

        let before = (machine::bytes_dirtied()?, machine::drive_bytes_written(dir));
        let (times, seconds) =
            self.on_threads(&new, |caller, (key, value), times: &mut Vec<f64>| {
                timed(|| caller.insert(key, value)).map(|((), seconds)| times.push(seconds))
            })?;
        let after = (machine::bytes_dirtied()?, machine::drive_bytes_written(dir));

        self.store.engine.settle()?;
        new.iter().try_for_each(|records| self.store.check_holds(records))?;
        Ok(InsertCost {
            seconds: seconds * each(1),
            calls: times.concat(),
            dirtied_bytes: each(after.0 - before.0),
            drive_bytes: after.1.zip(before.1).map(|(after, before)| each(after - before)),
        })
    }

    /// The seconds for one commit that reads and rewrites so many distinct keys.
    pub fn rewrite(&mut self, keys: u64, round: u64) -> Result<f64> {
        let indices: Vec<u64> = (0..keys).map(|n| (round * keys + n) % self.loaded).collect();
        let old = self.model(&indices);
        let (found, seconds) = timed(|| self.store.engine.rewrite(&old))?;
        ensure!(found == Digest::of(old.iter()), "the rewrite read other values than were written");
        indices.iter().for_each(|&index| self.invert(index));
        self.store.engine.settle()?;
        self.store.check_holds(&self.model(&indices))?;
        Ok(seconds)
    }

    /// The seconds for a call, among gets with a few overwrites between them.
    pub fn mixed(&mut self, calls: u64, round: u64) -> Result<f64> {
        let writes = |position: usize| position.is_multiple_of(CALLS_PER_OVERWRITE);
        let indices = self.draw(calls, round);
        let script = self.tuning.shape.records(indices.iter().copied()).inverted(|position| {
            if writes(position) {
                self.invert(indices[position]);
            }
            self.inverted.contains(&indices[position])
        });
        let (mut caller, mut found) = (self.store.engine.caller(0)?, Digest::default());
        let ((), seconds) = timed(|| {
            script.iter().enumerate().try_for_each(|(position, (key, value))| {
                if writes(position) {
                    caller.insert(key, value)
                } else {
                    caller.get(key, &mut found)
                }
            })
        })?;
        let read = script.iter().enumerate().filter(|(position, _)| !writes(*position));
        ensure!(found == Digest::of(read.map(|(_, record)| record)), "a get missed an overwrite");
        self.store.engine.settle()?;
        self.store.check_holds(&self.model(&indices))?;
        Ok(seconds / calls as f64)
    }

    /// Makes `call` for each record, with a thread for each script. Gives what each thread gathered,
    /// and the seconds from the first call's start to the last one's end.
    fn on_threads<T: Default + Send>(
        &self,
        scripts: &[Records],
        call: impl Fn(&mut dyn Caller, Pair, &mut T) -> Result<()> + Sync,
    ) -> Result<(Vec<T>, f64)> {
        let (engine, ready) = (&*self.store.engine, Barrier::new(scripts.len()));
        let run = |thread: usize| {
            let caller = engine.caller(thread);
            ready.wait();
            let (mut caller, mut found, start) = (caller?, T::default(), Instant::now());
            scripts[thread].iter().try_for_each(|record| call(&mut *caller, record, &mut found))?;
            Ok((found, start, Instant::now()))
        };
        // The first is this thread, so that what an engine keeps for each thread stays warm.
        let runs = thread::scope(|scope| {
            let others: Vec<_> = (1..scripts.len()).map(|n| scope.spawn(move || run(n))).collect();
            let first = run(0);
            let others =
                others.into_iter().map(|other| other.join().map_err(|_| anyhow!("panic"))?);
            [first].into_iter().chain(others).collect::<Result<Vec<_>>>()
        })?;
        let start = runs.iter().map(|run| run.1).min().context("no threads")?;
        let end = runs.iter().map(|run| run.2).max().context("no threads")?;
        Ok((runs.into_iter().map(|run| run.0).collect(), (end - start).as_secs_f64()))
    }

    fn draw(&self, count: u64, seed: u64) -> Vec<u64> {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..count).map(|_| random.u64(..self.loaded)).collect()
    }

    /// What the store should hold at these indices.
    fn model(&self, indices: &[u64]) -> Records {
        let records = self.tuning.shape.records(indices.iter().copied());
        records.inverted(|position| self.inverted.contains(&indices[position]))
    }

    fn invert(&mut self, index: u64) {
        if !self.inverted.remove(&index) {
            self.inverted.insert(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::Shape;

    #[test]
    fn every_engine_agrees_with_the_model_until_one_value_is_wrong() {
        let (dir, shape) = (tempfile::tempdir().unwrap(), Shape::STANDARD);
        let records = shape.records(0..100);
        for product in Product::STORES {
            let mut subject =
                Subject::load(product, dir.path(), Tuning { shape, cache_bytes: None }, &records)
                    .unwrap();
            subject.range(&records.sorted(), 200, 0).unwrap();
            subject.insert(3, 2, dir.path()).unwrap();
            subject.churn(50).unwrap();
            subject.commit(1).unwrap();
            subject.rewrite(30, 0).unwrap();
            subject.defer_syncs().unwrap();
            subject.mixed(200, 0).unwrap();
            subject.get(2, 1000, 0).unwrap();

            subject.invert(7);
            assert!(subject.get(2, 1000, 0).is_err());
            assert!(subject.rewrite(30, 0).is_err());
            assert!(subject.range(&records.sorted(), 200, 0).is_err());
        }
    }
}
