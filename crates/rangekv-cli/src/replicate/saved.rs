//! The file of `--save-replaced`. Each record is on disk there before the commit that replaces it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rangekv::{Options, Replaced, StorageError, Store};

use super::journal::{Journal, Kind, Wait};
use crate::args::{Globals, time};
use crate::error::Result;
use crate::json::{Line, Origin};

/// A line starts alike whether the tree's name is text or base64.
const SAVED: Kind =
    Kind { flag: "--save-replaced", holds: "saved records", line_start: b"{\"tree" };

pub struct SavedFile {
    journal: Journal,
    /// The store that is synced, which says which trees hold documents. It may be yet to be made.
    store: (PathBuf, Options),
    opened: OnceLock<Store>,
}

impl SavedFile {
    /// Makes the file, or checks one that earlier syncs have written.
    pub fn open(path: &Path, store: &Path, globals: &Globals) -> Result<Self> {
        let store = (store.into(), globals.options()?.create(false).read_only(true));
        Ok(Self { journal: Journal::open(path, &SAVED)?, store, opened: OnceLock::new() })
    }

    pub fn append(&self, records: &[Replaced]) -> io::Result<()> {
        let of_documents = self.trees_of_documents(records).map_err(io::Error::other)?;
        self.journal.append(Wait::ForDisk, &|out| {
            let (mut line, at) = (String::new(), &time::show(time::now()));
            records.iter().try_for_each(|Replaced { tree, key, version, value, .. }| {
                let (origin, is_document) =
                    (Origin::Replaced { tree, at }, of_documents.contains(&**tree));
                Line { origin, key, value: Some(value), version: Some(*version), is_document }
                    .write(&mut line);
                out.write_all(line.as_bytes())
            })
        })
    }

    fn trees_of_documents<'a>(
        &self,
        records: &'a [Replaced],
    ) -> rangekv::Result<BTreeSet<&'a [u8]>> {
        let objects = records.iter().filter(|record| record.value.starts_with(b"{"));
        let (trees, mut found) =
            (BTreeSet::from_iter(objects.map(|it| &*it.tree)), BTreeSet::new());
        if trees.is_empty() {
            return Ok(found);
        }
        let (path, options) = &self.store;
        let store = match self.opened.get() {
            Some(store) => store,
            None => match options.open(path) {
                Err(rangekv::Error::Storage(StorageError::Missing { .. })) => return Ok(found),
                opened => opened.map(|store| self.opened.get_or_init(|| store))?,
            },
        };
        let snapshot = store.snapshot()?;
        for tree in trees {
            found.extend(snapshot.open_tree(tree)?.holds_documents().then_some(tree));
        }
        Ok(found)
    }
}
