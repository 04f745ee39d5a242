//! `changes`: the change feed as JSON Lines. A cursor is printed only after all that it covers.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use rangekv::{Cancel, Change, ChangeOptions};

use crate::args::{Globals, ScopeFlags, require_tree};
use crate::error::{Error, Outcome, Result};
use crate::json::{self, Line, Origin};
use crate::output::{self, Stdout};
use crate::{platform, signals};

pub const HELP: &str = "\
Each change is a line as `export --all-trees --with-versions` writes it. Then comes {\"cursor\":\"...\"}:
keep that once the lines above it are dealt with, and give it to --since.
If the changes since a cursor cannot be told, it prints {\"reset\":true,\"reason\":\"...\"} and exits 1.
Start again without --since then, and forget the keys that are not listed.

Examples:
  rangekv changes a.rkv | tail -n 1 | jq -r .cursor > cursor
  rangekv changes a.rkv --since \"$(cat cursor)\"
  rangekv changes a.rkv --tree orders --prefix 2025/ --follow";

#[derive(clap::Args, Debug)]
pub struct Changes {
    /// The store's file
    store: PathBuf,
    /// Only what has changed since the run that printed this cursor [default: every record]
    #[arg(long, value_name = "CURSOR")]
    since: Option<String>,
    /// Wait for more, and end each batch with a cursor, until SIGINT or SIGTERM
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    scope: ScopeFlags,
    /// Only this tree; repeat for several; "" is the default tree [default: every tree]
    #[arg(long = "tree", value_name = "NAME")]
    trees: Vec<OsString>,
}

impl Changes {
    pub fn run(self, globals: &Globals) -> Result<Outcome> {
        let mut options = ChangeOptions::new().range(self.scope.bounds(globals)?.range());
        let names = Vec::from_iter(self.trees.iter().map(|name| name.as_encoded_bytes()));
        if !names.is_empty() {
            options = options.trees(&names);
        }
        let cancel = if self.follow { watch_for_the_end()? } else { Cancel::new() };
        let store = globals.open_read_only(&self.store)?;
        names.iter().for_each(|name| require_tree(&store, name).unwrap_or_else(output::warn));
        let (mut out, mut since) = (Stdout::new(), self.since);
        loop {
            let changes = match store.changes_with(since.as_deref(), &options) {
                Err(rangekv::Error::StaleCursor { reason, .. }) => return reset(out, &reason),
                Err(error @ rangekv::Error::ChangeOptions { .. }) if since.is_some() => {
                    return Err(Error::from(error).at("--since"));
                }
                changes => changes?,
            };
            since = Some(changes.cursor().to_owned());
            print_batch(&mut out, changes, &cancel)?;
            if !self.follow || cancel.is_cancelled() {
                return out.finish().map(|()| Outcome::Done);
            }
            options = options.wait(Duration::MAX).cancel(cancel.clone());
        }
    }
}

/// A flag that is set by a signal, or once the reader has gone. An idle feed has no write that would fail.
fn watch_for_the_end() -> Result<Cancel> {
    let cancel = signals::watch()?;
    let flag = cancel.clone();
    std::thread::spawn(move || platform::wait_for_closed_stdout().then(|| flag.cancel()));
    Ok(cancel)
}

/// A batch that is cancelled ends after a whole line, and has no cursor.
fn print_batch(out: &mut Stdout, mut changes: rangekv::Changes, cancel: &Cancel) -> Result<()> {
    let mut line = String::new();
    while !cancel.is_cancelled() {
        let Some(change) = changes.next() else {
            let cursor = json::string(changes.cursor());
            // A slow reader must not keep the snapshot.
            drop(changes);
            out.line(format_args!("{{\"cursor\":{cursor}}}"))?;
            break;
        };
        let Change { tree, key, version, value, is_document, .. } = change?;
        let (origin, value) = (Origin::AllTrees { tree: &tree }, value.as_deref());
        Line { origin, key: &key, value, version: Some(version), is_document }.write(&mut line);
        out.bytes(line.as_bytes())?;
    }
    out.flush()
}

fn reset(mut out: Stdout, reason: &str) -> Result<Outcome> {
    output::warn(format_args!(
        "the changes since the cursor cannot be told: {reason}; start again without --since, and \
         forget the keys that are not listed then"
    ));
    let line = format!("{{\"reset\":true,\"reason\":{}}}", json::string(reason));
    match out.line(line).and_then(|()| out.finish()) {
        Err(error) if !error.is_closed_pipe() => Err(error),
        _ => Ok(Outcome::Negative),
    }
}
