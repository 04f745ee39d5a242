//! The bytes that syncs put on the link, as two-way syncs and as mirrors.

mod copies;
pub mod debian;
mod link;
mod random;
mod recent;
pub mod rsync;
mod sources;

use anyhow::Result;

use self::copies::{Copies, Update};
use self::link::WAYS;
pub use self::random::LARGE_VALUE_MIB;
use self::rsync::Folders;
use crate::engines::Product;
use crate::replicas::Workshop;
use crate::replicas::drift::Cost;
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit, grouped};

pub const ROWS: [Row; 9] = [
    Row::DebianFirst,
    Row::DebianSmall,
    Row::DebianLarge,
    Row::Source1,
    Row::Source100,
    Row::LargeValue,
    Row::Incompressible,
    Row::KnownPeer,
    Row::NewPeer,
];

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let caption = "All bytes on the link, both ways, over loopback TCP with default options. \
        Round trips leave out TCP's own handshake, and can be too high where both sides send at \
        once. rsync is `rsync -z --no-whole-file`. Negentropy only finds the differences, so the \
        ratio to it leaves out the keys and values that moved. The times of the random first copy \
        are medians, and the others are of one run.";
    let header =
        ["work", "sync", "bytes", "round trips", "time", "beside", "its bytes", "ratio", "note"];
    let mut bench = Bench { settings, workshop, table: Table::new(caption.to_owned(), header) };
    if settings.runs(Product::Rsync) && !rsync::is_installed() {
        eprintln!(
            "note: all rows but known-peer and new-peer are skipped: cannot run rsync. Install it, \
             or do without it by `--engines negentropy`."
        );
    } else {
        debian::run(&mut bench)?;
        sources::run(&mut bench)?;
        random::large_value(&mut bench)?;
        random::first_copy(&mut bench)?;
    }
    recent::run(&mut bench)?;
    Ok(bench.table)
}

struct Bench<'a> {
    settings: &'a Settings,
    workshop: &'a Workshop,
    table: Table,
}

/// What a sync's bytes are compared with.
#[derive(Clone, Copy)]
pub struct Baseline {
    product: Product,
    pub bytes: u64,
    /// Those of the sync's bytes that the baseline has no counterpart to.
    left_out: u64,
}

impl Bench<'_> {
    fn folders(&self) -> Result<Option<Folders>> {
        self.settings.runs(Product::Rsync).then(|| Folders::new(self.workshop)).transpose()
    }

    fn copies(&self) -> Result<Copies> {
        Copies::empty(self.workshop, self.folders()?)
    }

    fn push(&mut self, work: &str, way: &str, cost: Cost, beside: Option<Baseline>, note: String) {
        let ours = [
            work.to_owned(),
            way.to_owned(),
            grouped(cost.bytes),
            cost.round_trips.to_string(),
            Unit::Seconds.show(cost.seconds),
        ];
        let theirs = beside.map(|Baseline { product, bytes, left_out }| {
            let ratio = (cost.bytes as f64 - left_out as f64) / bytes as f64;
            [product.title().to_owned(), grouped(bytes), Unit::Ratio.show(ratio)]
        });
        self.table.push(ours.into_iter().chain(theirs.unwrap_or_default()).chain([note]));
    }

    fn push_update(&mut self, work: &str, update: Update) {
        for ((way, _), cost) in WAYS.into_iter().zip(update.costs) {
            self.push(work, way, cost, update.rsync, String::new());
        }
    }
}
