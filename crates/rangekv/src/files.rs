//! File-system steps for output that must appear whole or not at all.

use std::fs::File;
use std::io;
use std::path::Path;

use crate::error::{Error, Result};

/// A directory in which to build what will be renamed to `dest`. Fails if `dest` exists, so that
/// the work is not done in vain.
pub(crate) fn scratch_beside(dest: &Path) -> Result<tempfile::TempDir> {
    let scratch = match dest.symlink_metadata() {
        Ok(_) => Err(io::Error::new(io::ErrorKind::AlreadyExists, "it already exists")),
        Err(_) => tempfile::TempDir::with_prefix_in(".rangekv-", parent(dest)),
    };
    scratch.map_err(Error::io("create", dest))
}

/// The directory that holds `path`.
pub(crate) fn parent(path: &Path) -> &Path {
    let parent = path.parent().filter(|parent| *parent != Path::new(""));
    parent.unwrap_or(Path::new("."))
}

/// Puts a file, or a directory's list of names, on disk.
pub(crate) fn sync_path(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).map_err(Error::io("sync", path))
}
