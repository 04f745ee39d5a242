//! Where an archive's files lie. [`ArchiveFiles`] is all that an archive asks of that place,
//! a `folder` is one such place, and a `visit` makes the calls of one job.

mod folder;
mod visit;

use std::io;
use std::ops::Range;
use std::time::{Duration, SystemTime};

pub(super) use self::folder::Folder;
pub(super) use self::visit::Visit;
use crate::cancel::Cancel;

/// A place that keeps files by name, such as a bucket. The crate `rangekv-cloud` has S3 and static hosts.
///
/// A name is `latest`, or a folder and a file, such as `packs/0a1b-0`. It has only lower-case letters,
/// digits and hyphens beside its slash. No call needs to be conditional, or ordered against another
/// process's calls.
///
/// | an error's kind | means |
/// |---|---|
/// | `NotFound` | There is no such file. |
/// | `TimedOut`, `ResourceBusy`, or one of a connection | A later try may succeed. |
/// | `PermissionDenied`, `InvalidInput` | No further try can, so it stops a follower. |
/// | any other | Someone has to mend it, and a follower waits for that. |
pub trait ArchiveFiles: Send + Sync + 'static {
    /// Names the place in errors, and tells it from others. It must hold no credentials.
    fn address(&self) -> String;

    /// Whether it can only read, as a web server does. No other call is then made.
    fn is_static(&self) -> bool {
        false
    }

    /// Reads a file, or a `range` of it that is not empty. Gives an offset and the bytes from there,
    /// which may be all of the file though less was asked for. If the file ends before the range does,
    /// it gives what there is.
    fn read(
        &self,
        name: &str,
        range: Option<Range<u64>>,
        call: &FileCall,
    ) -> io::Result<(u64, Vec<u8>)>;

    /// The files directly in `folder`, in any order. It may leave out those whose names are not above
    /// `after`. Both that and the results are without the folder. A missing folder has no files.
    fn list(&self, folder: &str, after: &str, call: &FileCall) -> io::Result<Vec<FileInfo>>;

    /// Makes or replaces a file. It must be durable on return.
    fn write(&self, name: &str, bytes: &[u8], call: &FileCall) -> io::Result<()>;

    /// Removes a file. One that is not there is no error.
    fn remove(&self, name: &str, call: &FileCall) -> io::Result<()>;

    /// Prepares the place for a new archive.
    fn create(&self) -> io::Result<()> {
        Ok(())
    }
}

/// What limits one call of [`ArchiveFiles`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FileCall {
    /// How long the host may be silent. It does not limit a transfer that goes on.
    pub timeout: Duration,
    /// Once this is triggered, the call should soon fail, with any error.
    pub cancel: Cancel,
}

impl FileCall {
    /// No file of an archive is larger, so a read may stop after so many bytes.
    pub const MAX_FILE_BYTES: u64 = 16 << 20;

    /// The limits of a call.
    pub fn new(timeout: Duration, cancel: Cancel) -> Self {
        Self { timeout, cancel }
    }
}

/// One file of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Its name, without the folder.
    pub name: String,
    /// Its size.
    pub bytes: u64,
    /// When it came there, if the place can tell.
    pub modified: Option<SystemTime>,
}

impl FileInfo {
    /// An entry of a listing.
    pub fn new(name: impl Into<String>, bytes: u64, modified: Option<SystemTime>) -> Self {
        Self { name: name.into(), bytes, modified }
    }
}
