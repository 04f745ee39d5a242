//! rangekv beside its peers, on the same work in one run. See docs/reference/performance.md.
//!
//! Tables go to standard output as Markdown, and progress to standard error. Results are
//! checked, and a wrong one ends the run.

mod data;
mod engines;
mod machine;
mod measure;
mod page;
mod replicas;
mod sections;
mod settings;
mod table;

use std::env;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};

use replicas::Workshop;
use sections::{archive, following, jobs, memory, rows, run};
use settings::{Section, Settings, name_of};

/// Benchmarks rangekv beside LMDB, redb, sled, fjall, SQLite, Negentropy and rsync.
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
    #[command(hide = true)]
    ArchiveJob(archive::memory::ArchiveJob),
}

fn main() -> Result<()> {
    let Arguments { settings, child } = Arguments::parse();
    match child {
        Some(Child::Side(side)) => return side.run(),
        Some(Child::FirstDiff(diff)) => return diff.run(),
        Some(Child::Hub(hub)) => return hub.run(),
        Some(Child::ArchiveJob(job)) => return job.run(),
        None => {}
    }
    leave_proxies_out()?;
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

/// A `ws://` client would go through the environment's proxy even to loopback. Changing one's own
/// environment is unsafe, so if that names a proxy, the program starts anew without it.
fn leave_proxies_out() -> Result<()> {
    let names = ["https_proxy", "HTTPS_PROXY"];
    if names.iter().all(|name| env::var_os(name).is_none()) {
        return Ok(());
    }
    let mut again = Command::new(env::current_exe()?);
    let error = names.iter().fold(again.args(env::args_os().skip(1)), Command::env_remove).exec();
    Err(error).context("cannot start anew without HTTPS_PROXY")
}

fn publish(settings: &Settings, name: &str, text: &str) -> Result<()> {
    writeln!(io::stdout(), "## {name}\n\n{text}")?;
    settings.update.as_ref().map_or(Ok(()), |page| page::update(page, name, text))
}
