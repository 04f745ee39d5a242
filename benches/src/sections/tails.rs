//! How long an application's slowest calls take while a sync fills its store, and at rest.
//!
//! One thread gets and another inserts, with a pause after each call. A call that is held up
//! therefore counts once, however long it waits: the maximum is what shows a long stall.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rangekv::{Direction, Store, SyncOptions};

use crate::data::{Pair, Shape};
use crate::measure::{quantile, timed};
use crate::replicas::Workshop;
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

const GET_PAUSE: Duration = Duration::from_micros(50);
const INSERT_PAUSE: Duration = Duration::from_micros(500);
const QUANTILES: [f64; 4] = [0.5, 0.99, 0.999, 1.0];

/// The seconds that each call took.
#[derive(Default)]
struct Calls {
    gets: Vec<f64>,
    inserts: Vec<f64>,
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let (count, held) = (settings.records, settings.records / 10);
    let source_file = workshop.full(count)?;
    let (source, pull) = (source_file.open()?, SyncOptions::new().direction(Direction::Pull));
    let (mut syncing, mut resting) = (Calls::default(), Calls::default());
    for _ in 0..settings.repeats {
        let file = workshop.full(held)?;
        let store = file.open()?;
        let before = syncing.inserts.len() + resting.inserts.len();
        let (report, seconds) = syncing
            .during(&store, 0..held, 1 << 40, || timed(|| store.reconcile_with(&source, &pull)))?;
        ensure!(report.received == count - held, "the sync gave {report:?}");
        resting.during(&store, 0..held, 2 << 40, || {
            sleep(Duration::from_secs_f64(seconds / 2.0));
            Ok(())
        })?;
        let inserted = syncing.inserts.len() + resting.inserts.len() - before;
        ensure!(store.len()? == count + inserted as u64, "records are missing");
    }

    let caption = format!(
        "A pull takes a store from {} records to {}. The calls of all runs are taken together.",
        grouped(held),
        grouped(count)
    );
    let header = ["call", "store", "calls", "median", "99th", "99.9th", "maximum"];
    let mut table = Table::new(caption, header);
    for (call, state, mut seconds) in [
        ("`get`", "at rest", resting.gets),
        ("`get`", "being filled", syncing.gets),
        ("durable insert", "at rest", resting.inserts),
        ("durable insert", "being filled", syncing.inserts),
    ] {
        seconds.sort_by(f64::total_cmp);
        let figures = QUANTILES.map(|share| Unit::Seconds.show(quantile(&seconds, share)));
        let names = [call.to_owned(), state.to_owned(), grouped(seconds.len() as u64)];
        table.push(names.into_iter().chain(figures));
    }
    Ok(table)
}

impl Calls {
    /// Gets records among `held`, and inserts those from `first_new` on, for as long as `work` runs.
    fn during<T>(
        &mut self,
        store: &Store,
        held: Range<u64>,
        first_new: u64,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let done = AtomicBool::new(false);
        thread::scope(|scope| {
            let getter = scope.spawn(|| {
                let indices = std::iter::repeat_with(|| fastrand::u64(held.clone()));
                repeat(indices, GET_PAUSE, &done, |(key, value)| {
                    let found = store.get(key)?;
                    ensure!(found.as_deref() == Some(value), "a get found another value");
                    Ok(())
                })
            });
            let inserter = scope.spawn(|| {
                repeat(first_new.., INSERT_PAUSE, &done, |(key, value)| {
                    Ok(store.insert(key, value)?)
                })
            });
            let result = work();
            done.store(true, Relaxed);
            self.gets.extend(getter.join().map_err(|_| anyhow!("the reader panicked"))??);
            self.inserts.extend(inserter.join().map_err(|_| anyhow!("the writer panicked"))??);
            result
        })
    }
}

/// Times `call` on one record after another, at least once, until `done`.
fn repeat(
    indices: impl Iterator<Item = u64>,
    pause: Duration,
    done: &AtomicBool,
    call: impl Fn(Pair) -> Result<()>,
) -> Result<Vec<f64>> {
    let mut seconds = Vec::new();
    for index in indices {
        let record = Shape::STANDARD.records([index]);
        seconds.push(timed(|| record.iter().try_for_each(&call))?.1);
        sleep(pause);
        if done.load(Relaxed) {
            break;
        }
    }
    Ok(seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_samples_of_the_nearest_rank() {
        let samples: Vec<f64> = (1..=2000).map(f64::from).collect();
        let found = QUANTILES.map(|share| quantile(&samples, share));
        assert_eq!(found, [1000.0, 1980.0, 1998.0, 2000.0]);
        assert_eq!(QUANTILES.map(|share| quantile(&[7.0], share)), [7.0; 4]);
    }
}
