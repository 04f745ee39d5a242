//! Syncs over authenticated TCP, through a relay with and without delay.

use std::time::Duration;

use anyhow::Result;
use rangekv::{Remote, Secret, Server, Store, SyncOptions};

use crate::measure::{interleave, timed};
use crate::replicas::drift::{Drift, Replicas};
use crate::replicas::relay::{Relay, Traffic};
use crate::replicas::{Workshop, check_equal};
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 2] = [Row::Diff1000, Row::FirstCopy];
const DELAYS: [Duration; 2] = [Duration::ZERO, Duration::from_millis(50)];
const LINKS: [&str; 2] = ["no delay", "50 ms"];

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let count = settings.records;
    let caption = format!(
        "{} records. Round trips and bytes are the most that any run took.",
        grouped(count)
    );
    let mut table =
        Table::new(caption, ["work", LINKS[0], LINKS[1], "ratio", "round trips", "bytes"]);
    if settings.wants(Row::Diff1000) {
        for (work, metered) in [("sync 1,000 differences", false), ("the same, metered", true)] {
            let row = measure(settings, work, |delay| {
                let pair = Replicas::new(workshop, Drift::new(count, 1000))?;
                pair.warm()?;
                sync(&pair.stores[0], &pair.stores[1], metered, delay, count + 1000)
            })?;
            table.push(row);
        }
    }
    if settings.wants(Row::FirstCopy) {
        let source_file = workshop.full(count)?;
        let source = source_file.open()?;
        let row = measure(settings, "first copy", |delay| {
            let file = workshop.empty()?;
            sync(&file.open()?, &source, false, delay, count)
        })?;
        table.push(row);
    }
    Ok(table)
}

/// One row of the table.
fn measure(
    settings: &Settings,
    work: &str,
    sample: impl Fn(Duration) -> Result<(f64, Traffic)>,
) -> Result<Vec<String>> {
    let mut most = Traffic::default();
    let seconds = interleave(settings, work, Unit::Seconds, &LINKS, |link, _| {
        let (seconds, traffic) = sample(DELAYS[link])?;
        most.bytes = most.bytes.max(traffic.bytes);
        most.round_trips = most.round_trips.max(traffic.round_trips);
        Ok(seconds)
    })?;
    let ratio = seconds[1] / seconds[0];
    Ok(vec![
        work.to_owned(),
        Unit::Seconds.show(seconds[0]),
        Unit::Seconds.show(seconds[1]),
        Unit::Ratio.show(ratio),
        most.round_trips.to_string(),
        Unit::Bytes.show(most.bytes as f64),
    ])
}

/// Times one sync from connecting to the end, and checks that both sides then hold `union` records.
fn sync(
    client: &Store,
    served: &Store,
    metered: bool,
    delay: Duration,
    union: u64,
) -> Result<(f64, Traffic)> {
    let secret = Secret::generate()?;
    let server = Server::start(served, "127.0.0.1:0", &secret)?;
    let relay = Relay::start(server.local_addr(), delay)?;
    let remote = Remote::tcp(relay.address.to_string(), &secret);
    let (_, seconds) =
        timed(|| client.reconcile_with(&remote, &SyncOptions::new().metered(metered)))?;
    let traffic = relay.finish()?;
    server.shutdown();
    check_equal(client, served, union)?;
    Ok((seconds, traffic))
}
