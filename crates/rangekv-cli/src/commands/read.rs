//! `get`, `scan` and `trees`. A listing has one record a line, whatever bytes the record holds.

use std::ffi::OsString;
use std::path::PathBuf;

use rangekv::{Snapshot, Store};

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
        let (store, mut out) = (globals.open_read_only(&self.store)?, Stdout::new());
        // Not through a snapshot, for which a writer's whole log would have to be replayed.
        let Some(value) = store.open_tree(self.tree.bytes())?.get(&key)? else {
            self.tree.require(&store).unwrap_or_else(output::warn);
            if out.is_terminal() {
                output::note(format_args!("no such key: {}", globals.show_key(&key)));
            }
            return Ok(Outcome::Negative);
        };
        let harmless = self.harmless_document(&store, &value)?;
        let value = harmless.as_ref().map_or(&*value, String::as_bytes);
        if out.is_terminal() {
            out.line(escape::text(value.strip_suffix(b"\n").unwrap_or(value)))?;
        } else {
            out.bytes(value)?;
        }
        out.finish()?;
        Ok(Outcome::Done)
    }

    /// What to show in place of `value`, if that is a document which could steer a terminal. Only then
    /// does it take a snapshot to tell.
    fn harmless_document(&self, store: &Store, value: &[u8]) -> Result<Option<String>> {
        let may_steer = value.starts_with(b"{")
            && str::from_utf8(value)
                .is_ok_and(|text| text.contains(|c| c >= '\x7f' && escape::is_control(c)));
        let is_document =
            may_steer && store.snapshot()?.open_tree(self.tree.bytes())?.holds_documents();
        Ok(is_document.then(|| escape::json(value).into_owned()))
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
    /// List every tree, with its name before each key
    #[arg(long, conflicts_with = "tree")]
    all_trees: bool,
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
        let mut names = vec![self.tree.bytes().to_vec()];
        if self.all_trees {
            names = snapshot.tree_names()?;
        } else {
            hint_at_named_trees(&self.tree, &snapshot)?;
        }
        let (mut out, mut left) = (Stdout::new(), self.limit.unwrap_or(usize::MAX));
        for name in self.in_order(names.iter()) {
            let tree = if self.all_trees { escape::line(name) + "\t" } else { String::new() };
            let view = snapshot.open_tree(name)?;
            let (records, are_documents) = (view.range(bounds.range()), view.holds_documents());
            if self.keys_only {
                for key in self.in_order(records.keys()).take(left) {
                    out.line(format_args!("{tree}{}", globals.show_key(&key?)))?;
                    left -= 1;
                }
                continue;
            }
            for record in self.in_order(records).take(left) {
                let (key, value) = record?;
                let value =
                    if are_documents { escape::json(&value) } else { escape::line(&value).into() };
                out.line(format_args!("{tree}{}\t{value}", globals.show_key(&key)))?;
                left -= 1;
            }
        }
        out.finish()
    }

    fn in_order<I: DoubleEndedIterator>(&self, mut items: I) -> impl Iterator<Item = I::Item> {
        std::iter::from_fn(move || if self.reverse { items.next_back() } else { items.next() })
    }
}

/// Keeps a store whose records are all in named trees from passing for an empty one.
pub fn hint_at_named_trees(tree: &TreeName, snapshot: &Snapshot) -> Result<()> {
    if tree.given().is_some() || !snapshot.is_empty() {
        return Ok(());
    }
    let named = snapshot.tree_names()?.iter().filter(|name| !name.is_empty()).count();
    if named > 0 {
        output::note(format_args!(
            "the default tree is empty, but the store has {}; give --all-trees, or --tree NAME",
            output::count(named as u64, "named tree")
        ));
    }
    Ok(())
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
