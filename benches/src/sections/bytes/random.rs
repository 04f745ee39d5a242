//! Random data, on which compression gains nothing: what is left is the cost of the protocol.

use anyhow::Result;

use super::Bench;
use super::link::{Link, WAYS, options};
use crate::data::Shape;
use crate::measure::interleave;
use crate::replicas::drift::Cost;
use crate::settings::Row;
use crate::table::{Unit, grouped};

pub const LARGE_VALUE_MIB: usize = 50;
const COMPRESSION: [&str; 2] = ["compression off", "compression on"];

/// An insertion shifts all that follows it, so blocks at fixed offsets would not match.
pub fn large_value(bench: &mut Bench) -> Result<()> {
    if !bench.settings.wants(Row::LargeValue) {
        return Ok(());
    }
    let mib = bench.settings.scaled(LARGE_VALUE_MIB);
    let mut value = vec![0; mib << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    let copies = bench.copies()?;
    copies.update_files(&[("value", &value)])?;
    let middle = value.len() / 2;
    value.splice(middle..middle, *b"inserted");
    let update = copies.update_files(&[("value", &value)])?;
    bench.push_update(&format!("8 bytes inserted into {mib} MiB"), update);
    Ok(())
}

/// What it costs to try compression in vain. rsync's dump is the bare keys and values.
pub fn first_copy(bench: &mut Bench) -> Result<()> {
    if !bench.settings.wants(Row::Incompressible) {
        return Ok(());
    }
    let (settings, workshop) = (bench.settings, bench.workshop);
    let count = settings.records;
    let work = format!("first copy of {} random records", grouped(count));
    let rsync = bench.folders()?.map(|folders| {
        let records = Shape::STANDARD.records(0..count);
        let parts: Vec<&[u8]> =
            records.sorted().into_iter().flat_map(|(key, value)| [key, value]).collect();
        folders.update(&[("records", &parts.concat())])
    });
    let rsync = rsync.transpose()?;
    for (way, direction) in WAYS {
        let choices = [options(direction).compress(false), options(direction)];
        let mut costs = [Cost { seconds: 0.0, bytes: 0, round_trips: 0 }; 2];
        let title = format!("{work}, {way}");
        let seconds = interleave(settings, &title, Unit::Seconds, &COMPRESSION, |choice, _| {
            let link = Link::new(workshop.empty()?, workshop.full(count)?)?;
            costs[choice] = link.sync(&choices[choice], count)?;
            Ok(costs[choice].seconds)
        })?;
        let [off, on] = [0, 1].map(|choice| Cost { seconds: seconds[choice], ..costs[choice] });
        let note = format!(
            "{:.4}× the bytes and {:.2}× the time of off",
            on.bytes as f64 / off.bytes as f64,
            on.seconds / off.seconds,
        );
        bench.push(&format!("{work}, {}", COMPRESSION[0]), way, off, rsync, String::new());
        bench.push(&format!("{work}, {}", COMPRESSION[1]), way, on, rsync, note);
    }
    Ok(())
}
