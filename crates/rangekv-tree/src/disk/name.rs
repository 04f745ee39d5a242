//! The path of an open file, and whether it still leads there.
//!
//! Nothing here asks for a file's times if it can help it. Once they have been read, Linux stamps
//! the next write exactly, and the sync after it may have to write the inode as well.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub(super) struct Name {
    /// Absolute, as the process may change its directory. Links are not resolved.
    pub path: PathBuf,
    /// The directory that holds the file itself.
    pub directory: PathBuf,
    inode: (u64, u64),
}

struct Status {
    /// The device's number, and the file's on it.
    inode: (u64, u64),
    links: u64,
}

impl Name {
    pub fn new(file: &File, path: &Path, directory: &Path) -> io::Result<Self> {
        let (path, directory) = (std::path::absolute(path)?, directory.to_owned());
        Ok(Self { path, directory, inode: status_of(file)?.inode })
    }

    pub fn leads_to(&self, file: &File) -> io::Result<bool> {
        match status_at(&self.path) {
            Ok(status) => Ok(status.inode == self.inode),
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

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Where `path` points, if it is a symbolic link that leads to nothing.
pub(crate) fn dangling_link(path: &Path) -> Option<PathBuf> {
    fs::read_link(path).ok().filter(|_| !path.exists())
}

fn status_of(file: &File) -> io::Result<Status> {
    #[cfg(target_os = "linux")]
    if let Some(status) = statx(file, Path::new("")) {
        return Ok(status);
    }
    file.metadata().map(Status::from)
}

fn status_at(path: &Path) -> io::Result<Status> {
    #[cfg(target_os = "linux")]
    if let Some(status) = statx(rustix::fs::CWD, path) {
        return Ok(status);
    }
    fs::metadata(path).map(Status::from)
}

#[cfg(target_os = "linux")]
fn statx(from: impl std::os::fd::AsFd, path: &Path) -> Option<Status> {
    use rustix::fs::{AtFlags, StatxFlags, makedev, statx};
    let found = statx(from, path, AtFlags::EMPTY_PATH, StatxFlags::INO | StatxFlags::NLINK).ok()?;
    let device = makedev(found.stx_dev_major, found.stx_dev_minor);
    Some(Status { inode: (device, found.stx_ino), links: found.stx_nlink.into() })
}

impl From<fs::Metadata> for Status {
    fn from(found: fs::Metadata) -> Self {
        Self { inode: (found.dev(), found.ino()), links: found.nlink() }
    }
}
