//! `evict` and `drop-tree`, and the range that they and `del` may take away.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use rangekv::Tree;

use crate::args::{Bounds, Globals, ScopeFlags, TreeName};
use crate::error::{Error, Result};
use crate::{escape, output, progress};

/// A scope that covers every key only on request: an unset variable in a script gives an empty one.
#[derive(clap::Args, Debug)]
pub struct Removal {
    #[command(flatten)]
    scope: ScopeFlags,
    /// Every key of the tree
    #[arg(long, conflicts_with_all = ["prefix", "from", "to"])]
    all: bool,
}

impl Removal {
    /// The tree and the keys. A missing store or tree is an error.
    pub fn open(&self, globals: &Globals, store: &Path, name: &TreeName) -> Result<(Tree, Bounds)> {
        let bounds = self.scope.bounds(globals)?;
        if bounds.is_everything() && !self.all {
            return Err(Error::new("the scope is missing or empty, and would cover every key")
                .hint("give --prefix, --from or --to a key, or say --all"));
        }
        let store = globals.open(store)?;
        name.require(&store)?;
        Ok((store.open_tree(name.bytes())?, bounds))
    }
}

#[derive(clap::Args, Debug)]
pub struct Evict {
    /// The store's file
    store: PathBuf,
    #[command(flatten)]
    removal: Removal,
    #[command(flatten)]
    tree: TreeName,
}

impl Evict {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (tree, bounds) = self.removal.open(globals, &self.store, &self.tree)?;
        let keys = progress::during("evicting", || tree.evict(bounds.range()))?;
        output::print(format_args!("evicted {}", output::count(keys, "record")))
    }
}

#[derive(clap::Args, Debug)]
pub struct DropTree {
    /// The store's file
    store: PathBuf,
    /// The tree's name
    name: OsString,
    /// Drop the local tree of this name
    #[arg(long)]
    local: bool,
}

impl DropTree {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (store, name) = (globals.open(&self.store)?, self.name.as_encoded_bytes());
        let existed = progress::during("dropping", || match self.local {
            true => store.drop_local_tree(name),
            false => store.drop_tree(name),
        })?;
        let (kind, flag) = if self.local { ("local tree", " --local") } else { ("tree", "") };
        let name = escape::quoted(name);
        if !existed {
            return Err(Error::new(format!("{} has no {kind} named {name}", self.store.display()))
                .hint(format_args!("`rangekv trees STORE{flag}` lists them")));
        }
        output::print(format_args!("dropped the {kind} {name}"))
    }
}
