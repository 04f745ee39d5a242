//! rangekv beside its peers, on the same work in one run. See docs/reference/performance.md.
//!
//! Tables go to standard output as Markdown, and progress to standard error. Results are
//! checked, and a wrong one ends the run.

mod calls;
mod data;
mod drift;
mod engines;
mod following;
mod jobs;
mod latency;
mod machine;
mod measure;
mod memory;
mod negentropy;
mod page;
mod plot;
mod ranges;
mod relay;
mod replicas;
mod schemes;
mod settings;
mod storage;
mod sweep;
mod sync;
mod table;
mod tails;
mod updates;

use std::io::{self, Write};

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};

use replicas::Workshop;
use settings::{Row, Section, Settings, name_of};
use table::Table;

/// Benchmarks rangekv beside LMDB, redb, sled, fjall, SQLite and Negentropy.
#[derive(Parser)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
struct Arguments {
    #[command(flatten)]
    settings: Settings,
    #[command(subcommand)]
    child: Option<Child>,
}

#[derive(Subcommand)]
enum Child {
    #[command(hide = true)]
    Side(memory::Side),
    #[command(hide = true)]
    FirstDiff(jobs::FirstDiff),
    #[command(hide = true)]
    Hub(following::hub::Hub),
}

fn main() -> Result<()> {
    let Arguments { settings, child } = Arguments::parse();
    match child {
        Some(Child::Side(side)) => return side.run(),
        Some(Child::FirstDiff(diff)) => return diff.run(),
        Some(Child::Hub(hub)) => return hub.run(),
        None => {}
    }
    if cfg!(debug_assertions) {
        ensure!(settings.update.is_none(), "figures for the documentation need a --release build");
        eprintln!("warning: this is not a --release build, so the times mean nothing");
    }
    let sections: Vec<Section> = settings
        .sections()
        .iter()
        .copied()
        .filter(|&section| settings.wants_any(rows(section)))
        .collect();
    ensure!(!sections.is_empty(), "none of these sections has any of these rows");
    let workshop = Workshop::create(&settings.dir)
        .with_context(|| format!("cannot write in {}", settings.dir.display()))?;

    publish(&settings, "machine", &format!("{}\n", machine::describe(workshop.path())))?;
    for section in sections {
        let name = name_of(section);
        let (table, seconds) = measure::timed(|| run(&settings, section, &workshop))?;
        eprintln!("{name} took {seconds:.0} s");
        publish(&settings, &name, &table.to_string())?;
    }
    Ok(())
}

fn rows(section: Section) -> &'static [Row] {
    match section {
        Section::Calls => &calls::ROWS,
        Section::Jobs => &jobs::ROWS,
        Section::Ranges => &ranges::ROWS,
        Section::Sync => &sync::ROWS,
        Section::Memory => &memory::ROWS,
        Section::Latency => &latency::ROWS,
        Section::Following => &following::ROWS,
        Section::Tails | Section::Sweep | Section::Schemes => &[],
        _ => storage::rows(section),
    }
}

fn run(settings: &Settings, section: Section, workshop: &Workshop) -> Result<Table> {
    match section {
        Section::Calls => calls::run(settings, workshop.path()),
        Section::Jobs => jobs::run(settings, workshop),
        Section::Tails => tails::run(settings, workshop),
        Section::Ranges => ranges::run(settings, workshop),
        Section::Sync => sync::run(settings, workshop),
        Section::Memory => memory::run(settings, workshop),
        Section::Latency => latency::run(settings, workshop),
        Section::Following => following::run(settings, workshop),
        Section::Schemes => schemes::run(settings, workshop),
        Section::Sweep => {
            let points = sweep::run(settings, workshop)?;
            let path = match &settings.update {
                Some(page) => page.with_file_name(plot::FILE_NAME),
                None => settings.dir.join(plot::FILE_NAME),
            };
            plot::draw(&path, settings.records, &points)?;
            eprintln!("the plot is in {}", path.display());
            Ok(sweep::table(settings, &points))
        }
        _ => storage::run(settings, section, workshop.path()),
    }
}

fn publish(settings: &Settings, name: &str, text: &str) -> Result<()> {
    writeln!(io::stdout(), "## {name}\n\n{text}")?;
    settings.update.as_ref().map_or(Ok(()), |page| page::update(page, name, text))
}
