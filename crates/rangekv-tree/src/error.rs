//! The one error type. Each message names the file, the cause and, where there is one, the remedy.

use std::io;
use std::path::PathBuf;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation on a database failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields mean")]
pub enum Error {
    /// The operating system refused an operation.
    #[error("cannot {action} {}: {source}", path.display())]
    #[non_exhaustive]
    Io { path: PathBuf, action: &'static str, source: io::Error },

    /// There is no file to open. If the path is a symbolic link, `link_to` is where it points.
    #[error("there is no store at {}{}; check the path", path.display(), dangling(link_to))]
    #[non_exhaustive]
    Missing { path: PathBuf, link_to: Option<PathBuf> },

    /// The file to create is already there, or a symbolic link to the missing `link_to` is.
    #[error("{} already exists{}; choose another path or remove it first", path.display(), dangling(link_to))]
    #[non_exhaustive]
    Exists { path: PathBuf, link_to: Option<PathBuf> },

    /// The file is something else, or `empty`. An empty one can be made a store.
    #[error(
        "{} is {}not a rangekv store, and was left untouched",
        path.display(),
        if *empty { "an empty file, " } else { "" }
    )]
    #[non_exhaustive]
    NotAStore { path: PathBuf, empty: bool },

    /// A later release wrote the file.
    #[error("{} has format {found}, newer than this release reads; upgrade rangekv", path.display())]
    #[non_exhaustive]
    NewerFormat { path: PathBuf, found: u32 },

    /// A later release has turned on features that this one lacks. If it is `readable` without
    /// them, only writing is refused.
    #[error(
        "{} uses features of a later release (bits {bits:#x}), so this one {}; upgrade rangekv",
        path.display(),
        if *readable { "can read it but not write to it" } else { "cannot read it" }
    )]
    #[non_exhaustive]
    UnknownFeatures { path: PathBuf, bits: u32, readable: bool },

    /// A new file was asked for in a format that this release does not have.
    #[error("cannot create {} in format {format}; choose 1, 2 or 3", path.display())]
    #[non_exhaustive]
    NoSuchFormat { path: PathBuf, format: u32 },

    /// The change needs `format`, and a handle of a release that lacks it is using the file.
    #[error("{} {}", path.display(), refusal(*format))]
    #[non_exhaustive]
    UpgradeRefused { path: PathBuf, format: u32 },

    /// The file is encrypted, and no key was given.
    #[error("{} is encrypted, and no key was given", path.display())]
    #[non_exhaustive]
    KeyNeeded { path: PathBuf },

    /// The file is encrypted with another key. Its header is intact, so this is no damage.
    #[error("the key is wrong for {}, which is encrypted with another", path.display())]
    #[non_exhaustive]
    WrongKey { path: PathBuf },

    /// A key was given for a plain file. Whoever gives one counts on it, so the file is not opened.
    #[error("{} is not encrypted, but a key was given for it", path.display())]
    #[non_exhaustive]
    NotEncrypted { path: PathBuf },

    /// A new file was asked for with a key, and in a format that has no encryption.
    #[error("cannot create {} in format {format} with a key, as encryption needs format 3", path.display())]
    #[non_exhaustive]
    TooOldToEncrypt { path: PathBuf, format: u32 },

    /// The caller has no monoid for the descriptor in the file's header.
    #[error("{} uses a fingerprint scheme that this program does not know", path.display())]
    #[non_exhaustive]
    UnknownMonoid { path: PathBuf },

    /// The file does not hold what was written to it.
    #[error("{} is damaged: {detail}; salvage copies what is intact to a new store", path.display())]
    #[non_exhaustive]
    Corrupt { path: PathBuf, detail: String },

    /// An argument is past its limit. Nothing was changed.
    #[error("the {what} has {bytes} bytes, and the limit is {limit}")]
    #[non_exhaustive]
    TooLarge { what: &'static str, bytes: usize, limit: usize },

    /// The database was opened for reading, or the system refused with `cause` to open its file
    /// for writing.
    #[error("{} is open for reading only{}", path.display(), unwritable(*cause))]
    #[non_exhaustive]
    ReadOnly { path: PathBuf, cause: Option<io::ErrorKind> },

    /// A sync failed, so this handle no longer knows what is on the disk.
    #[error("an earlier sync of {} failed; check the disk and open the store again", path.display())]
    #[non_exhaustive]
    Poisoned { path: PathBuf },

    /// The handle, or something made from it, came to this process through a `fork`.
    #[error("{} was opened before this process was forked; open the store anew in this process", path.display())]
    #[non_exhaustive]
    Inherited { path: PathBuf },

    /// The path no longer leads to the file that the handle has open.
    #[error("{} was moved, deleted or replaced while it was open; open the store anew", path.display())]
    #[non_exhaustive]
    Moved { path: PathBuf },

    /// An earlier call on this transaction failed half way, so it can only be dropped.
    #[error("this transaction on {} failed earlier; drop it and start another", path.display())]
    #[non_exhaustive]
    Aborted { path: PathBuf },

    /// Another user of the file did not make way in time.
    #[error("{} is busy: {detail}", path.display())]
    #[non_exhaustive]
    Busy { path: PathBuf, detail: String },
}

impl Error {
    /// Whether a write failed because the disk, a quota or a limit on the file's size left no room.
    pub fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { source, .. }
            if matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }

    /// A copy of an [`Error::Io`], for each of several callers that one failure concerns.
    #[doc(hidden)]
    pub fn copy_io(&self) -> Option<Self> {
        let Self::Io { path, action, source } = self else { return None };
        let source = match source.raw_os_error() {
            Some(code) => io::Error::from_raw_os_error(code),
            None => io::Error::new(source.kind(), source.to_string()),
        };
        Some(Self::Io { path: path.clone(), action, source })
    }
}

fn dangling(link_to: &Option<PathBuf>) -> String {
    let say = |to| format!(": it is a symbolic link to {to:?}, which does not exist");
    link_to.as_ref().map(say).unwrap_or_default()
}

fn refusal(format: u32) -> &'static str {
    if format == 2 {
        return "must become format 2 for its first local tree, index, eviction or dropped tree, \
                which rangekv 0.1 cannot write; a program with 0.1 has it open for writing, so \
                close or upgrade that one, and try again";
    }
    "cannot become format 3 while a program with rangekv 0.1 or 0.2 has it open for writing, or \
     is reading it; close or upgrade that one, and try again"
}

fn unwritable(cause: Option<io::ErrorKind>) -> &'static str {
    match cause {
        None => "",
        Some(io::ErrorKind::ReadOnlyFilesystem) => ", as its file system is mounted read-only",
        Some(_) => ", as this user has no permission to write to it",
    }
}

/// Refuses a `what` of more than `limit` bytes.
#[inline]
pub(crate) fn check_size(what: &'static str, bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit {
        return Err(Error::TooLarge { what, bytes, limit });
    }
    Ok(())
}

/// Separates damage, which the caller has a way to handle, from errors that it must pass on.
pub(crate) fn catch_damage<T>(result: Result<T>) -> Result<Result<T, String>> {
    match result {
        Ok(value) => Ok(Ok(value)),
        Err(Error::Corrupt { detail, .. }) => Ok(Err(detail)),
        Err(error) => Err(error),
    }
}
