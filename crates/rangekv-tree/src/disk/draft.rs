//! Output that gets its name only when it is whole. All crates of the workspace publish files this
//! way.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD};
use tempfile::{TempDir, TempPath};

use crate::fork::PrivateFile;

const OPEN_FILES: &str = "/proc/self/fd";

/// A place to make a file or folder, hidden beside its destination. Whatever is still there is
/// removed when the draft is dropped. The maker syncs the content before publishing it.
#[derive(Debug)]
pub struct Draft {
    folder: TempDir,
    destination: PathBuf,
}

impl Draft {
    /// A draft of `destination`, which may exist.
    pub fn of(destination: &Path) -> io::Result<Self> {
        let directory = destination.with_file_name(".");
        // Asked first, so that the error does not name the hidden folder.
        fs::metadata(&directory)?;
        let folder = TempDir::with_prefix_in(".rangekv-draft-", directory)?;
        Ok(Self { folder, destination: destination.to_owned() })
    }

    /// Fails if `destination` exists, so that the work is not done in vain.
    pub fn of_new(destination: &Path) -> io::Result<Self> {
        match destination.symlink_metadata() {
            Ok(_) => Err(io::Error::new(ErrorKind::AlreadyExists, "it already exists")),
            Err(_) => Self::of(destination),
        }
    }

    /// The hidden folder.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Where to make the file or folder.
    pub fn path(&self) -> PathBuf {
        self.folder().join(self.destination.file_name().unwrap_or("draft".as_ref()))
    }

    /// Gives the draft its name, durably, or fails with [`ErrorKind::AlreadyExists`].
    pub fn publish_new(&self) -> io::Result<()> {
        if self.path().is_dir() {
            // A folder cannot be linked into place, and its rename replaces only an empty folder.
            return self.publish_replacing();
        }
        let mut path = TempPath::try_from_path(self.path())?;
        path.disable_cleanup(true);
        path.persist_noclobber(&self.destination)?;
        sync_directory(&self.destination.with_file_name("."))
    }

    /// Gives the draft its name, durably, in place of any file that has it.
    pub fn publish_replacing(&self) -> io::Result<()> {
        fs::rename(self.path(), &self.destination)?;
        sync_directory(&self.destination.with_file_name("."))
    }
}

/// Where a new store's file is until it is published.
pub(super) enum Unpublished {
    /// Not even a killed process leaves this behind.
    Nameless,
    /// For systems that cannot name a file later.
    Hidden(Draft),
}

impl Unpublished {
    /// `path` must be absolute.
    pub fn create(path: &Path) -> io::Result<(PrivateFile, Self)> {
        let mut place = Self::Nameless;
        let file = PrivateFile::open(|| {
            let nameless = path.parent().and_then(nameless_in);
            let nameless = nameless.filter(|_| Path::new(OPEN_FILES).exists());
            nameless.map_or_else(|| place.hide(path), Ok)
        })?;
        Ok((file, place))
    }

    fn hide(&mut self, path: &Path) -> io::Result<File> {
        let draft = Draft::of(path)?;
        let mut options = File::options();
        let file =
            options.read(true).write(true).create_new(true).mode(0o600).open(draft.path())?;
        *self = Self::Hidden(draft);
        Ok(file)
    }

    /// Fails if `path` exists.
    pub fn publish(self, file: &File, path: &Path) -> io::Result<()> {
        match self {
            Self::Hidden(draft) => draft.publish_new(),
            Self::Nameless => {
                let open_file = format!("{OPEN_FILES}/{}", file.as_raw_fd());
                rustix::fs::linkat(CWD, open_file, CWD, path, AtFlags::SYMLINK_FOLLOW)?;
                // The count of links is the file's own, and not the directory's.
                file.sync_all()
            }
        }
    }
}

/// Makes the names in `directory` durable, as far as that can be done.
pub(super) fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory).and_then(|directory| directory.sync_all()).or_else(|error| {
        match error.kind() {
            // We may not list the directory, or its file system has no such operation.
            ErrorKind::PermissionDenied | ErrorKind::InvalidInput => Ok(()),
            // The directory was renamed while the file was open.
            ErrorKind::NotFound => Ok(()),
            _ => Err(error),
        }
    })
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

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_hidden_file_is_private_replaces_nothing_and_leaves_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store");
        let publish = |content: &str| {
            let mut place = Unpublished::Nameless;
            let mut file = place.hide(&path).unwrap();
            file.write_all(content.as_bytes()).unwrap();
            place.publish(&file, &path)
        };
        publish("first").unwrap();
        assert_eq!(publish("second").unwrap_err().kind(), ErrorKind::AlreadyExists);
        assert_eq!(fs::read_to_string(&path).unwrap(), "first");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
