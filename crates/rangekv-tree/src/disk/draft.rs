//! Output that gets its name only when it is whole. All crates of the workspace publish files this
//! way.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::platform::{self, PrivateFile};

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

    /// Makes the file, for its owner alone to read and write.
    pub fn create_private(&self) -> io::Result<File> {
        platform::create_private(&self.path())
    }

    /// Gives the draft its name, durably, or fails with [`ErrorKind::AlreadyExists`].
    pub fn publish_new(&self) -> io::Result<()> {
        platform::rename_new(&self.path(), &self.destination)?;
        sync_directory(&self.destination.with_file_name("."))
    }

    /// Gives the draft its name, durably, in place of any file that has it.
    pub fn publish_replacing(&self) -> io::Result<()> {
        platform::rename_replacing(&self.path(), &self.destination)?;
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
            let nameless = path.parent().and_then(platform::nameless_in);
            nameless.map_or_else(|| place.hide(path), Ok)
        })?;
        Ok((file, place))
    }

    fn hide(&mut self, path: &Path) -> io::Result<File> {
        let draft = Draft::of(path)?;
        let file = draft.create_private()?;
        *self = Self::Hidden(draft);
        Ok(file)
    }

    /// Fails if `path` exists.
    pub fn publish(&self, file: &File, path: &Path) -> io::Result<()> {
        match self {
            Self::Hidden(draft) => draft.publish_new(),
            Self::Nameless => platform::give_name(file, path),
        }
    }
}

/// Makes the names in `directory` durable, as far as that can be done.
pub fn sync_directory(directory: &Path) -> io::Result<()> {
    platform::sync_directory(directory).or_else(|error| {
        match error.kind() {
            // We may not list the directory, or its file system has no such operation.
            ErrorKind::PermissionDenied | ErrorKind::InvalidInput => Ok(()),
            // The directory was renamed while the file was open.
            ErrorKind::NotFound => Ok(()),
            _ => Err(error),
        }
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_hidden_file_replaces_nothing_and_leaves_nothing() {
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
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}
