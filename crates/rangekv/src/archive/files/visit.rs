//! The calls that one job makes on an archive's files: counted, paced, and with errors that name the file.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{ArchiveFiles, FileCall, FileInfo};
use crate::archive::format::{MISSING, Seal};
use crate::error::{ArchiveError, DamagedFile, Error, Result};
use crate::report::Progress;

/// Clones share their counts.
#[derive(Clone)]
pub(in crate::archive) struct Visit {
    files: Arc<dyn ArchiveFiles>,
    pub seal: Seal,
    pub call: FileCall,
    /// In bytes a second.
    pub bandwidth_limit: Option<u64>,
    /// The bytes sent and received, and the calls.
    counts: Arc<[AtomicU64; 3]>,
}

impl Visit {
    pub fn new(files: Arc<dyn ArchiveFiles>, seal: Seal, call: FileCall) -> Self {
        Self { files, seal, call, bandwidth_limit: None, counts: Arc::default() }
    }

    pub fn address(&self) -> String {
        self.files.address()
    }

    pub fn is_static(&self) -> bool {
        self.files.is_static()
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_static() { Err(ArchiveError::Static.into()) } else { Ok(()) }
    }

    /// Its bytes and calls so far.
    pub fn progress(&self) -> Progress {
        let [bytes_sent, bytes_received, round_trips] =
            self.counts.each_ref().map(|it| it.load(Relaxed));
        Progress { bytes_sent, bytes_received, round_trips, ..Progress::default() }
    }

    pub fn read(&self, name: &str, range: Option<Range<u64>>) -> Result<(u64, Vec<u8>)> {
        let read = || match self.files.read(name, range, &self.call) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        };
        let found =
            self.make(("read", name), read, |it| [0, it.as_ref().map_or(0, |it| it.1.len())])?;
        Ok(found.ok_or_else(|| DamagedFile { name: name.to_owned(), problem: MISSING })?)
    }

    pub fn list(&self, folder: &str, after: &str) -> Result<Vec<FileInfo>> {
        let list = || self.files.list(folder, after, &self.call);
        self.make(("list the", folder), list, |all| [0, all.iter().map(|it| it.name.len()).sum()])
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let write = || match bytes.len() as u64 > FileCall::MAX_FILE_BYTES {
            true => Err(ErrorKind::FileTooLarge.into()),
            false => self.files.write(name, bytes, &self.call),
        };
        self.make(("write", name), write, |()| [bytes.len(), 0])
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.make(("remove", name), || self.files.remove(name, &self.call), |()| [0, 0])
    }

    pub fn create(&self) -> Result<()> {
        self.make(("make", "the folder"), || self.files.create(), |()| [0, 0])
    }

    /// Makes one call, which has sent and received so many `bytes`.
    fn make<T>(
        &self,
        (action, name): (&'static str, &str),
        call: impl FnOnce() -> io::Result<T>,
        bytes: impl FnOnce(&T) -> [usize; 2],
    ) -> Result<T> {
        let (cancel, started) = (&self.call.cancel, Instant::now());
        cancel.check()?;
        let done = call().map_err(|source| -> Error {
            let failed = ArchiveError::Io { action, name: name.to_owned(), source };
            cancel.check().err().unwrap_or(failed.into())
        })?;
        let [sent, received] = bytes(&done).map(|bytes| bytes as u64);
        for (count, more) in self.counts.iter().zip([sent, received, 1]) {
            count.fetch_add(more, Relaxed);
        }
        if let Some(limit) = self.bandwidth_limit {
            let due = Duration::from_secs_f64((sent + received) as f64 / limit as f64);
            cancel.sleep(due.saturating_sub(started.elapsed()))?;
        }
        Ok(done)
    }
}
