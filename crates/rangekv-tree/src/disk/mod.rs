//! The interface to the file system. All of the engine's I/O goes through it, so that a test can
//! lose, tear or fail any call.

mod draft;
mod name;
mod os;

use std::io;
use std::ops::Range;
use std::path::Path;

pub use draft::{Draft, sync_directory};
pub(crate) use name::dangling_link;
pub use name::device_and_inode;
pub use os::OsDisk;
pub(crate) use os::scratch_file;

/// Opens and creates files.
pub trait Disk: Send + Sync + 'static {
    /// Opens an existing file.
    fn open(&self, path: &Path, writable: bool) -> io::Result<Box<dyn DiskFile>>;

    /// Makes an empty file that gets the name `path` when it is [published](DiskFile::publish),
    /// and vanishes if it is dropped before.
    fn draft(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
}

/// One opening of a file. Its locks are its own, and end when it is dropped or its process dies.
///
/// A power cut may keep or lose each 512-byte sector written since the last [`sync`](Self::sync),
/// but must leave each one either old or new.
pub trait DiskFile: Send + Sync + 'static {
    /// Fills `buffer`, or fails with [`io::ErrorKind::UnexpectedEof`] past the end of the file.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Whether the file is known to have `bytes` at `offset`, at far less cost than a read.
    /// It may always say no, and may take a file that was cut short for one of zeros.
    #[doc(hidden)]
    fn is_seen_to_have(&self, _bytes: &[u8], _offset: u64) -> bool {
        false
    }

    /// Keeps [`is_seen_to_have`](Self::is_seen_to_have) from ever mapping the file.
    #[doc(hidden)]
    fn forbid_mapping(&self) {}

    /// The kind of file system, if it is one whose users may not see each other's locks and writes.
    #[doc(hidden)]
    fn unsafe_file_system(&self) -> Option<&'static str> {
        None
    }

    /// Writes all of `bytes`, growing the file if need be.
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Makes the file's bytes and size durable.
    fn sync(&self) -> io::Result<()>;

    /// Writes `bytes` within the file and makes them durable, without waiting for its other bytes.
    /// Returns false if it cannot, and has then done nothing.
    #[doc(hidden)]
    fn write_durably(&self, _bytes: &[u8], _offset: u64) -> io::Result<bool> {
        Ok(false)
    }

    /// Starts on what the next [`sync`](Self::sync) must do, and promises nothing.
    #[doc(hidden)]
    fn start_sync(&self) -> io::Result<()> {
        Ok(())
    }

    /// The file's length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Sets the file's length.
    fn truncate(&self, bytes: u64) -> io::Result<()>;

    /// Gives `bytes` blocks on the disk, so that writing them needs no room, and lengthens the file
    /// to cover them. It changes no byte that was written. By default it writes those that lie past
    /// the end.
    fn allocate(&self, bytes: Range<u64>) -> io::Result<()> {
        write_filler(self, bytes)
    }

    /// Whether some of the file may lack blocks on the disk.
    fn has_holes(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Gives a draft its name, or fails with [`io::ErrorKind::AlreadyExists`].
    fn publish(&self) -> io::Result<()>;

    /// Makes the file's name durable.
    fn sync_directory(&self) -> io::Result<()>;

    /// Whether the path that the file was opened with still leads to it. True of a draft.
    fn is_in_place(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// Takes an advisory lock on one byte, unless another opening holds a conflicting one.
    fn try_lock(&self, byte: u64, exclusive: bool) -> io::Result<bool>;

    /// Releases the lock on one byte.
    fn unlock(&self, byte: u64) -> io::Result<()>;

    /// Any one of `bytes` on which another opening holds a lock.
    fn locked_by_others(&self, bytes: Range<u64>) -> io::Result<Option<u64>>;

    /// Whether there is such a byte, which can be far cheaper to tell than which.
    #[doc(hidden)]
    fn any_locked_by_others(&self, bytes: Range<u64>) -> io::Result<bool> {
        Ok(self.locked_by_others(bytes)?.is_some())
    }
}

fn write_filler(file: &(impl DiskFile + ?Sized), bytes: Range<u64>) -> io::Result<()> {
    // Not zeros, which some file systems keep as holes.
    let filler = vec![0xff; 16 * crate::PAGE_BYTES];
    for offset in (bytes.start.max(file.size()?)..bytes.end).step_by(filler.len()) {
        file.write_at(&filler[..filler.len().min((bytes.end - offset) as usize)], offset)?;
    }
    Ok(())
}
