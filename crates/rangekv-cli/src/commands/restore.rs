//! `restore`. It needs no signal handler: each batch is a commit, and a repeat does the rest.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc;

use rangekv::{RestoreKind, RestoreOptions, RestoreReport, StorageError, Store, Version};
use serde_json::json;

use crate::args::time::{self, parse_real_time};
use crate::args::{ArchiveFlags, Globals, PeerKey, ScopeFlags};
use crate::clock::warn_of_clock;
use crate::error::{Error, Result, require_writable};
use crate::output::{self, Stdout, count};
use crate::{escape, progress, secret};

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
  rangekv restore a.rkv monday.rkv --tree orders --max-delete 5000
  rangekv restore a.rkv dir:///mnt/backup/app --at 1d
  rangekv restore new.rkv s3://backups/app --secret-file archive.key

From an archive it also undoes what STORE has not yet pulled, so that the result outlasts the next sync.";

const QUEUED_LINES: usize = 1024;

#[derive(clap::Args, Debug)]
pub struct Restore {
    /// The store's file; if it is missing, an archive fills a new one
    store: PathBuf,
    /// A store such as a backup, or an archive such as dir://PATH; it is only read
    #[arg(value_name = "FROM")]
    backup: PathBuf,
    /// The archive's state as of this time: RFC 3339, Unix microseconds, or an age such as 1d [default: its latest]
    #[arg(long, value_name = "TIME", value_parser = parse_real_time)]
    at: Option<Version>,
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
    #[command(flatten)]
    archive: ArchiveFlags,
    /// The label secret of the archive's stores, to make a missing STORE whose scheme is keyed
    #[arg(long, value_name = "FILE")]
    label_secret_file: Option<PathBuf>,
}

/// Restores with the options that it is given.
type Work<'a> = &'a (dyn Fn(&RestoreOptions) -> rangekv::Result<RestoreReport> + Sync);

impl Restore {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let report = match rangekv_cloud::is_archive(&self.backup) {
            true => self.go_back(globals)?,
            false => self.copy_back(globals)?,
        };
        self.tell(&report)
    }

    fn copy_back(&self, globals: &Globals) -> Result<RestoreReport> {
        let ArchiveFlags { secret_file, ca_file } = &self.archive;
        if self.at.is_some() || secret_file.is_some() || ca_file.is_some() {
            return Err(Error::new(
                "--at, --secret-file and --ca-file are for an archive, and a store has no past",
            )
            .hint("write an archive as dir://PATH"));
        }
        let open = if self.dry_run { Globals::open_read_only } else { Globals::open };
        let (store, from) = (
            open(globals, &self.store)?,
            globals.open_second(&self.backup, &self.peer_key, false)?,
        );
        let known = [store.tree_names()?, from.tree_names()?].concat();
        let mut names = self.trees.iter().map(|name| name.as_encoded_bytes());
        if let Some(name) = names.find(|name| !known.iter().any(|known| known == name)) {
            return Err(Error::new(format!(
                "neither store has a tree named {}",
                escape::quoted(name)
            ))
            .hint("`rangekv trees STORE` lists them"));
        }
        self.restore(&store, &|options| store.restore(&from, options), globals)
    }

    fn go_back(&self, globals: &Globals) -> Result<RestoreReport> {
        if self.peer_key.file().is_some() {
            return Err(Error::new("--peer-encryption-key-file is for a FROM that is a store")
                .hint("--secret-file FILE gives an archive's secret"));
        }
        if self.at.is_some_and(time::is_far_ahead) {
            output::warn("--at is in the future, so it means the archive's latest state");
        }
        let (archive, opening) = (self.archive.open(self.backup.as_os_str())?, globals.options()?);
        let store = match opening.clone().create(false).read_only(self.dry_run).open(&self.store) {
            Err(rangekv::Error::Storage(
                StorageError::Missing { .. } | StorageError::NotAStore { empty: true, .. },
            )) if !self.dry_run => {
                let label_secret =
                    self.label_secret_file.as_deref().map(secret::read).transpose()?;
                let options = self.options(globals)?;
                let fill = || {
                    opening.restore_archive(
                        &self.store,
                        &archive,
                        self.at,
                        label_secret.as_deref(),
                        &options,
                    )
                };
                let filled = progress::during("restoring", fill).map_err(advise);
                if globals.open_read_only(&self.store).is_ok() {
                    output::note(format_args!("made a new store at {}", self.store.display()));
                }
                if filled.is_ok() && self.at.is_some() {
                    output::warn(
                        "a sync of this store takes the archive and every replica back to that time too",
                    );
                }
                return filled.map(|(_, report)| report);
            }
            opened => opened?,
        };
        self.restore(&store, &|options| store.restore_archive(&archive, self.at, options), globals)
    }

    fn restore(&self, store: &Store, work: Work<'_>, globals: &Globals) -> Result<RestoreReport> {
        let options = self.options(globals)?;
        if self.dry_run && !self.json {
            return list(work, options, globals);
        } else if !self.dry_run {
            require_writable(store)?;
        }
        let report = progress::during("restoring", || work(&options)).map_err(advise)?;
        if !self.dry_run {
            warn_of_clock(store);
        }
        Ok(report)
    }

    fn options(&self, globals: &Globals) -> Result<RestoreOptions> {
        let mut options = (RestoreOptions::new().range(self.scope.bounds(globals)?.range()))
            .missing_only(self.missing_only)
            .rewrite(self.rewrite)
            .assume_whole(self.assume_whole)
            .dry_run(self.dry_run);
        options = self.max_delete.into_iter().fold(options, RestoreOptions::max_delete);
        options = self.max_delete_total.into_iter().fold(options, RestoreOptions::max_delete_total);
        let names = self.trees.iter().map(|name| name.as_encoded_bytes());
        Ok(if self.trees.is_empty() { options } else { options.trees(names) })
    }

    fn tell(&self, report: &RestoreReport) -> Result<()> {
        let RestoreReport { written, deleted, kept, overtaken, postdated, .. } = *report;
        if kept > 0 {
            output::warn(format_args!(
                "{} lacks {} that it may never have had, as it is partial, has evicted or lost records, \
                 or lacks an older record next to them; \
                 they are kept. --dry-run lists them; only if every one of them should go, take a backup and add --assume-whole",
                escape::peer_name(self.backup.as_os_str()),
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
        if report.missed_latest {
            output::warn(
                "the archive's latest state is damaged, so keys that only it has may come with a later sync; \
                 restore again once it is healed",
            );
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
fn list(work: Work<'_>, options: RestoreOptions, globals: &Globals) -> Result<RestoreReport> {
    let (sender, changes) = mpsc::sync_channel(QUEUED_LINES);
    let options = options.on_change(move |change| {
        let _ = sender.send((change.kind, change.key.to_vec(), change.tree.to_vec()));
    });
    std::thread::scope(|scope| {
        let comparing = scope.spawn(move || work(&options));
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
        rangekv::Error::Sync(rangekv::SyncError::Link(rangekv::LinkError::LabelSecretNeeded)) => {
            Error::from(error).hint(
                "give it with --label-secret-file FILE, or make STORE with `rangekv init` first",
            )
        }
        error => error.into(),
    }
}
