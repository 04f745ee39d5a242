//! The operating system's files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::draft::Draft;
use super::{Disk, DiskFile, ofd};
use crate::mutex::lock;

/// The real file system. New files are readable and writable by their owner only.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsDisk;

struct OsFile {
    file: File,
    /// Absolute, as the process may change its directory. A scratch file has none.
    path: Option<PathBuf>,
    /// Until a draft is published.
    draft: Mutex<Option<Draft>>,
}

impl Disk for OsDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        // Without the flag, opening a named pipe would hang. Regular files ignore it.
        let file =
            File::options().read(true).write(writable).custom_flags(libc::O_NONBLOCK).open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let path = Some(fs::canonicalize(path)?);
        Ok(Box::new(OsFile { file, path, draft: Mutex::default() }))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        // Publishing checks again. This spares a backup from finding out only at its end.
        if fs::symlink_metadata(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let path = std::path::absolute(path)?;
        let (file, draft) = Draft::create_in(directory_of(&path))?;
        Ok(Box::new(OsFile { file, path: Some(path), draft: Mutex::new(Some(draft)) }))
    }
}

/// A file without a name. Nothing can find it after a crash, so it is never synced.
pub(crate) fn scratch_file() -> io::Result<Box<dyn DiskFile>> {
    Ok(Box::new(OsFile { file: tempfile::tempfile()?, path: None, draft: Mutex::default() }))
}

/// Asks for the links alone where it can. Once a file's times have been read, Linux stamps the next
/// write exactly, and the sync after it may have to write the inode as well.
fn has_a_name(file: &File) -> io::Result<bool> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, StatxFlags, statx};
        if let Ok(status) = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK) {
            return Ok(status.stx_nlink > 0);
        }
    }
    Ok(file.metadata()?.nlink() > 0)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.path.is_none() {
            return Ok(());
        }
        self.file.sync_data()?;
        // Writes to a file without a name succeed, and are gone when it is closed.
        if !has_a_name(&self.file)? && lock(&self.draft).is_none() {
            return Err(io::Error::other("it was deleted or replaced while it was open"));
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        // Not from the metadata, for the reason that `has_a_name` gives.
        (&self.file).seek(SeekFrom::End(0))
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.file.set_len(bytes)
    }

    fn publish(&self) -> io::Result<()> {
        match (lock(&self.draft).take(), &self.path) {
            (Some(draft), Some(path)) => draft.publish(&self.file, path),
            _ => Ok(()),
        }
    }

    fn sync_directory(&self) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        match File::open(directory_of(path)).and_then(|directory| directory.sync_all()) {
            // We may not list the directory, or its file system has no such operation.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::PermissionDenied | ErrorKind::InvalidInput
                ) =>
            {
                Ok(())
            }
            // The directory was renamed while the file was open.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn try_lock(&self, byte: u64, exclusive: bool) -> io::Result<bool> {
        ofd::try_lock(&self.file, byte, exclusive)
    }

    fn unlock(&self, byte: u64) -> io::Result<()> {
        ofd::unlock(&self.file, byte)
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>> {
        ofd::locked_by_others(&self.file, bytes)
    }
}
