//! What finding differences costs as their number grows: plain, metered, and with Negentropy.

mod plot;

use anyhow::Result;
use rangekv::Options;

use crate::engines::Product;
use crate::machine;
use crate::measure::{interleave, median};
use crate::replicas::Workshop;
use crate::replicas::drift::{Cost, Drift, Replicas};
use crate::replicas::negentropy::Sets;
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

pub const METHODS: [&str; 3] = ["rangekv", "rangekv, metered", "Negentropy"];
const PLAIN: usize = 0;
const METERED: usize = 1;
const DIFFERENCES: [u64; 7] = [0, 2, 10, 100, 1000, 10_000, 100_000];

/// The medians at one number of differences.
pub struct Point {
    pub differences: u64,
    /// In the order of [`METHODS`].
    pub costs: Vec<Cost>,
    /// What plain and metered read from both files, starting with empty caches.
    cold_read_bytes: [u64; 2],
}

/// Also draws the plot.
pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let points = DIFFERENCES.into_iter().map(|count| measure(settings, workshop, count));
    let points = points.collect::<Result<Vec<_>>>()?;
    let path = match &settings.update {
        Some(page) => page.with_file_name(plot::FILE_NAME),
        None => settings.dir.join(plot::FILE_NAME),
    };
    plot::draw(&path, settings.records, &points)?;
    eprintln!("the plot is in {}", path.display());
    Ok(table(settings, &points))
}

fn measure(settings: &Settings, workshop: &Workshop, differences: u64) -> Result<Point> {
    let drift = Drift::new(settings.records, differences);
    let sets = settings.runs(Product::Negentropy).then(|| Sets::new(drift)).transpose()?;
    let mut pair = Replicas::new(workshop, drift)?;
    let mut cold_read_bytes = [0; 2];
    for method in [PLAIN, METERED] {
        pair = pair.reopen(&Options::new())?;
        let before = machine::bytes_read()?;
        pair.diff(method == METERED)?;
        cold_read_bytes[method] = machine::bytes_read()? - before;
    }
    pair.warm()?;

    let methods = &METHODS[..2 + usize::from(sets.is_some())];
    let mut samples = vec![Vec::new(); methods.len()];
    let work = format!("{} differences", grouped(differences));
    let seconds = interleave(settings, &work, Unit::Seconds, methods, |method, _| {
        let cost = match &sets {
            Some(sets) if method > METERED => sets.diff()?,
            _ => pair.diff(method == METERED)?,
        };
        samples[method].push(cost);
        Ok(cost.seconds)
    })?;
    let costs = samples.iter().zip(seconds).map(|(samples, seconds)| {
        let middle = |of: fn(&Cost) -> u64| {
            median(&mut samples.iter().map(|cost| of(cost) as f64).collect::<Vec<_>>()).ceil()
                as u64
        };
        Cost {
            seconds,
            bytes: middle(|cost| cost.bytes),
            round_trips: middle(|cost| cost.round_trips),
        }
    });
    Ok(Point { differences, costs: costs.collect(), cold_read_bytes })
}

fn table(settings: &Settings, points: &[Point]) -> Table {
    let caption = format!(
        "{} shared records; half of the differences are on each side.",
        grouped(settings.records)
    );
    let header = ["differences", "method", "bytes", "round trips", "time", "read when cold"];
    let mut table = Table::new(caption, header);
    for point in points {
        for (method, cost) in point.costs.iter().enumerate() {
            table.push([
                if method == PLAIN { grouped(point.differences) } else { String::new() },
                METHODS[method].to_owned(),
                grouped(cost.bytes),
                cost.round_trips.to_string(),
                Unit::Seconds.show(cost.seconds),
                point
                    .cold_read_bytes
                    .get(method)
                    .map(|&bytes| Unit::Bytes.show(bytes as f64))
                    .unwrap_or_default(),
            ]);
        }
    }
    table
}
