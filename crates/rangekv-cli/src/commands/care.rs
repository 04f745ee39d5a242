//! Care of a store: `purge`, `compact`, `upgrade`, `backup` and `salvage`.

use std::path::PathBuf;

use rangekv::Version;

use super::repair::skipped;
use crate::args::{Globals, TreeName, parse_time, time};
use crate::clock::warn_of_clock;
use crate::damage::describe;
use crate::error::{Error, Result};
use crate::{draft, escape, output, progress};

#[derive(clap::Args, Debug)]
pub struct Purge {
    /// The store's file
    store: PathBuf,
    /// Drop tombstones older than this: RFC 3339, Unix microseconds, or an age such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    before: Version,
    #[command(flatten)]
    tree: TreeName,
    /// Purge every tree, except those with a merge function
    #[arg(long, conflicts_with = "tree")]
    all_trees: bool,
}

impl Purge {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let store = globals.open(&self.store)?;
        self.tree.require(&store)?;
        let tree = store.open_tree(self.tree.bytes())?;
        if let Some(doubt) = time::doubt(self.before) {
            output::warn(format_args!("--before: {doubt}"));
        }
        let before = time::show(self.before);
        let purge = || match self.all_trees {
            true => store.purge_all_trees(self.before).map(|all| (all.dropped, all.skipped_trees)),
            false => tree.purge(self.before).map(|dropped| (dropped, Vec::new())),
        };
        let (dropped, skipped_trees) = match progress::during("purging", purge) {
            Err(rangekv::Error::FutureHorizon { now, .. }) => {
                return Err(Error::new(format!(
                    "--before {before} is in the future: it is now {}",
                    time::show(now)
                ))
                .hint("give a time in the past, or an age such as 30d"));
            }
            purged => purged?,
        };
        warn_of_clock(&store);
        let snapshot = store.snapshot()?;
        let purged = match self.all_trees {
            true => snapshot.tree_names()?,
            false => vec![self.tree.bytes().to_vec()],
        };
        for name in purged.iter().filter(|name| !skipped_trees.contains(name)) {
            if snapshot.open_tree(name)?.horizon().unwrap_or_default() < self.before {
                output::warn(format_args!(
                    "tree {} has evicted records, so it gets no horizon until a pull brings them back",
                    escape::quoted(name)
                ));
            }
        }
        let mut lines =
            vec![format!("purged {} older than {before}", output::count(dropped, "tombstone"))];
        lines.extend(skipped_trees.iter().map(|name| skipped(name)));
        output::print(lines.join("\n"))
    }
}

#[derive(clap::Args, Debug)]
pub struct Compact {
    /// The store's file
    store: PathBuf,
}

impl Compact {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let store = globals.open(&self.store)?;
        let before = output::size(store.file_bytes()?);
        progress::during("compacting", || store.compact())?;
        let after = output::size(store.file_bytes()?);
        output::print(format_args!("compacted {} from {before} to {after}", self.store.display()))
    }
}

#[derive(clap::Args, Debug)]
pub struct Upgrade {
    /// The store's file
    store: PathBuf,
}

impl Upgrade {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (store, path) = (globals.open(&self.store)?, self.store.display());
        let before = store.format()?;
        match progress::during("upgrading", || store.upgrade())? {
            true => output::print(format_args!("upgraded {path} from format {before} to format 3")),
            false => output::print(format_args!("{path} already has format 3")),
        }
    }
}

#[derive(clap::Args, Debug)]
pub struct Copy {
    /// The store's file
    store: PathBuf,
    /// The new store's file, which must not exist
    #[arg(value_parser = draft::file_path())]
    dest: PathBuf,
}

impl Copy {
    pub fn backup(self, globals: &Globals) -> Result<()> {
        let store = globals.open_read_only(&self.store)?;
        Ok(progress::during("copying", || store.backup(&self.dest))?)
    }

    pub fn salvage(self, globals: &Globals) -> Result<()> {
        let lost =
            progress::during("salvaging", || globals.options().salvage(&self.store, &self.dest))?;
        let copy = globals.open_read_only(&self.dest)?.snapshot()?;
        let mut records = 0;
        for name in copy.tree_names()? {
            records += copy.open_tree(name)?.len();
        }
        let second_store = format!("{}.doubtful", self.dest.display());
        let (doubtful, gaps): (Vec<_>, Vec<_>) = (lost.iter())
            .partition(|damage| damage.tree.is_none() && damage.detail.ends_with(&second_store));
        let mut lines: Vec<_> = gaps
            .iter()
            .map(|damage| format!("incomplete: {}", describe(damage, globals)))
            .collect();
        let next = if lost.is_empty() {
            "nothing was lost"
        } else {
            "a sync with a healthy peer restores the rest"
        };
        lines.push(format!(
            "salvaged {} into {}; {next}",
            output::count(records, "record"),
            self.dest.display()
        ));
        lines.extend(doubtful.iter().map(|damage| {
            format!("{}; look them over only if no healthy peer is left", damage.detail)
        }));
        output::print(lines.join("\n"))
    }
}
