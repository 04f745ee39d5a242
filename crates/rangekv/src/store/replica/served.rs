//! The store that a server's path names. An open file stays readable after it is deleted or
//! replaced, so without this a server would go on answering from stale records.

use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use rangekv_tree::device_and_inode;

use crate::error::{Result, SyncError};
use crate::mutex::lock;
use crate::store::handle::Store;

pub(crate) struct Served {
    /// Absolute, as the process may change its directory.
    path: PathBuf,
    opened: Mutex<Opened>,
}

struct Opened {
    store: Store,
    /// The store keeps the file open, so no other file can get these numbers. `None` if the path
    /// names no file, as for a temporary store or one on another kind of disk.
    device_and_inode: Option<(u64, u64)>,
}

impl Served {
    pub fn new(store: &Store) -> Self {
        let path = std::path::absolute(store.path()).unwrap_or_default();
        let opened =
            Opened { store: store.clone(), device_and_inode: device_and_inode(&path).ok() };
        Self { path, opened: Mutex::new(opened) }
    }

    /// The store as it was last opened.
    pub fn last(&self) -> Store {
        lock(&self.opened).store.clone()
    }

    /// Opens the path anew, with the same options, if it has come to name another file.
    pub fn current(&self) -> Result<Store> {
        use io::ErrorKind::{NotADirectory, NotFound};
        let mut opened = lock(&self.opened);
        let replaced = || SyncError::Replaced { path: self.path.clone() };
        match (opened.device_and_inode, device_and_inode(&self.path)) {
            (Some(known), Ok(found)) if found != known => {
                let options = opened.store.shared.options.clone().create(false).create_new(false);
                let store = options.open(&self.path).map_err(|error| {
                    tracing::warn!(%error, "cannot open the store anew");
                    replaced()
                })?;
                tracing::info!(path = ?self.path, "the store was replaced; serving the new file");
                *opened = Opened { store, device_and_inode: Some(found) };
            }
            (Some(_), Err(error)) if matches!(error.kind(), NotFound | NotADirectory) => {
                return Err(replaced().into());
            }
            // A path that cannot be examined, as after the process has given up rights, is not
            // evidence of a change.
            _ => {}
        }
        Ok(opened.store.clone())
    }
}
