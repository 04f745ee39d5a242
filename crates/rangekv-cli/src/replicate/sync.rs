//! `rangekv sync`. Every peer gets its turn whatever became of the others, and the metrics file is
//! written however the run ends.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Instant;

use rangekv::{Cancel, Direction, Late, LinkError, Report, StorageError, SyncError};

use super::diff::Diff;
use super::job::{self, Job};
use super::summary::{self, Attempt};
use super::{metrics, signals};
use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::{draft, escape, output, secret};

pub const HELP: &str = "\
Exit codes: 0 both sides have committed everything, 1 records were held back, 2 a peer failed.
An interrupted sync keeps what it has received, and the next one goes on from there.

Examples:
  rangekv sync a.rkv b.rkv
  rangekv sync new.rkv ssh://db1/var/lib/app/a.rkv --pull
  rangekv sync a.rkv tcp://db1:7400 tcp://db2:7400 --secret-file sync.key --metrics-file sync.prom
  rangekv sync a.rkv 'exec:docker exec -i app rangekv serve /data/a.rkv --stdio' --dry-run";

#[derive(clap::Args, Debug)]
pub struct Args {
    /// The store's file; if it is missing, it is made with the peer's scheme, except by --push or --dry-run
    store: PathBuf,
    /// What to reconcile it with, one after another
    #[arg(required = true, value_name = "PEER")]
    peers: Vec<OsString>,
    #[command(flatten)]
    job: Job,
    /// Only receive records
    #[arg(long, conflicts_with = "push")]
    pull: bool,
    /// Only send records
    #[arg(long)]
    push: bool,
    /// Write nothing; list the keys that would move, and exit as diff does
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Settle records that are older than the other side's purge, in place of holding them back
    #[arg(long, value_enum)]
    late: Option<LateChoice>,
    /// Write the outcome to this file in Prometheus' text format, on failure too
    #[arg(long, value_name = "FILE")]
    metrics_file: Option<PathBuf>,
    /// The peer's label secret, to make a missing STORE whose scheme is keyed
    #[arg(long, value_name = "FILE")]
    label_secret_file: Option<PathBuf>,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug)]
enum LateChoice {
    /// Give them a new version, so that they spread
    Keep,
    /// Remove them from the store that has them
    Drop,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    let cancel = signals::watch()?;
    let mut outcomes = if args.dry_run {
        args.diff_each(globals, &cancel)
    } else {
        args.check_metrics_file(globals)?;
        args.sync_each(globals, &cancel)
    };
    // All errors but the last are printed here, and that one decides the exit code.
    let last_error = outcomes.iter().rposition(Result::is_err).map(|last| outcomes.remove(last));
    outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).for_each(output::report);
    let negative = outcomes.iter().any(|outcome| matches!(outcome, Ok(Outcome::Negative)));
    last_error.unwrap_or(Ok(if negative { Outcome::Negative } else { Outcome::Done }))
}

impl Args {
    fn direction(&self) -> Direction {
        match (self.pull, self.push) {
            (true, _) => Direction::Pull,
            (_, true) => Direction::Push,
            _ => Direction::Both,
        }
    }

    fn diff_each(&self, globals: &Globals, cancel: &Cancel) -> Vec<Result<Outcome>> {
        let diff =
            Diff { store: &self.store, job: &self.job, direction: self.direction(), globals };
        if self.job.json {
            return diff.against_each_as_json(&self.peers, cancel);
        }
        let against = |peer: &OsString| {
            if self.peers.len() > 1 {
                output::note(format_args!("{}:", job::peer_name(peer)));
            }
            diff.against(peer, cancel)
        };
        self.peers.iter().map(against).collect()
    }

    /// The outcome of each peer, and then any failure to write the results.
    fn sync_each(&self, globals: &Globals, cancel: &Cancel) -> Vec<Result<Outcome>> {
        let mut printed = Ok(());
        let mut attempts = Vec::new();
        for peer in &self.peers {
            let started = Instant::now();
            let mut partial = None;
            let outcome = self.sync(peer, globals, cancel, &mut partial);
            let attempt = Attempt {
                peer: job::peer_name(peer),
                outcome,
                partial,
                elapsed: started.elapsed(),
            };
            printed = printed.and(attempt.tell(self.job.json, globals));
            attempts.push(attempt);
        }
        let recorded = self.metrics_file.as_ref().map_or(Ok(()), |path| {
            let text = metrics::text(&self.store, &self.job.scope_name(globals), &attempts);
            // The sync may have made the store there, under another spelling of the path.
            self.check_metrics_file(globals)?;
            draft::write_atomically(path, text.as_bytes())
        });
        if self.job.json {
            printed = output::print(summary::json(&attempts));
        }
        // A reader that has gone away has no say in the exit code.
        let unwritten = [recorded, printed].into_iter().filter_map(Result::err);
        let unwritten = unwritten.filter(|error| !error.is_closed_pipe()).map(Err);
        attempts.into_iter().map(Attempt::verdict).chain(unwritten).collect()
    }

    fn sync(
        &self,
        peer: &OsStr,
        globals: &Globals,
        cancel: &Cancel,
        partial: &mut Option<Report>,
    ) -> Result<Report> {
        let late = match self.late {
            None => Late::Hold,
            Some(LateChoice::Keep) => Late::Keep,
            Some(LateChoice::Drop) => Late::Drop,
        };
        let options = self.job.options(globals, cancel)?.direction(self.direction()).late(late);
        let options = job::with_bar(options);
        let existing = match globals.options().create(false).open(&self.store) {
            Err(rangekv::Error::Storage(StorageError::Missing { .. })) if !self.push => None,
            opened => Some(opened?),
        };
        let with_peer = || {
            let peer = self.job.open_peer(peer, !self.pull, globals)?;
            let synced = match existing {
                Some(store) => {
                    store.reconcile_with(peer.as_peer(), &options).map(|report| (store, report))
                }
                None => {
                    let label_secret =
                        self.label_secret_file.as_deref().map(secret::read).transpose()?;
                    globals.options().replicate(
                        &self.store,
                        peer.as_peer(),
                        label_secret.as_deref(),
                        &options,
                    )
                }
            };
            if let Err(rangekv::Error::Sync(SyncError::Merge { report, .. })) = &synced {
                *partial = Some(Report::clone(report));
            }
            synced.map_err(advise)
        };
        let (store, report) = with_peer().map_err(|error| error.at(job::peer_name(peer)))?;
        drop(options);
        for name in self.job.unknown_trees(&store)? {
            output::warn(format_args!(
                "the store has no tree {}, even after the sync",
                escape::quoted(name)
            ));
        }
        Ok(report)
    }

    /// Writing the metrics replaces a file, which must be no store and nothing that the sync reads.
    fn check_metrics_file(&self, globals: &Globals) -> Result<()> {
        let Some(path) = &self.metrics_file else {
            return Ok(());
        };
        globals.refuse_a_store(path, "--metrics-file")?;
        let inputs = [
            ("the store", Some(&self.store)),
            ("the secret file", self.job.secret_file.as_ref()),
            ("the label secret file", self.label_secret_file.as_ref()),
        ];
        match inputs.iter().find(|(_, input)| input.is_some_and(|input| same_file(input, path))) {
            Some((what, _)) => {
                Err(Error::new(format!("{} is {what}, and was left untouched", path.display()))
                    .hint("give --metrics-file another path"))
            }
            None => Ok(()),
        }
    }
}

/// Follows links, and compares the names of files that are yet to be made.
fn same_file(one: &Path, other: &Path) -> bool {
    let resolve = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    resolve(one).is_some_and(|one| Some(one) == resolve(other))
}

/// Adds the flag that mends an error, which the library cannot know.
fn advise(error: rangekv::Error) -> Error {
    let advice = match &error {
        rangekv::Error::Sync(SyncError::Link(LinkError::LabelSecretNeeded)) => {
            "give it with --label-secret-file FILE"
        }
        rangekv::Error::Sync(SyncError::ReadOnly { side: rangekv::Side::There, .. }) => {
            "add --pull"
        }
        _ => return error.into(),
    };
    Error::from(error).hint(advice)
}
