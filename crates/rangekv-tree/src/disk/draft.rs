//! A new file that gets its name only when it is whole.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use rustix::fs::{AtFlags, CWD};
use tempfile::TempPath;

use crate::fork::PrivateFile;

const OPEN_FILES: &str = "/proc/self/fd";

pub(super) enum Draft {
    /// Not even a killed process leaves this behind.
    Nameless,
    /// For systems that cannot name a file later.
    Hidden(TempPath),
}

impl Draft {
    pub fn create_in(directory: &Path) -> io::Result<(PrivateFile, Self)> {
        let mut draft = Self::Nameless;
        let file = PrivateFile::open(|| draft.open_in(directory))?;
        Ok((file, draft))
    }

    fn open_in(&mut self, directory: &Path) -> io::Result<File> {
        if let Some(file) = nameless_in(directory).filter(|_| Path::new(OPEN_FILES).exists()) {
            return Ok(file);
        }
        // Asked first, so that the error does not name a temporary file.
        fs::metadata(directory)?;
        let mut names = tempfile::Builder::new();
        let (file, name) =
            names.prefix(".rangekv-").suffix(".draft").tempfile_in(directory)?.into_parts();
        *self = Self::Hidden(name);
        Ok(file)
    }

    /// Fails if `path` exists.
    pub fn publish(self, file: &File, path: &Path) -> io::Result<()> {
        match self {
            Self::Hidden(name) => name.persist_noclobber(path).map_err(|failed| failed.error),
            Self::Nameless => {
                let open_file = format!("{OPEN_FILES}/{}", file.as_raw_fd());
                rustix::fs::linkat(CWD, open_file, CWD, path, AtFlags::SYMLINK_FOLLOW)?;
                // The count of links is the file's own, and not the directory's.
                file.sync_all()
            }
        }
    }
}

#[cfg(target_os = "linux")]
fn nameless_in(directory: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags};
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR).ok().map(File::from)
}

#[cfg(not(target_os = "linux"))]
fn nameless_in(_: &Path) -> Option<File> {
    None
}
