//! The calls that only Linux has. Each may be missing from a kernel or a file system, and the
//! caller then does what other systems do.

mod window;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, StatxFlags};
pub(crate) use window::Window;

use crate::platform::Status;

const OPEN_FILES: &str = "/proc/self/fd";

pub(super) const DISCARD: libc::c_int = libc::MADV_DONTNEED;

pub(super) fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data()
}

pub(super) fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all()
}

/// Sends the file's changed pages to the drive. It does not wait for them, and so leaves the
/// errors of their writes for the next sync to report.
#[allow(unsafe_code)]
pub(crate) fn start_sync(file: &File) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the call takes no memory.
    if unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) } == 0 {
        return Ok(());
    }
    let error = io::Error::last_os_error();
    // Anything else is a kernel or a sandbox that declines, and has lost nothing.
    let failed = matches!(error.raw_os_error(), Some(libc::EIO | libc::ENOSPC | libc::EDQUOT));
    if failed { Err(error) } else { Ok(()) }
}

/// Writes with `RWF_DSYNC`, which syncs these bytes alone. Returns false if the kernel declines, or
/// writes only some: the caller then writes them all again.
pub(crate) fn write_durably(file: &File, bytes: &[u8], offset: u64) -> io::Result<bool> {
    use rustix::io::{Errno, ReadWriteFlags, pwritev2};
    match pwritev2(file, &[io::IoSlice::new(bytes)], offset, ReadWriteFlags::DSYNC) {
        Ok(written) => Ok(written == bytes.len()),
        Err(Errno::NOSYS | Errno::OPNOTSUPP | Errno::INVAL | Errno::PERM | Errno::INTR) => {
            Ok(false)
        }
        Err(error) => Err(error.into()),
    }
}

/// A private file that not even a killed process leaves behind, unless it is [named](give_name).
pub(crate) fn nameless_in(directory: &Path) -> Option<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR).ok()?;
    Path::new(OPEN_FILES).exists().then(|| file.into())
}

/// Fails if `path` exists.
pub(crate) fn give_name(file: &File, path: &Path) -> io::Result<()> {
    let open_file = format!("{OPEN_FILES}/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, open_file, CWD, path, AtFlags::SYMLINK_FOLLOW)?;
    // The count of links is the file's own, and not the directory's.
    file.sync_all()
}

/// It does not ask for the file's times. Once they have been read, Linux stamps the next write
/// exactly, and the sync after it may have to write the inode as well.
pub(super) fn statx(from: impl AsFd, path: &Path) -> Option<Status> {
    let wanted = StatxFlags::INO | StatxFlags::NLINK;
    let found = rustix::fs::statx(from, path, AtFlags::EMPTY_PATH, wanted).ok()?;
    let device = rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor);
    Some(Status { inode: (device, found.stx_ino), links: found.stx_nlink.into() })
}

/// Gives `bytes` blocks, and changes none of them. Not every file system can.
pub(crate) fn allocate(file: &File, bytes: std::ops::Range<u64>) -> io::Result<()> {
    let (keep_data, len) = (rustix::fs::FallocateFlags::empty(), bytes.end - bytes.start);
    Ok(rustix::io::retry_on_intr(|| rustix::fs::fallocate(file, keep_data, bytes.start, len))?)
}

pub(crate) fn has_holes(file: &File) -> io::Result<bool> {
    let metadata = file.metadata()?;
    Ok(std::os::unix::fs::MetadataExt::blocks(&metadata) * 512 < metadata.len())
}
