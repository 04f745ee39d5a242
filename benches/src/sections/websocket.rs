//! Syncs over `ws://` beside the same over `tcp://`, to one kind of server on loopback.
//!
//! A report leaves out the bytes of HTTP and of WebSocket frames, so a relay counts them. It would slow
//! both links alike and flatter the ratio, so it is there only in a run that is not timed.

use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rangekv::{Remote, Secret, Server, Store};

use super::bytes::{LARGE_VALUE_MIB, debian};
use crate::data::{Pair, Records, Shape};
use crate::engines::Engine;
use crate::measure::{median, summarize, timed};
use crate::replicas::relay::Relay;
use crate::replicas::{Workshop, check_equal};
use crate::settings::Settings;
use crate::table::{Table, Unit, grouped};

/// A sync of equal stores is too short to be sampled once.
const EQUAL_SYNCS: usize = 25;

#[derive(Clone, Copy)]
enum Transport {
    Tcp,
    WebSocket,
}

const TRANSPORTS: [(&str, Transport); 2] =
    [("tcp://", Transport::Tcp), ("ws://", Transport::WebSocket)];

impl Transport {
    fn remote(self, address: SocketAddr, secret: &Secret) -> Result<Remote> {
        Ok(match self {
            Self::Tcp => Remote::tcp(address, secret),
            Self::WebSocket => Remote::websocket(&format!("ws://{address}/sync"), secret)?,
        })
    }
}

/// A row: one side commits `records`, and then the client syncs.
struct Step<'a> {
    work: String,
    writer: Side,
    records: Vec<Pair<'a>>,
}

#[derive(Clone, Copy)]
enum Side {
    Client,
    Server,
}

impl<'a> Step<'a> {
    fn pulled(work: String, records: Vec<Pair<'a>>) -> Self {
        Step { work, writer: Side::Server, records }
    }
}

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let caption = format!(
        "Two-way syncs over loopback, from connecting to the end. Times are medians of {} runs \
         that take turns. Bytes are all on the link, both ways, as a relay counts them in one more \
         run. The targets for `ws://` are 1.1× the time and 1.02× the bytes.",
        rounds(settings)
    );
    let header = [
        "work",
        "tcp://",
        "ws://",
        "added",
        "ratio",
        "tcp:// bytes",
        "ws:// bytes",
        "added",
        "ratio",
    ];
    let mut table = Table::new(caption, header);
    let mut compare = |steps: &[Step]| compare(settings, workshop, steps, &mut table);

    let (real, random) = (debian::steps(settings)?, random_steps(settings));
    let mut steps = Vec::new();
    for (work, index) in &real {
        let records = index.iter().map(|(name, object)| (name.as_bytes(), object.as_bytes()));
        steps.push(Step::pulled(work.clone(), records.collect()));
    }
    if real.is_empty() {
        steps.extend(random.iter().map(|(work, it)| Step::pulled(work.clone(), it.pairs())));
    }
    steps.push(Step::pulled("the same stores, now equal".to_owned(), Vec::new()));
    compare(&steps)?;

    // Only what a client sends is masked.
    let mib = settings.scaled(LARGE_VALUE_MIB);
    let mut value = vec![0; mib << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    for (way, writer) in [("pulled", Side::Server), ("pushed", Side::Client)] {
        let work = format!("a random value of {mib} MiB, {way}");
        compare(&[Step { work, writer, records: vec![(b"value", &value)] }])?;
    }
    Ok(table)
}

/// A first copy and a night, for a machine that lacks the real data.
fn random_steps(settings: &Settings) -> [(String, Records); 2] {
    let count = settings.records / 10;
    [("first copy", 0..count), ("a night", count..count + count / 20)].map(|(title, indices)| {
        let records = Shape::STANDARD.records(indices);
        (format!("{title}: {} random records", grouped(records.len() as u64)), records)
    })
}

/// Twice the usual samples, as the target is close to the noise. Each link goes first in half of them.
fn rounds(settings: &Settings) -> usize {
    2 * settings.repeats as usize
}

/// Adds a row for each step. A step needs those before it, so each run takes them all.
fn compare(
    settings: &Settings,
    workshop: &Workshop,
    steps: &[Step],
    table: &mut Table,
) -> Result<()> {
    let mut seconds = vec![[Vec::new(), Vec::new()]; steps.len()];
    for round in 0..rounds(settings) {
        for link in [round % 2, 1 - round % 2] {
            let run = time_steps(workshop, steps, TRANSPORTS[link].1)?;
            seconds.iter_mut().zip(run).for_each(|(samples, sample)| samples[link].push(sample));
        }
    }
    let [tcp, ws] = TRANSPORTS.map(|(_, transport)| count_steps(workshop, steps, transport));
    for ((step, mut samples), bytes) in steps.iter().zip(seconds).zip(tcp?.into_iter().zip(ws?)) {
        let [tcp, ws] = [0, 1].map(|link| {
            summarize(&step.work, TRANSPORTS[link].0, Unit::Seconds, &mut samples[link])
        });
        let sign = |is_less| if is_less { "−" } else { "+" };
        table.push([
            step.work.clone(),
            Unit::Seconds.show(tcp),
            Unit::Seconds.show(ws),
            format!("{}{}", sign(ws < tcp), Unit::Seconds.show((ws - tcp).abs())),
            format!("{:.2}×", ws / tcp),
            grouped(bytes.0),
            grouped(bytes.1),
            format!("{}{}", sign(bytes.1 < bytes.0), grouped(bytes.1.abs_diff(bytes.0))),
            format!("{:.4}×", bytes.1 as f64 / bytes.0 as f64),
        ]);
    }
    Ok(())
}

/// The seconds of each step's sync.
fn time_steps(workshop: &Workshop, steps: &[Step], transport: Transport) -> Result<Vec<f64>> {
    take_steps(workshop, steps, |step, client, (server, secret)| {
        let remote = transport.remote(server, secret)?;
        let syncs = if step.records.is_empty() { EQUAL_SYNCS } else { 1 };
        let seconds = (0..syncs).map(|_| Ok(timed(|| sync(step, client, &remote))?.1));
        Ok(median(&mut seconds.collect::<Result<Vec<_>>>()?))
    })
}

/// The bytes of each step's sync.
fn count_steps(workshop: &Workshop, steps: &[Step], transport: Transport) -> Result<Vec<u64>> {
    // A client knows a peer again by its address.
    let port = TcpListener::bind("127.0.0.1:0")?;
    take_steps(workshop, steps, |step, client, (server, secret)| {
        let relay = Relay::start_on(port.try_clone()?, server, Duration::ZERO)?;
        sync(step, client, &transport.remote(relay.address, secret)?)?;
        Ok(relay.finish()?.bytes)
    })
}

/// Takes the steps on two new stores. `measure` syncs them, and they must then be equal.
fn take_steps<T>(
    workshop: &Workshop,
    steps: &[Step],
    measure: impl Fn(&Step, &Store, (SocketAddr, &Secret)) -> Result<T>,
) -> Result<Vec<T>> {
    let files = [workshop.empty()?, workshop.empty()?];
    let (client, served, secret) = (files[0].open()?, files[1].open()?, Secret::generate()?);
    let server = Server::start(&served, "127.0.0.1:0", &secret)?;
    let take = |step: &Step| -> Result<T> {
        match step.writer {
            Side::Client => client.commit(&step.records)?,
            Side::Server => served.commit(&step.records)?,
        }
        let figure = measure(step, &client, (server.local_addr(), &secret))?;
        check_equal(&client, &served, served.len()?)?;
        // Fingerprints are what the sync itself goes by, so this reads the values too.
        for (here, there) in client.iter().zip(served.iter()) {
            ensure!(here? == there?, "a record differs after the sync");
        }
        Ok(figure)
    };
    steps.iter().map(|step| take(step).with_context(|| step.work.clone())).collect()
}

fn sync(step: &Step, client: &Store, remote: &Remote) -> Result<()> {
    let report = client.reconcile(remote)?;
    let (moved, records) = (report.sent + report.received, step.records.len() as u64);
    ensure!(moved == records, "the sync moved {moved} records instead of {records}");
    Ok(())
}
