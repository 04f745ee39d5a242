//! `get`, `scan` and `trees`. A listing has one record a line, whatever bytes the record holds.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::args::{Globals, ScopeFlags, TreeName};
use crate::error::{Outcome, Result};
use crate::escape;
use crate::output::{self, Stdout};

#[derive(clap::Args, Debug)]
pub struct Get {
    /// The store's file
    store: PathBuf,
    /// The key to look up
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    #[command(flatten)]
    tree: TreeName,
}

impl Get {
    pub fn run(self, globals: &Globals) -> Result<Outcome> {
        let key = globals.key(&self.key)?;
        let snapshot = self.tree.snapshot(&globals.open_read_only(&self.store)?)?;
        let mut out = Stdout::new();
        let Some(value) = snapshot.get(&key)? else {
            if out.is_terminal() {
                output::note(format_args!("no such key: {}", globals.show_key(&key)));
            }
            return Ok(Outcome::Negative);
        };
        if out.is_terminal() {
            out.line(escape::text(value.strip_suffix(b"\n").unwrap_or(&value)))?;
        } else {
            out.bytes(&value)?;
        }
        out.finish()?;
        Ok(Outcome::Done)
    }
}

#[derive(clap::Args, Debug)]
pub struct Scan {
    /// The store's file
    store: PathBuf,
    #[command(flatten)]
    scope: ScopeFlags,
    #[command(flatten)]
    tree: TreeName,
    /// Stop after N records
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Start at the last key
    #[arg(long)]
    reverse: bool,
    /// Leave the values out
    #[arg(long)]
    keys_only: bool,
}

impl Scan {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let bounds = self.scope.bounds(globals)?;
        let snapshot = self.tree.snapshot(&globals.open_read_only(&self.store)?)?;
        let records = snapshot.range(bounds.range());
        if self.keys_only {
            return self.list(records.keys(), |key| globals.show_key(&key));
        }
        self.list(records, |(key, value)| {
            format!("{}\t{}", globals.show_key(&key), escape::line(&value))
        })
    }

    fn list<T>(
        &self,
        mut items: impl DoubleEndedIterator<Item = rangekv::Result<T>>,
        line: impl Fn(T) -> String,
    ) -> Result<()> {
        let ordered =
            std::iter::from_fn(|| if self.reverse { items.next_back() } else { items.next() });
        let mut out = Stdout::new();
        for item in ordered.take(self.limit.unwrap_or(usize::MAX)) {
            out.line(line(item?))?;
        }
        out.finish()
    }
}

#[derive(clap::Args, Debug)]
pub struct Trees {
    /// The store's file
    store: PathBuf,
    /// List the local trees, which never sync, instead
    #[arg(long)]
    local: bool,
}

impl Trees {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let store = globals.open_read_only(&self.store)?;
        let names = if self.local { store.local_tree_names() } else { store.tree_names() }?;
        let mut out = Stdout::new();
        for name in names.iter().filter(|name| self.local || !name.is_empty()) {
            out.line(escape::line(name))?;
        }
        out.finish()
    }
}
