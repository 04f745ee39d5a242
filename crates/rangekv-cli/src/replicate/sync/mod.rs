//! `rangekv sync`. Every peer gets its turn whatever became of the others, and the metrics file is
//! written however the run ends.

mod follow;
mod followed;
mod metrics;
mod repair;
mod saved;

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use rangekv::{Cancel, Direction, Late, Rejected, Report, StorageError, SyncError, SyncOptions};

use self::follow::Follow;
use self::repair::Repair;
use self::saved::SavedFile;
use super::attention::{Formats, Manner};
use super::diff::{Diff, Listing};
use super::job::{self, Job};
use super::summary::{self, Attempt};
use crate::args::Globals;
use crate::clock::warn_of_clock;
use crate::error::{Error, Outcome, Result, require_writable};
use crate::{draft, escape, output, secret, signals};

pub const HELP: &str = "\
Exit codes: 0 both sides have committed everything, 1 records were held back or a repair lost a
range, 2 a peer failed or would have deleted too much.
An interrupted sync keeps what it has received, and the next one goes on from there; an --atomic
one starts again.
With --follow it runs until SIGINT or SIGTERM and exits 0, or 2 if a peer has refused it.

Examples:
  rangekv sync a.rkv tcp://db1:7400 --follow --secret-file sync.key
  rangekv sync a.rkv tcp://hub:7400 --granted --secret-file ada.key
  rangekv sync a.rkv b.rkv --prefix user/ada/ --prefix team/red/
  rangekv sync a.rkv b.rkv --max-delete-total 1000
  rangekv sync a.rkv b.rkv --repair
  rangekv sync a.rkv tcp://hub:7400 --rejected revert --save-replaced lost.jsonl --secret-file ada.key
  rangekv sync new.rkv ssh://db1/var/lib/app/a.rkv --pull
  rangekv sync copy.rkv ssh://db1/var/lib/app/a.rkv --mirror --no-create
  rangekv sync a.rkv tcp://db1:7400 tcp://db2:7400 --no-create --secret-file sync.key --metrics-file sync.prom
  rangekv sync a.rkv 'exec:docker exec -i app rangekv serve /data/a.rkv --stdio' --dry-run";

#[derive(clap::Args, Debug)]
pub struct Args {
    /// The store's file; if it is missing, it is made with the peer's scheme, except by --push, --dry-run or --no-create
    #[arg(value_parser = draft::file_path())]
    store: PathBuf,
    /// What to reconcile it with, one after another
    #[arg(required = true, value_name = "PEER")]
    peers: Vec<OsString>,
    #[command(flatten)]
    job: Job,
    /// Stay connected, pass commits on as they happen, and reconnect for ever
    #[arg(long, conflicts_with = "dry_run")]
    follow: bool,
    /// Only receive records
    #[arg(long, conflicts_with = "push")]
    pull: bool,
    /// Only send records
    #[arg(long)]
    push: bool,
    /// With --push: forget each record once the one peer has confirmed that it is on its disk
    #[arg(long, requires = "push")]
    evict: bool,
    /// Make the store equal to its one peer: local edits lose, and keys that the peer lacks go
    #[arg(long, conflicts_with_all = ["push", "late"])]
    mirror: bool,
    /// Fail and delete nothing if a tree of STORE would lose over N live keys; with --follow, in an hour [default: no limit, but for --mirror half, or 100 if that is more]
    #[arg(long, value_name = "N")]
    max_delete: Option<u64>,
    /// The same for all trees together; either flag replaces both defaults of --mirror
    #[arg(long, value_name = "N")]
    max_delete_total: Option<u64>,
    /// First check the whole store, and fetch what is damaged from the peers; also check and heal an archive
    #[arg(long, conflicts_with_all = ["follow", "dry_run"])]
    repair: bool,
    /// Fail if STORE is missing, in place of making it
    #[arg(long)]
    no_create: bool,
    /// Add to this file each record of STORE that is overwritten or deleted, for `import --restore`
    #[arg(long, value_name = "FILE", value_parser = draft::file_path())]
    save_replaced: Option<PathBuf>,
    /// Write nothing; list the keys that would move, and exit as diff does
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Settle records that are older than the other side's purge, in place of holding them back
    #[arg(long, value_enum)]
    late: Option<LateChoice>,
    /// Have each side commit all that it receives from the other at once, or none of it
    #[arg(long, conflicts_with = "late")]
    atomic: bool,
    /// What becomes of records that the peer's check refuses
    #[arg(long, value_enum, default_value = "hold")]
    rejected: RejectedChoice,
    /// Write the outcome to this file in Prometheus' text format, on failure too
    #[arg(long, value_name = "FILE", value_parser = draft::file_path())]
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

#[derive(clap::ValueEnum, Clone, Copy, Debug, PartialEq)]
enum RejectedChoice {
    /// Keep and report them, and do not send them again
    Hold,
    /// Keep them, and send them again
    Retry,
    /// Put the peer's records in their place; with --atomic, undo every write that the peer lacks
    Revert,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    super::peer::check_key_is_used(&args.job.peer_key, &args.peers)?;
    if args.mirror && args.peers.len() > 1 {
        return Err(Error::new("--mirror takes one peer, as a store cannot be equal to several"));
    }
    if args.evict && args.peers.len() > 1 {
        return Err(Error::new(
            "--evict takes one peer, as the first would leave nothing for the rest",
        )
        .hint("push to the others first, without --evict"));
    }
    if args.follow && args.mirror {
        return Err(Error::new("--mirror cannot follow, as a wiped source would empty it at once")
            .hint("follow with --pull, and run --mirror from a timer"));
    }
    if args.push && args.rejected == RejectedChoice::Revert {
        return Err(Error::new(
            "--rejected revert needs the peer's records, and --push fetches none",
        )
        .hint("revert in a sync without --push"));
    }
    let cancel = signals::watch()?;
    let mut outcomes = if args.dry_run {
        args.diff_each(globals, &cancel)
    } else {
        args.check_metrics_file(globals)?;
        if args.follow { args.follow(globals, &cancel)? } else { args.sync_each(globals, &cancel) }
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
            _ if self.mirror => Direction::Mirror,
            (true, _) => Direction::Pull,
            (_, true) => Direction::Push,
            _ => Direction::Both,
        }
    }

    fn manner(&self) -> Manner {
        let rejected = match self.rejected {
            RejectedChoice::Hold => Rejected::Hold,
            RejectedChoice::Retry => Rejected::Retry,
            RejectedChoice::Revert => Rejected::Revert,
        };
        Manner { is_atomic: self.atomic, rejected, only_pushes: self.push, evicts: self.evict }
    }

    fn diff_each(&self, globals: &Globals, cancel: &Cancel) -> Vec<Result<Outcome>> {
        let diff = Diff {
            store: &self.store,
            job: &self.job,
            direction: self.direction(),
            options: &self.own_options(),
            listing: if self.job.json { Listing::None } else { Listing::Text },
            globals,
        };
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

    fn follow(&self, globals: &Globals, cancel: &Cancel) -> Result<Vec<Result<Outcome>>> {
        if let (true, Ok(store)) = (!self.push || self.evict, globals.open(&self.store)) {
            require_writable(&store)?;
        }
        let follow = Follow {
            store: &self.store,
            job: &self.job,
            options: self.options(&self.own_options(), globals, cancel)?,
            manner: self.manner(),
            may_create: !self.push && !self.no_create,
            label_secret: self.label_secret_file.as_deref().map(secret::read).transpose()?,
            opening: globals.options()?,
            metrics_file: self.metrics_file.as_deref(),
            globals,
            cancel,
        };
        follow.run(&self.peers, !self.pull)
    }

    /// The outcome of each peer, and then any failure to write the results.
    fn sync_each(&self, globals: &Globals, cancel: &Cancel) -> Vec<Result<Outcome>> {
        let repair =
            self.repair.then(|| Repair::run(&self.store, &self.peers, &self.job, globals, cancel));
        let mut printed = repair.iter().try_for_each(|repair| repair.tell(self.job.json, globals));
        let own = self.own_options();
        let count = |peer: &OsString| {
            let (started, mut attempt) = (Instant::now(), Attempt::new(job::peer_name(peer)));
            if let Err(error) = self.count_deletes(peer, &own, globals, cancel) {
                attempt.outcome = Err(error.at(&attempt.peer));
            }
            Attempt { elapsed: started.elapsed(), ..attempt }
        };
        let mut attempts: Vec<_> = self.peers.iter().map(count).collect();
        for (peer, attempt) in self.peers.iter().zip(&mut attempts) {
            if attempt.outcome.is_ok() {
                let started = Instant::now();
                attempt.outcome = self.sync(peer, &own, globals, cancel, attempt);
                attempt.elapsed += started.elapsed();
            }
            printed = printed.and(attempt.tell(self.job.json, self.manner(), globals));
        }
        if let Some(repair) = &repair {
            attempts
                .iter_mut()
                .flat_map(|it| &mut it.outcome)
                .take(1)
                .for_each(|it| repair.add_bytes(it));
        }
        let recorded = self.metrics_file.as_ref().map_or(Ok(()), |path| {
            let text = metrics::text(
                &self.store,
                &self.job.scope_name(globals),
                &attempts,
                repair.as_ref(),
            );
            // The sync may have made the store there, under another spelling of the path.
            self.check_metrics_file(globals)?;
            draft::write_atomically(path, text.as_bytes())
        });
        if self.job.json {
            let mut object = summary::json(&attempts);
            repair.iter().for_each(|repair| repair.add_to(&mut object));
            printed = output::print(escape::json(object.to_string().as_bytes()));
        }
        // A reader that has gone away has no say in the exit code.
        let unwritten = [recorded, printed].into_iter().filter_map(Result::err);
        let unwritten = unwritten.filter(|error| !error.is_closed_pipe()).map(Err);
        attempts
            .into_iter()
            .map(Attempt::verdict)
            .chain(repair.map(Repair::verdict))
            .chain(unwritten)
            .collect()
    }

    /// Under a limit, finds what one of several peers would delete before any is synced. Otherwise
    /// the first one's deletes would be done by the time that the next one's proved too many.
    fn count_deletes(
        &self,
        peer: &OsStr,
        own: &SyncOptions,
        globals: &Globals,
        cancel: &Cancel,
    ) -> Result<()> {
        let has_limit = self.max_delete.or(self.max_delete_total).is_some();
        let may_delete = !self.push || matches!(self.late, Some(LateChoice::Drop));
        if self.peers.len() < 2 || !has_limit || !may_delete || !self.store.exists() {
            return Ok(());
        }
        let store = globals.open_read_only(&self.store)?;
        let options = job::with_bar(self.job.options(own, globals, cancel)?);
        match store.diff_with(self.job.open_peer(peer, false, globals)?.as_peer(), &options) {
            // The sync has the last word on both. A push needs no right to read.
            Ok(_)
            | Err(rangekv::Error::TooManyDeletes { .. })
            | Err(rangekv::Error::Sync(SyncError::Denied { .. })) => Ok(()),
            Err(error) => Err(job::advise(error)),
        }
    }

    /// Those that a dry run takes too. All peers that get them share the limit on deletes.
    fn own_options(&self) -> SyncOptions {
        let late = match self.late {
            None => Late::Hold,
            Some(LateChoice::Keep) => Late::Keep,
            Some(LateChoice::Drop) => Late::Drop,
        };
        let mut options = SyncOptions::new().direction(self.direction()).late(late);
        options = self.max_delete.into_iter().fold(options, SyncOptions::max_delete);
        options = self.max_delete_total.into_iter().fold(options, SyncOptions::max_delete_total);
        if self.peers.len() > 1 { options.share_delete_limit() } else { options }
    }

    fn options(
        &self,
        own: &SyncOptions,
        globals: &Globals,
        cancel: &Cancel,
    ) -> Result<SyncOptions> {
        let mut options = self.job.options(own, globals, cancel)?.evict(self.evict);
        options = options.heal(self.repair).atomic(self.atomic).rejected(self.manner().rejected);
        if let Some(path) = &self.save_replaced {
            self.check_output(path, "--save-replaced", globals)?;
            let file = Arc::new(SavedFile::open(path)?);
            options = options.on_replace(move |records| file.append(records));
        }
        Ok(options)
    }

    fn sync(
        &self,
        peer: &OsStr,
        own: &SyncOptions,
        globals: &Globals,
        cancel: &Cancel,
        attempt: &mut Attempt,
    ) -> Result<Report> {
        let may_create = !self.push && !self.no_create;
        let existing = match globals.options()?.create(false).open(&self.store) {
            Err(rangekv::Error::Storage(
                StorageError::Missing { .. } | StorageError::NotAStore { empty: true, .. },
            )) if may_create => None,
            opened => Some(opened?),
        };
        existing.iter().filter(|_| !self.push || self.evict).try_for_each(require_writable)?;
        let (options, was_missing) =
            (job::with_bar(self.options(own, globals, cancel)?), existing.is_none());
        let with_peer = || {
            let peer = self.job.open_peer(peer, !self.pull && !self.mirror, globals)?;
            attempt.formats = Formats::of(existing.as_ref(), &peer);
            let synced = match existing {
                Some(store) => {
                    store.reconcile_with(peer.as_peer(), &options).map(|report| (store, report))
                }
                None => {
                    let label_secret =
                        self.label_secret_file.as_deref().map(secret::read).transpose()?;
                    globals.options()?.replicate(
                        &self.store,
                        peer.as_peer(),
                        label_secret.as_deref(),
                        &options,
                    )
                }
            };
            synced.inspect_err(|error| attempt.note(error)).map_err(job::advise)
        };
        let synced = with_peer().map_err(|error| error.at(job::peer_name(peer)));
        drop(options);
        if was_missing && globals.open_read_only(&self.store).is_ok() {
            self.job.tell_of_new_store(&self.store, globals);
        }
        let (store, report) = synced?;
        warn_of_clock(&store);
        for name in self.job.unknown_trees(&store)? {
            output::warn(format_args!(
                "the store has no tree {}, even after the sync",
                escape::quoted(name)
            ));
        }
        Ok(report)
    }

    fn check_metrics_file(&self, globals: &Globals) -> Result<()> {
        let Some(path) = &self.metrics_file else {
            return Ok(());
        };
        if self.save_replaced.as_ref().is_some_and(|saved| draft::same_file(saved, path)) {
            return Err(Error::new("--metrics-file and --save-replaced name the same file"));
        }
        self.check_output(path, "--metrics-file", globals)
    }

    /// A file that the sync writes must be no store, and nothing that it reads.
    fn check_output(&self, path: &Path, flag: &str, globals: &Globals) -> Result<()> {
        globals.refuse_a_store(path, flag)?;
        let inputs = [
            ("the store", Some(&self.store)),
            ("the secret file", self.job.secret_file.as_ref()),
            ("the peer's key file", self.job.peer_key.file()),
            ("the label secret file", self.label_secret_file.as_ref()),
        ];
        match inputs
            .iter()
            .find(|(_, input)| input.is_some_and(|input| draft::same_file(input, path)))
        {
            Some((what, _)) => Err(draft::refusal(path, what, flag)),
            None => Ok(()),
        }
    }
}
