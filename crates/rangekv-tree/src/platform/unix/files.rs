//! Opening, reading, syncing and naming files.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use tempfile::TempPath;

use super::system;
use crate::platform::Status;

pub(crate) fn open(path: &Path, writable: bool) -> io::Result<File> {
    // Without the flag, opening a named pipe would hang. Regular files ignore it.
    File::options().read(true).write(writable).custom_flags(libc::O_NONBLOCK).open(path)
}

/// A new file that only its owner may read and write.
pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create_new(true).mode(0o600).open(path)
}

pub(crate) fn is_regular(file: &File) -> io::Result<bool> {
    Ok(file.metadata()?.is_file())
}

#[inline]
pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    file.read_exact_at(buffer, offset)
}

#[inline]
pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    file.write_all_at(bytes, offset)
}

/// Syncs one file.
#[derive(Default)]
pub(crate) struct Syncer(());

impl Syncer {
    pub fn sync(&self, file: &File) -> io::Result<()> {
        system::sync_data(file)
    }
}

pub(crate) fn sync_directory(directory: &Path) -> io::Result<()> {
    system::sync_all(&File::open(directory)?)
}

/// Fails if `to` exists, unless both are folders and `to` is empty.
pub(crate) fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_dir() {
        // A folder cannot be linked into place.
        return fs::rename(from, to);
    }
    // It makes a hard link where there is no `renameat2` or `renameatx_np`.
    let mut from = TempPath::try_from_path(from)?;
    from.disable_cleanup(true);
    Ok(from.persist_noclobber(to)?)
}

pub(crate) fn rename_replacing(from: &Path, to: &Path) -> io::Result<()> {
    fs::rename(from, to)
}

/// No other file gets the number that an open file once had.
pub(crate) const INODES_LAST: bool = true;

pub(crate) fn status_of(file: &File) -> io::Result<Status> {
    #[cfg(target_os = "linux")]
    if let Some(status) = system::statx(file, Path::new("")) {
        return Ok(status);
    }
    file.metadata().map(status)
}

pub(crate) fn status_at(path: &Path) -> io::Result<Status> {
    #[cfg(target_os = "linux")]
    if let Some(status) = system::statx(rustix::fs::CWD, path) {
        return Ok(status);
    }
    fs::metadata(path).map(status)
}

fn status(found: fs::Metadata) -> Status {
    Status { inode: (found.dev(), found.ino()), links: found.nlink() }
}
