//! How a command ends: the three exit codes, and errors as a cause with advice.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use crate::platform;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The exit code of a command that failed.
pub const EXIT_ERROR: u8 = 2;

/// How to encrypt a plain store.
pub const ENCRYPT: &str =
    "`rangekv init NEW --copy-from STORE --encryption-key-file FILE` makes an encrypted copy";

/// The answer of a command that did its work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Exit 0.
    Done,
    /// Exit 1: no such key, differences, records held back, damage, or a stale cursor or client.
    Negative,
}

impl From<Outcome> for u8 {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Done => 0,
            Outcome::Negative => 1,
        }
    }
}

/// Why a command stopped, in words for its user.
#[derive(Clone, Debug)]
pub struct Error {
    cause: String,
    hint: Option<String>,
    closed_pipe: bool,
    disk_full: bool,
    refused_deletes: u64,
}

impl Error {
    pub fn new(cause: impl Display) -> Self {
        let cause = cause.to_string();
        Self { cause, hint: None, closed_pipe: false, disk_full: false, refused_deletes: 0 }
    }

    pub fn io(action: &str, path: &Path, source: io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let mut error = Self::new(format!("cannot {action} {}: {source}", path.display()));
        error.disk_full = matches!(source.kind(), StorageFull | QuotaExceeded | FileTooLarge);
        match source.kind() {
            io::ErrorKind::NotFound => error.hint("check the path"),
            io::ErrorKind::PermissionDenied => error.denied(path),
            StorageFull => error.hint("make room on the disk and try again"),
            _ => error,
        }
    }

    /// Names the permissions in the way: those of `path`, or of the nearest folder that can be seen.
    pub fn denied(self, path: &Path) -> Self {
        let owner = path.ancestors().chain([Path::new(".")]).find_map(platform::describe_owner);
        match owner {
            Some(owner) => self.hint(format_args!("{owner}: check its owner and permissions")),
            None => self.hint("check its owner and permissions"),
        }
    }

    /// A failed write to standard output.
    pub fn stdout(source: io::Error) -> Self {
        Self {
            closed_pipe: source.kind() == io::ErrorKind::BrokenPipe,
            ..Self::io("write to", Path::new("standard output"), source)
        }
    }

    /// Says what the user can do about it.
    pub fn hint(mut self, advice: impl Display) -> Self {
        self.hint = Some(advice.to_string());
        self
    }

    /// Puts more advice before what there is.
    pub fn hint_first(self, advice: impl Display) -> Self {
        let rest = self.hint.as_ref().map(|hint| format!("; {hint}")).unwrap_or_default();
        self.hint(format_args!("{advice}{rest}"))
    }

    /// Says where it happened, such as a file and line.
    pub fn at(mut self, place: impl Display) -> Self {
        self.cause = format!("{place}: {}", self.cause);
        self
    }

    /// Whether the reader of standard output went away, as `head` does once it has enough.
    pub fn is_closed_pipe(&self) -> bool {
        self.closed_pipe
    }

    /// Whether a write found no room.
    pub fn is_disk_full(&self) -> bool {
        self.disk_full
    }

    /// How many keys a limit on deletes has counted, if this is its refusal.
    pub fn refused_deletes(&self) -> u64 {
        self.refused_deletes
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        self.hint.iter().try_for_each(|hint| write!(f, "; {hint}"))
    }
}

impl From<rangekv::Error> for Error {
    fn from(error: rangekv::Error) -> Self {
        use rangekv::{Error::Storage, StorageError};
        match error {
            Storage(StorageError::Missing { ref path, .. } | StorageError::Io { ref path, .. })
                if path.to_string_lossy().contains("://") =>
            {
                Self::new(format!("there is no store at {}, which looks like an address", crate::escape::peer_name(path.as_os_str())))
                    .hint("a STORE is a file; `rangekv sync --help` shows the kinds of peer and of archive")
            }
            Storage(StorageError::Busy { .. }) => {
                Self::new(error).hint("try again later, or wait longer with --lock-timeout")
            }
            Storage(StorageError::KeyNeeded { .. } | StorageError::WrongKey { .. }) => Self::new(error)
                .hint("give its key with --encryption-key-file FILE, or in RANGEKV_ENCRYPTION_KEY_FILE"),
            Storage(StorageError::NotEncrypted { .. }) => Self::new(error).hint(format_args!(
                "leave out --encryption-key-file and unset RANGEKV_ENCRYPTION_KEY_FILE, or else {ENCRYPT}"
            )),
            Storage(StorageError::TooOldToEncrypt { .. }) => Self::new(error)
                .hint("leave out --format, or else --encryption-key-file and RANGEKV_ENCRYPTION_KEY_FILE"),
            rangekv::Error::Archive(rangekv::ArchiveError::Secret { .. }) => {
                Self::new(error).hint("--secret-file FILE gives an archive's secret")
            }
            Storage(StorageError::Io { path, action, source, .. }) => {
                Self::io(action, &path, source)
            }
            Storage(StorageError::ReadOnly {
                ref path,
                cause: Some(io::ErrorKind::PermissionDenied),
                ..
            }) => Self::new(&error).denied(path),
            _ => Self { refused_deletes: error.refused_deletes().unwrap_or(0), ..Self::new(error) },
        }
    }
}

/// Fails with the cause if a store could be opened only for reading. A sync would not name it.
pub fn require_writable(store: &rangekv::Store) -> Result<()> {
    if store.is_read_only() {
        drop(store.write()?);
    }
    Ok(())
}
