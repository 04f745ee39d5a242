//! The operating system's files.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;

use super::draft::{Unpublished, sync_directory};
use super::name::{Name, directory_of};
use super::{Disk, DiskFile, ofd};
use crate::fork::PrivateFile;
use crate::mutex::lock;

/// The real file system. New files are readable and writable by their owner only.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsDisk;

struct OsFile {
    file: PrivateFile,
    /// A scratch file has none.
    name: Option<Name>,
    /// Until a draft is published.
    draft: Mutex<Option<Unpublished>>,
    #[cfg(target_os = "linux")]
    window: super::window::Window,
}

impl Disk for OsDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        // Without the flag, opening a named pipe would hang. Regular files ignore it.
        let file = PrivateFile::open(|| {
            File::options().read(true).write(writable).custom_flags(libc::O_NONBLOCK).open(path)
        })?;
        if !file.get()?.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let name = Name::new(file.get()?, path, directory_of(&fs::canonicalize(path)?))?;
        Ok(OsFile::boxed(file, Some(name), None))
    }

    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        // Publishing checks again. This spares a backup from finding out only at its end.
        if fs::symlink_metadata(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        let path = std::path::absolute(path)?;
        let (file, draft) = Unpublished::create(&path)?;
        let name = Name::new(file.get()?, &path, directory_of(&path))?;
        Ok(OsFile::boxed(file, Some(name), Some(draft)))
    }
}

/// A file without a name. Nothing can find it after a crash, so it is never synced.
pub(crate) fn scratch_file() -> io::Result<Box<dyn DiskFile>> {
    Ok(OsFile::boxed(PrivateFile::open(tempfile::tempfile)?, None, None))
}

impl OsFile {
    fn boxed(
        file: PrivateFile,
        name: Option<Name>,
        draft: Option<Unpublished>,
    ) -> Box<dyn DiskFile> {
        Box::new(Self {
            file,
            name,
            draft: Mutex::new(draft),
            #[cfg(target_os = "linux")]
            window: Default::default(),
        })
    }
}

impl Drop for OsFile {
    fn drop(&mut self) {
        match self.file.get() {
            // Closing is not enough while a child that is about to `exec` shares the descriptor.
            Ok(file) => drop(ofd::unlock_all(file)),
            // The draft's name is the parent's to remove.
            Err(_) => std::mem::forget(std::mem::take(&mut self.draft)),
        }
    }
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.get()?.read_exact_at(buffer, offset)
    }

    #[cfg(target_os = "linux")]
    fn is_seen_to_have(&self, bytes: &[u8], offset: u64) -> bool {
        self.file.get().is_ok_and(|file| self.window.shows(file, bytes, offset))
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.get()?.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.name.is_some() { self.file.get()?.sync_data() } else { Ok(()) }
    }

    fn size(&self) -> io::Result<u64> {
        // Not from the metadata, for the reason that `name` gives.
        self.file.get()?.seek(SeekFrom::End(0))
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.file.get()?.set_len(bytes)
    }

    fn publish(&self) -> io::Result<()> {
        let file = self.file.get()?;
        match (lock(&self.draft).take(), &self.name) {
            (Some(draft), Some(name)) => draft.publish(file, &name.path),
            _ => Ok(()),
        }
    }

    fn is_in_place(&self) -> io::Result<bool> {
        let file = self.file.get()?;
        let name = self.name.as_ref().filter(|_| lock(&self.draft).is_none());
        name.map_or(Ok(true), |name| name.leads_to(file))
    }

    fn sync_directory(&self) -> io::Result<()> {
        self.name.as_ref().map_or(Ok(()), |name| sync_directory(&name.directory))
    }

    fn try_lock(&self, byte: u64, exclusive: bool) -> io::Result<bool> {
        ofd::try_lock(self.file.get()?, byte, exclusive)
    }

    fn unlock(&self, byte: u64) -> io::Result<()> {
        ofd::unlock(self.file.get()?, byte)
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>> {
        ofd::locked_by_others(self.file.get()?, bytes)
    }
}
