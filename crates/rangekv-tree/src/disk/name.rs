//! The path of an open file, and whether it still leads there.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::platform::{INODES_LAST, status_at, status_of};

pub(super) struct Name {
    /// Absolute, as the process may change its directory. Links are not resolved.
    pub path: PathBuf,
    /// The directory that holds the file itself.
    pub directory: PathBuf,
    inode: (u64, u64),
}

impl Name {
    pub fn new(file: &File, path: &Path, directory: &Path) -> io::Result<Self> {
        let (path, directory) = (std::path::absolute(path)?, directory.to_owned());
        Ok(Self { path, directory, inode: status_of(file)?.inode })
    }

    pub fn leads_to(&self, file: &File) -> io::Result<bool> {
        match status_at(&self.path) {
            Ok(status) if INODES_LAST && status.inode == self.inode => Ok(true),
            // On FAT, a file's number may have changed since it was opened. Its device's has not.
            Ok(status) => Ok(status.inode == (self.inode.0, status_of(file)?.inode.1)),
            Err(error)
                if error.kind() == ErrorKind::NotFound && directory_of(&self.path).exists() =>
            {
                Ok(false)
            }
            // The directory was renamed, or the process has changed its root or its user. No other
            // store has taken this one's place, so all is well while it has a name somewhere.
            Err(_) => Ok(status_of(file)?.links > 0),
        }
    }
}

/// What tells the file at `path` from every other that exists.
pub fn device_and_inode(path: &Path) -> io::Result<(u64, u64)> {
    status_at(path).map(|status| status.inode)
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Where `path` points, if it is a symbolic link that leads to nothing.
pub(crate) fn dangling_link(path: &Path) -> Option<PathBuf> {
    fs::read_link(path).ok().filter(|_| !path.exists())
}
