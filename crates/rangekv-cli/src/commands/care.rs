//! Care of a store: `compact`, `upgrade`, `rekey`, `backup` and `salvage`.

use std::path::PathBuf;

use rangekv::{EncryptionKey, StorageError};

use crate::args::Globals;
use crate::damage::describe;
use crate::error::{Error, Result};
use crate::{draft, output, progress};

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
pub struct Rekey {
    /// The store's file
    store: PathBuf,
    /// The new key, such as `rangekv keygen` writes
    #[arg(long, value_name = "FILE")]
    new_encryption_key_file: PathBuf,
}

impl Rekey {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let new = EncryptionKey::read(&self.new_encryption_key_file)?;
        let (store, path) = (globals.open(&self.store)?, self.store.display());
        if !store.is_encrypted() {
            return Err(Error::new(format!("{path} is not encrypted, so it has no key to change"))
                .hint(crate::error::ENCRYPT));
        }
        match progress::during("changing the key", || store.rekey(&new)).map_err(advise_on_rekey)? {
            true => output::print(format_args!(
                "changed the key of {path}; its backups and other copies keep the old key"
            )),
            false => output::print(format_args!("{path} already has that key")),
        }
    }
}

fn advise_on_rekey(error: rangekv::Error) -> Error {
    let advice = match error {
        rangekv::Error::Storage(StorageError::WrongKey { .. }) => {
            "another process has just changed it"
        }
        rangekv::Error::Storage(StorageError::Io { .. }) => {
            "keep both keys, and run this again with the one that opens the store"
        }
        _ => return error.into(),
    };
    Error::from(error).hint(advice)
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
        let options = globals.options()?;
        let lost = progress::during("salvaging", || options.salvage(&self.store, &self.dest))?;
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
