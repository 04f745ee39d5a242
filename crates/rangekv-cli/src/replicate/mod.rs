//! The commands that involve a peer: `diff`, `sync`, `serve`, `clients` and `keygen`.
//!
//! What only one side needs is in the folder of `sync` or of `serve`. The files here are shared.

mod attention;
mod diff;
mod job;
mod journal;
mod peer;
mod serve;
mod summary;
mod sync;

use std::path::PathBuf;

use rangekv::Secret;

use self::serve::clients;
use crate::args::Globals;
use crate::error::{Outcome, Result};

#[derive(clap::Subcommand, Debug)]
pub enum Command {
    /// List the keys in which a store and a peer differ, and write nothing
    #[command(after_help = format!("{}\n\n{}", peer::HELP, diff::HELP))]
    Diff(diff::Args),
    /// Reconcile a store with one or more peers
    #[command(after_help = format!("{}\n\n{}", peer::HELP, sync::HELP))]
    Sync(sync::Args),
    /// Answer the syncs and diffs of peers
    #[command(after_help = serve::HELP)]
    Serve(serve::Args),
    /// List a hub's named clients, and when each last came and synced
    #[command(after_help = clients::HELP)]
    Clients(clients::Args),
    /// Write a new random secret to a file that only you can read
    #[command(after_help = "Examples:\n  rangekv keygen sync.key")]
    Keygen {
        /// The file to make; it must not exist
        #[arg(value_parser = crate::draft::file_path())]
        file: PathBuf,
    },
}

impl Command {
    pub fn logs_json(&self) -> bool {
        matches!(self, Self::Serve(args) if args.logs_json())
    }
}

pub fn run(command: Command, globals: &Globals) -> Result<Outcome> {
    match command {
        Command::Diff(args) => diff::run(&args, globals),
        Command::Sync(args) => sync::run(&args, globals),
        Command::Serve(args) => serve::run(&args, globals),
        Command::Clients(args) => clients::run(&args, globals),
        Command::Keygen { file } => {
            Secret::generate()?.write_new(file)?;
            Ok(Outcome::Done)
        }
    }
}
