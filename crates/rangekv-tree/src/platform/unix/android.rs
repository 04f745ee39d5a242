//! Android has Linux's kernel, but forbids an app hard links, and on older releases ends one that
//! calls `statx`. So it does without both.

use std::fs::File;
use std::io;

pub(crate) use crate::platform::stand_ins::*;

pub(super) const DISCARD: libc::c_int = libc::MADV_DONTNEED;

pub(super) fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data()
}

pub(super) fn sync_all(file: &File) -> io::Result<()> {
    file.sync_all()
}
