//! `rangekv diff`, which is also the dry run of `sync`. Keys are printed as they are found, so the
//! listing takes no memory however long it is.

use std::cmp::Ordering;
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use rangekv::{
    Cancel, DiffReport, Difference, DifferenceKind, Direction, Store, SyncOptions, Version,
};
use serde_json::{Value, json};

use super::job::{self, Job};
use super::summary;
use crate::args::Globals;
use crate::error::{Outcome, Result};
use crate::json::with_names;
use crate::output::{self, Stdout};
use crate::{escape, signals};

pub const HELP: &str = "\
Each line has a kind, a key and, for a named tree, the tree, separated by tabs:
  only_here     the peer has no record of the key
  only_there    the store has no record of the key
  different     the values differ, or one side has deleted the key
  version_only  only the versions differ

With --values-only a deleted key counts as one with no record, and versions do not count.
With --list each line is a JSON object: tree, key, kind, version_here, version_there and winner.

Exit codes: 0 no differences, 1 differences, 2 an error.

Examples:
  rangekv diff a.rkv b.rkv
  rangekv diff a.rkv b.rkv --list
  rangekv diff crm.rkv billing.rkv --values-only
  rangekv diff a.rkv tcp://db1:7400 --secret-file sync.key --json
  rangekv diff a.rkv b.rkv --prefix user/ada/ --prefix team/red/
  rangekv diff a.rkv ssh://db1/var/lib/app/a.rkv --prefix user/ --metered";

const QUEUED_DIFFERENCES: usize = 1024;
const KINDS: [&str; 4] = ["only_here", "only_there", "different", "version_only"];

/// How many differences there are of each of the [`KINDS`].
type Counts = [u64; KINDS.len()];

#[derive(clap::Args, Debug)]
pub struct Args {
    /// The store's file
    store: PathBuf,
    /// What to compare it with
    peer: OsString,
    #[command(flatten)]
    job: Job,
    /// Print each key as a JSON object, with both versions and the side that would win a sync
    #[arg(long, conflicts_with = "json")]
    list: bool,
    /// List only the keys whose live values differ, whatever their versions
    #[arg(long)]
    values_only: bool,
}

/// How each difference is printed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    None,
    Text,
    Json,
}

pub fn run(args: &Args, globals: &Globals) -> Result<Outcome> {
    super::peer::check_key_is_used(&args.job.peer_key, std::slice::from_ref(&args.peer))?;
    let listing = match (args.job.json, args.list) {
        (true, _) => Listing::None,
        (_, true) => Listing::Json,
        _ => Listing::Text,
    };
    let Args { store, job, .. } = args;
    let options = &SyncOptions::new().values_only(args.values_only);
    let diff = Diff { store, job, direction: Direction::Both, options, listing, globals };
    diff.against(&args.peer, &signals::watch()?)
}

/// Lists the differences that a sync in `direction` could mend.
pub struct Diff<'a> {
    pub store: &'a Path,
    pub job: &'a Job,
    pub direction: Direction,
    /// The command's own, without those of `job`.
    pub options: &'a SyncOptions,
    pub listing: Listing,
    pub globals: &'a Globals,
}

impl Diff<'_> {
    pub fn against(&self, peer: &OsStr, cancel: &Cancel) -> Result<Outcome> {
        let mut counts = Counts::default();
        let compared = self.compare(peer, cancel, &mut counts);
        match compared.and_then(|report| self.conclude(counts, &report)) {
            Err(error) if !error.is_closed_pipe() => Err(error),
            _ => Ok(outcome(counts)),
        }
    }

    /// Prints one object in the shape of a sync's. Gives the outcome of each peer, and then any
    /// failure to print.
    pub fn against_each_as_json(
        &self,
        peers: &[OsString],
        cancel: &Cancel,
    ) -> Vec<Result<Outcome>> {
        let (mut outcomes, mut found, mut objects) = (Vec::new(), Vec::new(), Vec::new());
        for peer in peers {
            let mut counts = Counts::default();
            let compared = self.compare(peer, cancel, &mut counts);
            let mut object = match &compared {
                Ok(report) => totals(&[(counts, report.clone())]),
                Err(error) => {
                    json!({ "error": error.to_string(), "refused_deletes": error.refused_deletes() })
                }
            };
            object["peer"] = job::peer_name(peer).into();
            objects.push(object);
            outcomes.push(compared.map(|report| {
                found.push((counts, report));
                outcome(counts)
            }));
        }
        let mut object = totals(&found);
        object["failed"] = (peers.len() - found.len()).into();
        object["peers"] = objects.into();
        outcomes
            .extend(output::print(object).err().filter(|error| !error.is_closed_pipe()).map(Err));
        outcomes
    }

    fn compare(&self, peer: &OsStr, cancel: &Cancel, counts: &mut Counts) -> Result<DiffReport> {
        let store = self.globals.open_read_only(self.store)?;
        let mut unknown_trees = self.job.unknown_trees(&store)?;
        let (found, differences) = mpsc::sync_channel::<Difference>(QUEUED_DIFFERENCES);
        let mut listed = Ok(());
        let walked = std::thread::scope(|scope| {
            scope.spawn(|| {
                let differences = differences.into_iter().inspect(|difference| {
                    unknown_trees.retain(|name| **name != *difference.tree);
                });
                listed = self.list(differences, counts).inspect_err(|_| cancel.cancel())
            });
            self.walk(&store, peer, cancel, found)
        });
        let report = listed.and(walked)?;
        for name in unknown_trees {
            output::warn(format_args!(
                "the store has no tree {}, and the peer showed no record of it",
                escape::quoted(name)
            ));
        }
        Ok(report)
    }

    fn walk(
        &self,
        store: &Store,
        peer: &OsStr,
        cancel: &Cancel,
        found: SyncSender<Difference>,
    ) -> Result<DiffReport> {
        let options = self.job.options(self.options, self.globals, cancel)?;
        let mut options =
            options.on_difference(move |difference| drop(found.send(difference.clone())));
        // A bar would run into a listing on the same terminal.
        if self.job.json || !io::stdout().is_terminal() {
            options = job::with_bar(options);
        }
        (self.job.open_peer(peer, false, self.globals))
            .and_then(|opened| store.diff_with(opened.as_peer(), &options).map_err(job::advise))
            .map_err(|error| error.at(job::peer_name(peer)))
    }

    fn list(
        &self,
        differences: impl Iterator<Item = Difference>,
        counts: &mut Counts,
    ) -> Result<()> {
        let mut out = Stdout::new();
        for difference in differences.filter(|difference| could_move(difference, self.direction)) {
            let kind = match difference.kind {
                DifferenceKind::OnlyHere => 0,
                DifferenceKind::OnlyThere => 1,
                DifferenceKind::VersionOnly => 3,
                _ => 2,
            };
            counts[kind] += 1;
            if self.listing == Listing::Json {
                let object = json!({
                    "kind": KINDS[kind],
                    "version_here": difference.here.map(Version::as_micros),
                    "version_there": difference.there.map(Version::as_micros),
                    "winner": difference.winner.map(summary::side_json),
                });
                let names = [("tree", &difference.tree[..]), ("key", &difference.key[..])];
                out.line(with_names(object, &names))?;
            } else if self.listing == Listing::Text {
                let (key, tree) =
                    (self.globals.show_key(&difference.key), escape::line(&difference.tree));
                let tab = if tree.is_empty() { "" } else { "\t" };
                out.line(format_args!("{}\t{key}{tab}{tree}", KINDS[kind]))?;
            }
        }
        out.finish()
    }

    fn conclude(&self, counts: Counts, report: &DiffReport) -> Result<()> {
        if self.job.json {
            return output::print(totals(&[(counts, report.clone())]));
        }
        if io::stderr().is_terminal() {
            let found = output::count(counts.iter().sum(), "difference");
            let cost = summary::cost(
                report.bytes_sent,
                report.bytes_received,
                report.round_trips,
                report.elapsed,
            );
            output::note(format_args!("{found}; {cost}"));
        }
        Ok(())
    }
}

fn outcome(counts: Counts) -> Outcome {
    if counts == Counts::default() { Outcome::Done } else { Outcome::Negative }
}

fn totals(diffs: &[(Counts, DiffReport)]) -> Value {
    let reports = || diffs.iter().map(|(_, report)| report);
    let mut object = json!({
        "bytes_sent": reports().map(|report| report.bytes_sent).sum::<u64>(),
        "bytes_received": reports().map(|report| report.bytes_received).sum::<u64>(),
        "round_trips": reports().map(|report| report.round_trips).sum::<u64>(),
        "seconds": reports().map(|report| report.elapsed).sum::<Duration>().as_secs_f64(),
    });
    for (index, kind) in KINDS.into_iter().enumerate() {
        object[kind] = diffs.iter().map(|(counts, _)| counts[index]).sum::<u64>().into();
    }
    object
}

/// Whether the key's winner may be on a side that sends. At equal versions either may win.
fn could_move(difference: &Difference, direction: Direction) -> bool {
    !matches!(
        (direction, difference.here.cmp(&difference.there)),
        (Direction::Pull, Ordering::Greater) | (Direction::Push, Ordering::Less)
    )
}
