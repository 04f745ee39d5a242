//! Opening, reading, syncing and naming files. Every opening lets others read, write, rename and
//! delete the file, as the standard library's do.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::windows::ffi::OsStrExt;
use std::os::windows::fs::{FileExt, OpenOptionsExt};
use std::os::windows::io::{AsRawHandle, FromRawHandle};
use std::path::{Component, Path, Prefix};
use std::sync::OnceLock;
use std::time::Duration;

use windows_sys::Win32::Foundation::{
    ERROR_ACCESS_DENIED, ERROR_INVALID_FUNCTION, ERROR_NOT_SUPPORTED, ERROR_SHARING_VIOLATION,
    GENERIC_WRITE, INVALID_HANDLE_VALUE,
};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_FLAG_BACKUP_SEMANTICS, FILE_SHARE_DELETE, FILE_SHARE_READ,
    FILE_SHARE_WRITE, FILE_STANDARD_INFO, FILE_TYPE_DISK, FileStandardInfo,
    GetFileInformationByHandle, GetFileInformationByHandleEx, GetFileType,
    MOVEFILE_REPLACE_EXISTING, MOVEFILE_WRITE_THROUGH, MoveFileExW, ReOpenFile,
};

use super::{check, code};
use crate::platform::Status;

pub(super) const SHARE_ALL: u32 = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;

/// A virus scanner or an indexer holds a new file for a moment. These are the pauses between tries.
const PAUSES_MS: [u64; 7] = [10, 20, 40, 80, 160, 320, 640];

pub(crate) fn open(path: &Path, writable: bool) -> io::Result<File> {
    // The flag lets a folder be opened, and so be told from a file that we may not read.
    let mut options = File::options();
    options.read(true).write(writable).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
    retry_on(&[ERROR_SHARING_VIOLATION], || options.open(path))
}

pub(crate) fn is_regular(file: &File) -> io::Result<bool> {
    // SAFETY: `file` keeps the handle open.
    Ok(unsafe { GetFileType(file.as_raw_handle()) } == FILE_TYPE_DISK && file.metadata()?.is_file())
}

pub(crate) fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    transfer(buffer.len(), ErrorKind::UnexpectedEof, |done| {
        file.seek_read(&mut buffer[done..], offset + done as u64)
    })
}

pub(crate) fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    transfer(bytes.len(), ErrorKind::WriteZero, |done| {
        file.seek_write(&bytes[done..], offset + done as u64)
    })
}

fn transfer(
    bytes: usize,
    stalled: ErrorKind,
    mut step: impl FnMut(usize) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < bytes {
        match step(done)? {
            0 => return Err(stalled.into()),
            moved => done += moved,
        }
    }
    Ok(())
}

/// Syncs one file through a handle of its own. Windows runs the calls on a handle one at a time, so
/// readers would otherwise wait for each sync.
#[derive(Default)]
pub(crate) struct Syncer(OnceLock<Option<File>>);

impl Syncer {
    pub fn sync(&self, file: &File) -> io::Result<()> {
        // SAFETY: `file` keeps its handle open, and the new one has no other owner.
        let reopen = || unsafe {
            let handle = ReOpenFile(file.as_raw_handle(), GENERIC_WRITE, SHARE_ALL, 0);
            (handle != INVALID_HANDLE_VALUE).then(|| File::from_raw_handle(handle))
        };
        self.0.get_or_init(reopen).as_ref().unwrap_or(file).sync_all()
    }
}

/// Windows does not promise that this does anything, so renames are written through as well.
pub(crate) fn sync_directory(directory: &Path) -> io::Result<()> {
    let opened =
        File::options().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(directory);
    opened.and_then(|directory| directory.sync_all()).or_else(|error| match code(&error) {
        ERROR_INVALID_FUNCTION | ERROR_NOT_SUPPORTED | ERROR_SHARING_VIOLATION => Ok(()),
        _ => Err(error),
    })
}

/// Fails if `to` exists.
pub(crate) fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_ACCESS_DENIED], || move_file(from, to, 0))
}

pub(crate) fn rename_replacing(from: &Path, to: &Path) -> io::Result<()> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_ACCESS_DENIED], || {
        // The standard library can also replace a file that a reader has open.
        move_file(from, to, MOVEFILE_REPLACE_EXISTING).or_else(|error| match code(&error) {
            ERROR_ACCESS_DENIED => fs::rename(from, to),
            _ => Err(error),
        })
    })
}

fn move_file(from: &Path, to: &Path, flags: u32) -> io::Result<()> {
    let (from, to) = (wide(from)?, wide(to)?);
    // SAFETY: both names end with a zero, and outlive the call.
    check(unsafe { MoveFileExW(from.as_ptr(), to.as_ptr(), flags | MOVEFILE_WRITE_THROUGH) })
}

/// `path` as the system takes it, in the form that has no limit of 260 characters.
pub(super) fn wide(path: &Path) -> io::Result<Vec<u16>> {
    let path = std::path::absolute(path)?;
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    Ok(fs::canonicalize(folder)?.join(name).as_os_str().encode_wide().chain([0]).collect())
}

fn retry_on<T>(codes: &[u32], mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for pause in PAUSES_MS.map(Duration::from_millis) {
        match call() {
            Err(error) if codes.contains(&code(&error)) => std::thread::sleep(pause),
            outcome => return outcome,
        }
    }
    call()
}

/// The full name of a folder on a share names its server, even if it is reached by a drive letter.
pub(crate) fn unsafe_file_system(_: &File, directory: &Path) -> Option<&'static str> {
    let directory = fs::canonicalize(directory).ok()?;
    let Component::Prefix(start) = directory.components().next()? else { return None };
    matches!(start.kind(), Prefix::UNC(..) | Prefix::VerbatimUNC(..))
        .then_some("a network share (SMB, NFS or 9p)")
}

/// On FAT, a file's number is its place in its folder, which another can take.
pub(crate) const INODES_LAST: bool = false;

pub(crate) fn status_of(file: &File) -> io::Result<Status> {
    let mut found = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: `file` keeps the handle open, and `found` is valid during the call.
    check(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &raw mut found) })?;
    let index = u64::from(found.nFileIndexHigh) << 32 | u64::from(found.nFileIndexLow);
    let inode = (found.dwVolumeSerialNumber.into(), index);
    let links = if is_deleted(file) { 0 } else { found.nNumberOfLinks.into() };
    Ok(Status { inode, links })
}

/// Some file systems keep the name of a deleted file, and count it, until the file is closed.
fn is_deleted(file: &File) -> bool {
    let mut found = FILE_STANDARD_INFO::default();
    let (place, bytes) = ((&raw mut found).cast(), size_of::<FILE_STANDARD_INFO>() as u32);
    // SAFETY: `file` keeps the handle open, and `place` has room for `bytes`.
    unsafe { GetFileInformationByHandleEx(file.as_raw_handle(), FileStandardInfo, place, bytes) };
    found.DeletePending
}

pub(crate) fn status_at(path: &Path) -> io::Result<Status> {
    status_of(&File::options().access_mode(0).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path)?)
}
