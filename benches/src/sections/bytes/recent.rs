//! A few new records among many, beside Negentropy: what it costs to find and frame them.

use anyhow::Result;
use rangekv::Direction;

use super::link::{Link, WAYS, options};
use super::{Baseline, Bench};
use crate::data::Shape;
use crate::engines::Product;
use crate::replicas::drift::{Cost, Drift};
use crate::replicas::fill;
use crate::replicas::negentropy::Sets;
use crate::settings::Row;
use crate::table::grouped;

const NEW_ON_EACH_SIDE: u64 = 500;

pub fn run(bench: &mut Bench) -> Result<()> {
    for (row, known) in [(Row::KnownPeer, true), (Row::NewPeer, false)] {
        if bench.settings.wants(row) {
            new_records(bench, known)?;
        }
    }
    Ok(())
}

/// Recent writes on both sides, between stores that are `known` to each other or have never met.
fn new_records(bench: &mut Bench, known: bool) -> Result<()> {
    let count = bench.settings.records;
    let peer = if known { "known peer" } else { "new peer" };
    let work = format!("{NEW_ON_EACH_SIDE} new on each side among {}, {peer}", grouped(count));
    let drift = Drift::new(count, 2 * NEW_ON_EACH_SIDE);
    let negentropy = bench
        .settings
        .runs(Product::Negentropy)
        .then(|| Sets::recent(drift)?.diff())
        .transpose()?;
    for (way, direction) in WAYS {
        let link = Link::new(bench.workshop.full(count)?, bench.workshop.repacked(count)?)?;
        if known {
            // The earlier sync moves a record, since one that changes nothing need leave no trace.
            fill(&link.served, count..count + 1)?;
            link.sync(&options(direction), 1)?;
        }
        let [here, there] = [0, 1].map(|side| Shape::STANDARD.records(drift.only(side)));
        for (here, there) in here.iter().zip(there.iter()) {
            link.client.insert(here.0, here.1)?;
            link.served.insert(there.0, there.1)?;
        }
        // A mirror removes its own new records instead of sending them.
        let moved = if direction == Direction::Mirror { drift.extra } else { 2 * drift.extra };
        let cost = link.sync(&options(direction), moved)?;
        let left_out = moved * Shape::STANDARD.record_bytes() as u64;
        let beyond = (cost.bytes as f64 - left_out as f64) / moved as f64;
        let mut note = format!("{beyond:.1} B beyond key and value for each of {}", grouped(moved));
        if let Some(Cost { round_trips, .. }) = negentropy {
            note += &format!("; Negentropy takes {round_trips} round trips");
        }
        let beside = negentropy.map(|Cost { bytes, .. }| Baseline {
            product: Product::Negentropy,
            bytes,
            left_out,
        });
        bench.push(&work, way, cost, beside, note);
    }
    Ok(())
}
