//! Taking samples. Contenders take turns within each round, and the one to start rotates, so that a
//! drift in the machine's speed falls on all of them alike.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use crate::settings::Settings;
use crate::table::Unit;

/// The result of `work`, and the seconds it took.
pub fn timed<T, E: Into<anyhow::Error>>(work: impl FnOnce() -> Result<T, E>) -> Result<(T, f64)> {
    let start = Instant::now();
    let result = work().map_err(Into::into)?;
    Ok((result, start.elapsed().as_secs_f64()))
}

/// `work` for each of `items`, all at once. It is for steps that are not timed.
pub fn side_by_side<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a panic"))?).collect()
    })
}

/// The median of `samples`, which must not be empty.
pub fn median(samples: &mut [f64]) -> f64 {
    samples.sort_by(f64::total_cmp);
    (samples[(samples.len() - 1) / 2] + samples[samples.len() / 2]) / 2.0
}

pub fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// The least of `sorted` that this share of them do not exceed.
pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    sorted[(share * sorted.len() as f64).ceil() as usize - 1]
}

/// Each contender's median of `sample(contender, round)`. The spread goes to standard error.
pub fn interleave(
    settings: &Settings,
    work: &str,
    unit: Unit,
    contenders: &[impl AsRef<str>],
    mut sample: impl FnMut(usize, u64) -> Result<f64>,
) -> Result<Vec<f64>> {
    let mut samples = vec![Vec::new(); contenders.len()];
    let mut spent = vec![Duration::ZERO; contenders.len()];
    for round in 0..settings.repeats {
        for turn in 0..contenders.len() {
            let contender = (turn + round as usize) % contenders.len();
            if round > 0 && spent[contender].as_secs() >= settings.row_seconds {
                continue;
            }
            let start = Instant::now();
            let value = sample(contender, round)
                .with_context(|| format!("{work}: {}", contenders[contender].as_ref()))?;
            samples[contender].push(value);
            spent[contender] += start.elapsed();
        }
    }
    let medians = (contenders.iter().zip(&mut samples))
        .map(|(name, samples)| summarize(work, name.as_ref(), unit, samples));
    Ok(medians.collect())
}

/// The median of one contender's `samples`. The spread goes to standard error.
pub fn summarize(work: &str, contender: &str, unit: Unit, samples: &mut [f64]) -> f64 {
    let middle = median(samples);
    let [shown, least, most] =
        [middle, samples[0], samples[samples.len() - 1]].map(|value| unit.show(value));
    eprintln!("{work}: {contender} {shown} ({least} to {most}, n = {})", samples.len());
    middle
}
