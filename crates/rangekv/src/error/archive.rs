//! What can go wrong with an archive.

use std::fmt;
use std::io::{self, ErrorKind};

use super::{printable, quoted};

/// An error names so many files.
const NAMED_FILES: usize = 5;

pub(crate) const FOREIGN: &str = "belongs to another archive";

/// Why a call on an [`Archive`](crate::Archive), or a sync with one, failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what each field is")]
pub enum ArchiveError {
    /// Nothing at the address is an archive.
    #[error(
        "there is no archive at {}; check the address and that its disk is mounted, or make one with `rangekv archive init`",
        printable(address)
    )]
    #[non_exhaustive]
    Missing { address: String },
    /// A new archive was to be made where there is one.
    #[error("there is an archive at {} already", printable(address))]
    #[non_exhaustive]
    Exists { address: String },
    /// It is on a static host, and the call has to write.
    #[error(
        "an archive on a static host can only be read; write to the folder or bucket behind it"
    )]
    Static,
    /// The secret is missing or wrong, or the archive has none.
    #[error("the archive {problem}")]
    #[non_exhaustive]
    Secret { problem: &'static str },
    /// A later release has written it.
    #[error("the archive has format {format}, which this release cannot read; upgrade rangekv")]
    #[non_exhaustive]
    Format { format: u8 },
    /// Files are missing, cut or changed. They may also be on their way still.
    #[error("the archive is incomplete: {}; {}", listed(files), advice(files))]
    #[non_exhaustive]
    Damaged { files: Vec<DamagedFile> },
    /// It lacks something that this store has seen in it.
    #[error(
        "the archive has gone back to an older state than this store has seen, or was replaced; \
         if that is intended, sync once with --repair"
    )]
    GoneBack,
    /// It has no state from that time.
    #[error("the archive {problem}")]
    #[non_exhaustive]
    NoState { problem: &'static str },
    /// A restore has named a tree that does not exist.
    #[error("neither the store nor the archive has a tree named {}", quoted(tree))]
    #[non_exhaustive]
    NoTree { tree: Vec<u8> },
    /// A restore has met a tree that it cannot rebuild.
    #[error(
        "tree {} cannot be restored without its merge function {name:?}; name the other trees, or \
         restore it from the program that has the function",
        quoted(tree)
    )]
    #[non_exhaustive]
    Merge { tree: Vec<u8>, name: String },
    /// A restore has met records that this side's clock makes it hold back.
    #[error(
        "{records} of the archive's records are dated over an hour ahead, so it cannot be restored; check this \
         machine's clock, and if that is right, run `rangekv archive drop-future`"
    )]
    #[non_exhaustive]
    Future { records: u64 },
    /// Most of its records would go as being from the future.
    #[error(
        "{records} records, which is most of the archive, are dated in the future; check this machine's clock, \
         and if that is right, repair the writers' clocks and start a new archive"
    )]
    #[non_exhaustive]
    MostlyFuture { records: u64 },
    /// The place of its files has failed.
    #[error("cannot {action} {name} of the archive: {}", printable(source))]
    #[non_exhaustive]
    Io { action: &'static str, name: String, source: io::Error },
}

/// A file of an archive that is not as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedFile {
    /// Its path within the archive.
    pub name: String,
    /// What is wrong, such as "is missing".
    pub problem: &'static str,
}

impl fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.name, self.problem)
    }
}

impl From<DamagedFile> for super::Error {
    fn from(file: DamagedFile) -> Self {
        ArchiveError::Damaged { files: vec![file] }.into()
    }
}

impl ArchiveError {
    pub(super) fn may_pass(&self) -> bool {
        use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionRefused, ConnectionReset};
        use ErrorKind::{HostUnreachable, NetworkDown, NetworkUnreachable, NotConnected};
        match self {
            Self::Damaged { .. } | Self::GoneBack => true,
            Self::Io { source, .. } => matches!(
                source.kind(),
                ErrorKind::TimedOut
                    | ErrorKind::ResourceBusy
                    | ErrorKind::UnexpectedEof
                    | BrokenPipe
                    | ConnectionAborted
                    | ConnectionRefused
                    | ConnectionReset
                    | HostUnreachable
                    | NetworkDown
                    | NetworkUnreachable
                    | NotConnected
            ),
            _ => false,
        }
    }

    pub(super) fn is_final(&self) -> bool {
        match self {
            Self::Io { source, .. } => {
                matches!(source.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput)
            }
            error => matches!(error, Self::Static | Self::Secret { .. } | Self::Format { .. }),
        }
    }
}

fn advice(files: &[DamagedFile]) -> &'static str {
    match files.iter().all(|file| file.problem == FOREIGN) {
        true => {
            "two archives were made in one place, or were copied together; `rangekv archive give-up` keeps \
                 one, and each replica's next sync then sends it the rest"
        }
        false => {
            "if the files are still being copied, try again later, and otherwise sync a replica that has \
                  their records, with --repair"
        }
    }
}

fn listed(files: &[DamagedFile]) -> String {
    let named = files.iter().take(NAMED_FILES).map(ToString::to_string);
    let more =
        (files.len() > NAMED_FILES).then(|| format!("and {} more", files.len() - NAMED_FILES));
    Vec::from_iter(named.chain(more)).join(", ")
}
