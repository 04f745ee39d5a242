//! What an archive costs in bytes, requests and memory, each beside its target.

mod bucket;
mod debian;
pub mod memory;
mod nights;
mod replicas;

use anyhow::Result;

use crate::replicas::Workshop;
use crate::settings::{Row, Settings};
use crate::table::{Table, Unit};

pub const ROWS: [Row; 3] = [Row::ArchiveDebian, Row::ArchiveNights, Row::ArchiveMemory];

pub fn run(settings: &Settings, workshop: &Workshop) -> Result<Table> {
    let caption = format!(
        "One run each. A target is met only if it is met both without a secret and, where that \
         was run, with one. The rows of memory have a cache of {} MiB.",
        settings.memory_cache_mib
    );
    let header = ["work", "cost", "figure", "over", "ratio", "with a secret", "target", "result"];
    let mut bench = Bench { settings, workshop, table: Table::new(caption, header) };
    if settings.wants(Row::ArchiveDebian) {
        debian::run(&mut bench)?;
    }
    if settings.wants(Row::ArchiveNights) {
        nights::run(&mut bench)?;
    }
    if settings.wants(Row::ArchiveMemory) {
        memory::run(&mut bench)?;
    }
    Ok(bench.table)
}

struct Bench<'a> {
    settings: &'a Settings,
    workshop: &'a Workshop,
    table: Table,
}

impl Bench<'_> {
    /// Adds a row for each cost without a secret. Only the first of them names the `work`.
    fn push(&mut self, mut work: &str, plain: &[Cost], sealed: &[Cost]) {
        for cost in plain {
            let sealed = sealed.iter().find(|other| other.title == cost.title);
            let is_met = cost.is_met && sealed.is_none_or(|sealed| sealed.is_met);
            let result = match (cost.target.is_empty(), is_met) {
                (true, _) => "",
                (false, true) => "met",
                (false, false) => "**missed**",
            };
            let sealed = sealed.map(|it| it.ratio.map_or(it.figure.clone(), show_ratio));
            self.table.push([
                std::mem::take(&mut work).to_owned(),
                cost.title.clone(),
                cost.figure.clone(),
                cost.over.clone(),
                cost.ratio.map(show_ratio).unwrap_or_default(),
                sealed.unwrap_or_default(),
                cost.target.clone(),
                result.to_owned(),
            ]);
        }
    }
}

fn show_ratio(ratio: f64) -> String {
    Unit::Ratio.show(ratio)
}

/// What a ratio of bytes should be.
#[derive(Clone, Copy)]
enum Target {
    AtMost(f64),
    Below(f64),
}

impl Target {
    const RANDOM_NIGHT: Target = Target::AtMost(1.5);
    const TEXT_NIGHT: Target = Target::Below(1.0);
    const FIRST_COPY: Target = Target::AtMost(1.2);
    const NEWCOMER: Target = Target::AtMost(2.0);
}

/// One row of the table.
#[derive(Default)]
struct Cost {
    title: String,
    figure: String,
    /// What the figure is divided by.
    over: String,
    ratio: Option<f64>,
    /// Empty if it has none.
    target: String,
    is_met: bool,
}

impl Cost {
    /// So many `bytes` over those of a baseline.
    fn of_bytes(title: impl ToString, bytes: u64, (over, baseline): (u64, &str)) -> Cost {
        Cost {
            title: title.to_string(),
            figure: Unit::Bytes.show(bytes as f64),
            over: format!("{} {baseline}", Unit::Bytes.show(over as f64)),
            ratio: Some(bytes as f64 / over as f64),
            ..Cost::default()
        }
    }

    fn against(self, target: Target) -> Cost {
        let (target, is_met) = match target {
            Target::AtMost(most) => (format!("{most}×"), self.ratio.is_some_and(|it| it <= most)),
            Target::Below(bound) => {
                (format!("below {bound}×"), self.ratio.is_some_and(|it| it < bound))
            }
        };
        Cost { target, is_met, ..self }
    }
}
