//! `verify`. Its metrics file is written however the run ends.

use std::path::PathBuf;

use rangekv::StorageError;

use crate::args::Globals;
use crate::damage::{BOOKKEEPING, SALVAGE, describe};
use crate::error::{Outcome, Result};
use crate::metrics::{self, Page};
use crate::{draft, output, progress};

const REPAIR: &str = "`rangekv sync STORE PEER --repair` mends it in place";

#[derive(clap::Args, Debug)]
pub struct Verify {
    /// The store's file
    store: PathBuf,
    /// Write the outcome to this file in Prometheus' text format, on failure too
    #[arg(long, value_name = "FILE", value_parser = draft::file_path())]
    metrics_file: Option<PathBuf>,
}

impl Verify {
    pub fn run(self, globals: &Globals) -> Result<Outcome> {
        self.metrics_file
            .iter()
            .try_for_each(|path| globals.refuse_a_store(path, "--metrics-file"))?;
        let found = self.findings(globals);
        let recorded = self.record(found.as_ref().ok().map(|(findings, _)| findings.len()));
        let ((findings, advice), path) = (found?, self.store.display());
        if findings.is_empty() {
            recorded?;
            output::print(match globals.met_dropped_commits() {
                false => format!("{path} is sound"),
                true => format!("{path} has no damage, but unsynced commits were dropped"),
            })?;
            return Ok(Outcome::Done);
        }
        match output::print(findings.join("\n")) {
            Err(error) if !error.is_closed_pipe() => return Err(error),
            _ => output::note(format_args!("{path} is damaged; {advice}")),
        }
        recorded.map(|()| Outcome::Negative)
    }

    /// A line for each, and what to do about them.
    fn findings(&self, globals: &Globals) -> Result<(Vec<String>, &'static str)> {
        let options = globals.options()?.read_only(true);
        match progress::during("verifying", || options.open(&self.store)?.verify()) {
            Ok(damage) => {
                let advice =
                    if damage.iter().all(|it| it.tree.is_some()) { REPAIR } else { SALVAGE };
                Ok((damage.iter().map(|damage| describe(damage, globals)).collect(), advice))
            }
            // Damage that keeps the store from opening is a finding too.
            Err(rangekv::Error::Storage(StorageError::Corrupt { detail, .. })) => {
                Ok((vec![format!("{BOOKKEEPING}: {detail}")], SALVAGE))
            }
            Err(error) => Err(error.into()),
        }
    }

    fn record(&self, damaged: Option<usize>) -> Result<()> {
        let Some(path) = &self.metrics_file else { return Ok(()) };
        let mut page = Page::new("verify", &self.store, [(String::new(), ())]);
        page.gauge(("success", "Whether the whole file was checked."), |_| {
            Some(u8::from(damaged.is_some()))
        });
        page.gauge(metrics::LAST_RUN, |_| Some(metrics::now()));
        page.gauge(metrics::DAMAGED, |_| damaged);
        draft::write_atomically(path, page.text.as_bytes())
    }
}
