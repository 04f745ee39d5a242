//! macOS, where `fsync` leaves the data in the drive's cache and only `F_FULLFSYNC` empties that.

use std::fs::File;
use std::io;

use rustix::fs::{fcntl_fullfsync, fsync};
use rustix::io::{Errno, retry_on_intr};

pub(super) use self::sync_all as sync_data;
pub(crate) use crate::platform::stand_ins::*;

/// `MADV_DONTNEED` frees nothing here.
pub(super) const DISCARD: libc::c_int = libc::MADV_FREE;

pub(super) fn sync_all(file: &File) -> io::Result<()> {
    match retry_on_intr(|| fcntl_fullfsync(file)) {
        // The file system has no such call. Any other failure may have lost data, and stands.
        Err(Errno::NOTSUP | Errno::NOTTY | Errno::INVAL) => Ok(retry_on_intr(|| fsync(file))?),
        result => Ok(result?),
    }
}
