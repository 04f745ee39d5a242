//! The store that an import fills. A missing one is built as a draft, so a failure leaves nothing.
//! Making it in place and removing it on failure could destroy what another process wrote to it.

use std::path::Path;

use rangekv::{StorageError, Store};

use crate::args::Globals;
use crate::draft;
use crate::error::Result;
use crate::record::write_record;

/// Runs `load`, which commits at most once, on the store at `path` or on its draft.
pub fn fill<T>(
    path: &Path,
    globals: &Globals,
    load: impl FnOnce(&Store) -> Result<T>,
) -> Result<T> {
    let (draft, is_free) = match globals.options()?.create(false).open(path) {
        Err(rangekv::Error::Storage(StorageError::Missing { link_to: None, .. })) => {
            (draft::of(path)?, true)
        }
        Err(rangekv::Error::Storage(StorageError::NotAStore { empty: true, .. })) => {
            (draft::for_copy_into(path)?, false)
        }
        opened => return load(&opened?),
    };
    let loaded = load(&globals.open_or_create(&draft.path())?)?;
    if !(is_free && draft::publish_if_free(&draft, path)?) {
        // An empty file has the name, or a store that another process has made meanwhile.
        copy_records(&globals.open_read_only(&draft.path())?, &globals.open_or_create(path)?)?;
    }
    Ok(loaded)
}

fn copy_records(source: &Store, destination: &Store) -> Result<()> {
    let snapshot = source.snapshot()?;
    let mut txn = destination.write()?;
    for name in snapshot.tree_names()? {
        let tree = snapshot.open_tree(&name)?;
        if tree.holds_documents() {
            txn.open_documents(&name)?;
        }
        let writer = txn.open_tree(&name)?;
        for record in tree.records(..) {
            let record = record?;
            write_record(writer, &record.key, record.value.as_deref(), Some(record.version))?;
        }
    }
    Ok(txn.commit()?)
}
