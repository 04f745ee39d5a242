//! `sync --repair`: mending the store before its syncs, and telling what came of that.

use std::ffi::OsString;
use std::path::Path;

use indicatif::HumanCount;
use rangekv::{Cancel, Damage, Repairs, Report, StorageError, Store, SyncOptions};
use serde_json::{Value, json};

use crate::args::Globals;
use crate::error::{Error, Outcome, Result};
use crate::json::with_name;
use crate::replicate::attention::NAMED_KEYS;
use crate::replicate::job::{self, Job};
use crate::replicate::peer::Opened;
use crate::{damage, output, progress};

pub struct Repair {
    /// Empty after a failure.
    pub repairs: Repairs,
    /// How many ranges are damaged still, if that is known.
    pub left: Option<usize>,
    pub failure: Option<Error>,
}

impl Repair {
    pub fn run(
        path: &Path,
        peers: &[OsString],
        job: &Job,
        globals: &Globals,
        cancel: &Cancel,
    ) -> Self {
        let failed = |left, error| Self { repairs: Repairs::default(), left, failure: Some(error) };
        let done = |repairs| Self { repairs, left: Some(0), failure: None };
        let options = match globals.options() {
            Ok(options) => options,
            Err(error) => return failed(None, error),
        };
        let store = match options.create(false).open(path) {
            Ok(store) => store,
            // Each sync makes it, or says that it is missing.
            Err(rangekv::Error::Storage(
                StorageError::Missing { .. } | StorageError::NotAStore { empty: true, .. },
            )) => return done(Repairs::default()),
            Err(error @ rangekv::Error::Storage(StorageError::Corrupt { .. })) => {
                return failed(Some(1), Error::from(error).hint(damage::SALVAGE));
            }
            Err(error) => return failed(None, error.into()),
        };
        match progress::during("verifying", || mend(&store, peers, job, globals, cancel)) {
            Ok(repairs) => done(repairs),
            Err(error) if cancel.is_cancelled() => failed(None, error),
            Err(error) => {
                failed(store.verify().ok().map(|it| it.len()), error.at("the repair failed"))
            }
        }
    }

    /// Names the ranges on standard error, and prints a summary unless JSON is to follow.
    pub fn tell(&self, json: bool, globals: &Globals) -> Result<()> {
        let Repairs { repaired, lost, bytes_sent, bytes_received, .. } = &self.repairs;
        for (what, ranges) in [("repaired", repaired), ("lost", lost)] {
            for range in ranges.iter().take(NAMED_KEYS) {
                output::warn(format_args!("{what} {}", damage::describe(range, globals)));
            }
            if let Some(more @ 1..) = ranges.len().checked_sub(NAMED_KEYS) {
                output::warn(format_args!("and {} more", HumanCount(more as u64)));
            }
        }
        if !lost.is_empty() {
            output::note(
                "hint: a lost range has what the peers had, which may not be all that it held; \
                 sync with every other replica to get the rest",
            );
        }
        if json || repaired.len() + lost.len() == 0 {
            return Ok(());
        }
        output::print(format_args!(
            "repaired {}, and lost {}; {} out, {} in",
            output::count(repaired.len() as u64, "range"),
            HumanCount(lost.len() as u64),
            output::size(*bytes_sent),
            output::size(*bytes_received),
        ))
    }

    pub fn add_bytes(&self, report: &mut Report) {
        report.bytes_sent += self.repairs.bytes_sent;
        report.bytes_received += self.repairs.bytes_received;
    }

    pub fn add_to(&self, object: &mut Value) {
        object["repaired"] = self.repairs.repaired.iter().map(range_json).collect();
        object["lost"] = self.repairs.lost.iter().map(range_json).collect();
        if let Some(error) = &self.failure {
            object["repair_error"] = error.to_string().into();
        }
    }

    pub fn verdict(self) -> Result<Outcome> {
        let outcome = if self.repairs.lost.is_empty() { Outcome::Done } else { Outcome::Negative };
        self.failure.map_or(Ok(outcome), Err)
    }
}

fn mend(
    store: &Store,
    peers: &[OsString],
    job: &Job,
    globals: &Globals,
    cancel: &Cancel,
) -> Result<Repairs> {
    let open = |peer| job.open_peer(peer, false, globals).map_err(|it| it.at(job::peer_name(peer)));
    let opened: Vec<Result<Opened>> = peers.iter().map(|peer| open(peer)).collect();
    // One that cannot be opened counts as one that hangs up: that matters only if it is needed.
    let peers =
        opened.iter().map(|it| it.as_ref().map_or(std::io::empty().into(), Opened::as_peer));
    let repairs = store.repair(peers, &job.options(&SyncOptions::new(), globals, cancel)?);
    repairs.map_err(|error| match opened.into_iter().find_map(Result::err) {
        Some(unopened) if matches!(error, rangekv::Error::Sync(_)) => unopened,
        _ => job::advise(error),
    })
}

fn range_json(range: &Damage) -> Value {
    let names =
        [("tree", range.tree.as_ref()), ("from", Some(&range.from)), ("to", range.to.as_ref())];
    let object = json!({ "local": range.local, "detail": range.detail });
    names
        .into_iter()
        .fold(object, |object, (field, bytes)| with_name(object, field, bytes.map(Vec::as_slice)))
}
