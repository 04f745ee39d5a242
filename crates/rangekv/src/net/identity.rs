//! Which file a server's path named when the server started. An open file stays readable after it
//! is deleted or replaced, so without this a server would go on answering from stale records.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::error::Result;
use crate::error::sync::SyncError;
use crate::store::handle::Store;

pub(super) struct Identity {
    /// Absolute, as the process may change its directory.
    path: PathBuf,
    /// The store keeps the file open, so no other file can get these numbers.
    device_and_inode: (u64, u64),
}

impl Identity {
    /// `None` if the path names no file, as for a temporary store or one on another kind of disk.
    pub fn of(store: &Store) -> Option<Self> {
        let path = std::path::absolute(store.path()).ok()?;
        Some(Self { device_and_inode: device_and_inode(&path).ok()?, path })
    }

    /// Fails if the path now names another file, or none. A path that cannot be examined, as after
    /// the process has given up rights, is not evidence of either.
    pub fn check(&self) -> Result<()> {
        use io::ErrorKind::{NotADirectory, NotFound};
        let replaced = match device_and_inode(&self.path) {
            Ok(found) => found != self.device_and_inode,
            Err(error) => matches!(error.kind(), NotFound | NotADirectory),
        };
        if replaced {
            return Err(SyncError::Replaced { path: self.path.clone() }.into());
        }
        Ok(())
    }
}

fn device_and_inode(path: &Path) -> io::Result<(u64, u64)> {
    fs::metadata(path).map(|metadata| (metadata.dev(), metadata.ino()))
}
