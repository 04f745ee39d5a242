//! `put`, `patch` and `del`. Whatever can be refused is refused before a missing store is made.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use rangekv::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, MAX_VALUE_BYTES, Store, Version};

use super::forget::Removal;
use crate::args::{Globals, TreeName, parse_time, time};
use crate::clock::warn_of_clock;
use crate::coverage::Ranges;
use crate::error::{Error, Result};
use crate::record::{Trial, write_record};
use crate::{draft, escape, output, progress};

/// Where and how a command writes.
#[derive(clap::Args, Debug)]
struct Target {
    /// The store's file
    #[arg(value_parser = draft::file_path())]
    store: PathBuf,
    /// Write with this version instead of the clock's: RFC 3339, Unix microseconds, or an age
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Version>,
    #[command(flatten)]
    tree: TreeName,
}

#[derive(clap::Args, Debug)]
pub struct Put {
    #[command(flatten)]
    target: Target,
    /// Up to 1024 bytes
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Up to 256 MiB [default: standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// VALUE is a JSON object, and a tree without records becomes one of documents
    #[arg(long)]
    documents: bool,
}

#[derive(clap::Args, Debug)]
pub struct Patch {
    /// The store's file
    #[arg(value_parser = draft::file_path())]
    store: PathBuf,
    /// Up to 1024 bytes
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// A JSON object of the fields to write; null removes one [default: standard input]
    patch: Option<OsString>,
    #[command(flatten)]
    tree: TreeName,
}

#[derive(clap::Args, Debug)]
pub struct Del {
    #[command(flatten)]
    target: Target,
    /// The one key to delete, in place of a range
    #[arg(
        allow_negative_numbers = true,
        conflicts_with_all = RANGE_FLAGS,
        required_unless_present_any = RANGE_FLAGS
    )]
    key: Option<OsString>,
    #[command(flatten)]
    removal: Removal,
}

const RANGE_FLAGS: [&str; 4] = ["prefix", "from", "to", "all"];

impl Put {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Self { target, key, value, documents } = self;
        let key = checked_key(globals, &key, &target.tree)?;
        let value = given_or_read(value, globals)?;
        let store = match documents {
            true => open_for_document(&target.store, &key, &value, globals)?,
            false => globals.open_or_create(&target.store)?,
        };
        target.write(&store, globals, &key, Some(&value), documents)
    }
}

impl Patch {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let key = checked_key(globals, &self.key, &self.tree)?;
        let patch = given_or_read(self.patch, globals)?;
        let store = open_for_document(&self.store, &key, &patch, globals)?;
        let mut txn = store.write()?;
        txn.open_documents(self.tree.bytes())?.patch_json(&key, &patch)?;
        txn.commit()?;
        warn_of_clock(&store);
        Ok(())
    }
}

impl Del {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Target { store, at, tree } = &self.target;
        if let Some(key) = &self.key {
            let key = checked_key(globals, key, tree)?;
            return self.target.write(&globals.open_or_create(store)?, globals, &key, None, false);
        }
        if at.is_some() {
            return Err(Error::new("--at is the version of one KEY, and cannot go with a range"));
        }
        let (tree, bounds) = self.removal.open(globals, store, tree)?;
        let keys = progress::during("deleting", || tree.remove_range(bounds.range()));
        let keys = keys.map_err(|error| match &error {
            rangekv::Error::Storage(cause) if cause.is_disk_full() => Error::from(error).hint(
                "nothing was deleted; delete a narrower range at a time, and purge in between",
            ),
            _ => error.into(),
        })?;
        output::print(format_args!("deleted {}", output::count(keys, "record")))
    }
}

impl Target {
    fn write(
        &self,
        store: &Store,
        globals: &Globals,
        key: &[u8],
        value: Option<&[u8]>,
        is_document: bool,
    ) -> Result<()> {
        let tree = store.open_tree(self.tree.bytes())?;
        let mut txn = tree.write()?;
        if is_document {
            txn.open_documents(self.tree.bytes())?;
        }
        let horizon = Ranges::of(&store.snapshot()?, self.tree.bytes())?.horizon_at(key);
        let deletes_nothing = value.is_none() && !txn.contains_key(key)?;
        let changed = write_record(&mut txn, key, value, self.at)?;
        txn.commit()?;
        warn_of_clock(store);
        time::warn_of_unit("--at", self.at);
        if deletes_nothing {
            let tree = self.tree.given().map(|name| format!(" in tree {}", escape::quoted(name)));
            let kept = if changed && self.at.is_none_or(|at| Some(at) >= horizon) {
                "; the delete is recorded all the same, for peers that have it"
            } else {
                ""
            };
            let (key, tree) = (globals.show_key(key), tree.unwrap_or_default());
            output::note(format_args!("no such key{tree}: {key}{kept}"));
        }
        if !changed {
            output::warn("nothing changed: the stored record wins over one of this version");
        } else if self.at.is_some_and(time::is_far_ahead) {
            output::warn("--at is in the future, so peers will hold the record back until then");
        } else if value.is_some() && self.at.is_some_and(|at| Some(at) < horizon) {
            output::warn(
                "--at is older than the tree's horizon: the key may have been deleted since, and peers that lack it will hold it back as late",
            );
        }
        Ok(())
    }
}

fn checked_key(globals: &Globals, key: &OsString, tree: &TreeName) -> Result<Vec<u8>> {
    let key = globals.key(key)?;
    for (what, bytes, limit) in
        [("key", key.len(), MAX_KEY_BYTES), ("tree name", tree.bytes().len(), MAX_TREE_NAME_BYTES)]
    {
        if bytes > limit {
            return Err(Error::new(format!(
                "the {what} has {bytes} bytes, and the limit is {limit}"
            )));
        }
    }
    Ok(key)
}

/// Makes a missing store only if `json` can be a document.
fn open_for_document(path: &Path, key: &[u8], json: &[u8], globals: &Globals) -> Result<Store> {
    if !path.metadata().is_ok_and(|file| file.len() > 0) {
        Trial::new(&globals.options()?)?.check(key, json)?;
    }
    globals.open_or_create(path)
}

fn given_or_read(given: Option<OsString>, globals: &Globals) -> Result<Vec<u8>> {
    if let Some(value) = given {
        return Ok(value.into_encoded_bytes());
    }
    globals.refuse_the_key(None)?;
    if io::stdin().is_terminal() {
        output::note("reading the value from standard input; end it with Ctrl-D");
    }
    let mut value = Vec::new();
    (io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value))
        .map_err(|source| Error::io("read", "standard input".as_ref(), source))?;
    if value.len() > MAX_VALUE_BYTES {
        let limit = output::size(MAX_VALUE_BYTES as u64);
        return Err(Error::new(format!(
            "the value is larger than the limit of {limit} ({MAX_VALUE_BYTES} bytes)"
        ))
        .hint("split it over several keys"));
    }
    Ok(value)
}
