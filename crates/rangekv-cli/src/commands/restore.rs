//! `restore`. It needs no signal handler: each batch is a commit, and a repeat does the rest.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc;

use rangekv::{RestoreKind, RestoreOptions, RestoreReport, Store};
use serde_json::json;

use crate::args::{Globals, PeerKey, ScopeFlags};
use crate::clock::warn_of_clock;
use crate::error::{Error, Result, require_writable};
use crate::output::{self, Stdout, count};
use crate::{escape, progress};

pub const HELP: &str = "\
With --dry-run each line has a kind, a key and, for a named tree, the tree, separated by tabs:
  add      it has no value in STORE, and gets that of FROM
  replace  it has another value in STORE
  rewrite  it has the same value, which --rewrite writes again
  delete   it has no value in FROM
  keep     FROM lacks it, but may never have had it

Examples:
  rangekv restore a.rkv monday.rkv --dry-run
  rangekv restore a.rkv monday.rkv --prefix user/ --missing-only
  rangekv restore a.rkv monday.rkv --tree orders --max-delete 5000";

const QUEUED_LINES: usize = 1024;

#[derive(clap::Args, Debug)]
pub struct Restore {
    /// The store's file
    store: PathBuf,
    /// The store to take the records from, such as a backup; it is only read
    #[arg(value_name = "FROM")]
    backup: PathBuf,
    #[command(flatten)]
    scope: ScopeFlags,
    /// Only this tree; repeat for several; "" is the default tree [default: every tree]
    #[arg(long = "tree", value_name = "NAME")]
    trees: Vec<OsString>,
    /// Only bring back the keys that STORE has deleted or lacks
    #[arg(long)]
    missing_only: bool,
    /// Also write the values that are equal, so that they beat a delete that has not arrived yet
    #[arg(long)]
    rewrite: bool,
    /// Delete every key that FROM lacks, even where it seems to be partial
    #[arg(long, conflicts_with = "missing_only")]
    assume_whole: bool,
    /// The most keys to delete from a tree [default: half, or 100 if that is more]
    #[arg(long, value_name = "N")]
    max_delete: Option<u64>,
    /// The most keys to delete from all trees together [default: likewise]
    #[arg(long, value_name = "N")]
    max_delete_total: Option<u64>,
    /// Write nothing; list the changes
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print the counts as one JSON object, and no keys
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    peer_key: PeerKey,
}

impl Restore {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let open = if self.dry_run { Globals::open_read_only } else { Globals::open };
        let (store, from) = (
            open(globals, &self.store)?,
            globals.open_second(&self.backup, &self.peer_key, false)?,
        );
        if !self.dry_run {
            require_writable(&store)?;
        }
        let options = self.options([&store, &from], globals)?;
        let report = match self.dry_run && !self.json {
            true => list(&store, &from, options, globals)?,
            false => {
                progress::during("restoring", || store.restore(&from, &options)).map_err(advise)?
            }
        };
        if !self.dry_run {
            warn_of_clock(&store);
        }
        self.tell(&report)
    }

    fn options(&self, stores: [&Store; 2], globals: &Globals) -> Result<RestoreOptions> {
        let mut options = (RestoreOptions::new().range(self.scope.bounds(globals)?.range()))
            .missing_only(self.missing_only)
            .rewrite(self.rewrite)
            .assume_whole(self.assume_whole)
            .dry_run(self.dry_run);
        options = self.max_delete.into_iter().fold(options, RestoreOptions::max_delete);
        options = self.max_delete_total.into_iter().fold(options, RestoreOptions::max_delete_total);
        if self.trees.is_empty() {
            return Ok(options);
        }
        let names = self.trees.iter().map(|name| name.as_encoded_bytes());
        let known = [stores[0].tree_names()?, stores[1].tree_names()?].concat();
        match names.clone().find(|name| !known.iter().any(|known| known == name)) {
            Some(name) => {
                Err(Error::new(format!("neither store has a tree named {}", escape::quoted(name)))
                    .hint("`rangekv trees STORE` lists them"))
            }
            None => Ok(options.trees(names)),
        }
    }

    fn tell(&self, report: &RestoreReport) -> Result<()> {
        let RestoreReport { written, deleted, kept, overtaken, postdated, .. } = *report;
        if kept > 0 {
            output::warn(format_args!(
                "{} lacks {} that it may never have had, as it is partial, has evicted or lost records, \
                 or lacks an older record next to them; \
                 they are kept. --dry-run lists them; only if every one of them should go, take a backup and add --assume-whole",
                self.backup.display(),
                count(kept, "key"),
            ));
        }
        if overtaken > 0 {
            output::warn(format_args!(
                "left {} that others wrote meanwhile; a repeat restores those too",
                count(overtaken, "key")
            ));
        }
        if postdated > 0 {
            output::warn(format_args!(
                "the restore has given {} a version in the future, to beat the one that was there; \
                 peers hold such records back until you run `rangekv repair-clock` on this store",
                count(postdated, "key")
            ));
        }
        let (records, keys) = (count(written, "record"), count(deleted, "key"));
        match (self.json, self.dry_run) {
            (true, _) => output::print(
                json!({ "written": written, "deleted": deleted, "kept": kept, "overtaken": overtaken, "postdated": postdated }),
            ),
            (_, true) => {
                output::note(format_args!("would restore {records}, and delete {keys}"));
                Ok(())
            }
            _ => output::print(format_args!("restored {records}, and deleted {keys}")),
        }
    }
}

/// Prints the changes as they are found, so that the listing takes no memory.
fn list(
    store: &Store,
    from: &Store,
    options: RestoreOptions,
    globals: &Globals,
) -> Result<RestoreReport> {
    let (sender, changes) = mpsc::sync_channel(QUEUED_LINES);
    let options = options.on_change(move |change| {
        let _ = sender.send((change.kind, change.key.to_vec(), change.tree.to_vec()));
    });
    std::thread::scope(|scope| {
        let comparing = scope.spawn(move || store.restore(from, &options));
        let mut out = Stdout::new();
        for (kind, key, tree) in changes {
            let tree =
                if tree.is_empty() { String::new() } else { format!("\t{}", escape::line(&tree)) };
            out.line(format_args!("{}\t{}{tree}", name_of(kind), globals.show_key(&key)))?;
        }
        out.finish()?;
        comparing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(advise)
    })
}

fn name_of(kind: RestoreKind) -> &'static str {
    match kind {
        RestoreKind::Add => "add",
        RestoreKind::Replace => "replace",
        RestoreKind::Rewrite => "rewrite",
        RestoreKind::Delete => "delete",
        _ => "keep",
    }
}

fn advise(error: rangekv::Error) -> Error {
    match error {
        rangekv::Error::TooManyDeletes { is_total, .. } => {
            let flag = if is_total { "--max-delete-total" } else { "--max-delete" };
            Error::from(error).hint(format_args!("if it is, allow more with {flag} N"))
        }
        error => error.into(),
    }
}
