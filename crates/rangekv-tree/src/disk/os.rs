//! The operating system's files.

use std::fs;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;

use super::draft::{Unpublished, sync_directory};
use super::name::{Name, directory_of};
use super::{Disk, DiskFile, write_filler};
use crate::mutex::lock;
use crate::platform::{self, Locks, PrivateFile, Syncer, Window};

/// The real file system. New files are readable and writable by their owner only.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsDisk;

struct OsFile {
    file: PrivateFile,
    locks: Locks,
    syncer: Syncer,
    window: Window,
    /// A scratch file has none.
    name: Option<Name>,
    /// Until a draft is published. Last, so that its file is closed before it is removed.
    draft: Mutex<Option<Unpublished>>,
}

impl Disk for OsDisk {
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>> {
        let file = PrivateFile::open(|| platform::open(path, writable))?;
        if !platform::is_regular(file.get()?)? {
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
/// It lies in `folder` if it can, and else in the system's temporary one.
pub(crate) fn scratch_file(folder: &Path) -> io::Result<Box<dyn DiskFile>> {
    let open = || tempfile::tempfile_in(folder).or_else(|_| tempfile::tempfile());
    Ok(OsFile::boxed(PrivateFile::open(open)?, None, None))
}

impl OsFile {
    fn boxed(
        file: PrivateFile,
        name: Option<Name>,
        draft: Option<Unpublished>,
    ) -> Box<dyn DiskFile> {
        let (locks, syncer, window) = Default::default();
        Box::new(Self { file, locks, syncer, window, name, draft: Mutex::new(draft) })
    }
}

impl Drop for OsFile {
    fn drop(&mut self) {
        match self.file.get() {
            // Closing is not enough while a child that is about to `exec` shares the descriptor.
            Ok(file) => drop(self.locks.unlock_all(file)),
            // The draft's name is the parent's to remove.
            Err(_) => std::mem::forget(std::mem::take(&mut self.draft)),
        }
    }
}

impl DiskFile for OsFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        platform::read_at(self.file.get()?, buffer, offset)
    }

    fn is_seen_to_have(&self, bytes: &[u8], offset: u64) -> bool {
        self.file.get().is_ok_and(|file| self.window.shows(file, bytes, offset))
    }

    fn forbid_mapping(&self) {
        self.window.forbid();
    }

    fn unsafe_file_system(&self) -> Option<&'static str> {
        platform::unsafe_file_system(self.file.get().ok()?, &self.name.as_ref()?.directory)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        platform::write_at(self.file.get()?, bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.name.is_some() { self.syncer.sync(self.file.get()?) } else { Ok(()) }
    }

    fn write_durably(&self, bytes: &[u8], offset: u64) -> io::Result<bool> {
        if self.name.is_some() {
            platform::write_durably(self.file.get()?, bytes, offset)
        } else {
            Ok(false)
        }
    }

    fn start_sync(&self) -> io::Result<()> {
        if self.name.is_some() { platform::start_sync(self.file.get()?) } else { Ok(()) }
    }

    fn size(&self) -> io::Result<u64> {
        // Not from the metadata, as asking Linux for a file's times makes the next sync dearer.
        self.file.get()?.seek(SeekFrom::End(0))
    }

    fn truncate(&self, bytes: u64) -> io::Result<()> {
        self.file.get()?.set_len(bytes)
    }

    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        match platform::allocate(self.file.get()?, bytes.clone()) {
            Err(error) if error.kind() == ErrorKind::Unsupported => write_filler(self, bytes),
            result => result,
        }
    }

    fn has_holes(&self) -> io::Result<bool> {
        platform::has_holes(self.file.get()?)
    }

    fn publish(&self) -> io::Result<()> {
        let file = self.file.get()?;
        let mut draft = lock(&self.draft);
        // One that fails stays until the file is closed: Windows may not remove it sooner.
        if let (Some(draft), Some(name)) = (&*draft, &self.name) {
            draft.publish(file, &name.path)?;
        }
        *draft = None;
        Ok(())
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
        self.locks.try_lock(self.file.get()?, byte, exclusive)
    }

    fn unlock(&self, byte: u64) -> io::Result<()> {
        self.locks.unlock(self.file.get()?, byte)
    }

    fn any_locked_by_others(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.locks.any_locked_by_others(self.file.get()?, bytes)
    }

    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>> {
        self.locks.locked_by_others(self.file.get()?, bytes)
    }
}
