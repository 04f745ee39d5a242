//! Syncing through files, with no program at the other end.
//!
//! An archive's content is the merge of its `packs` of records, and its manifests say which those are in each
//! of its `states`. No file changes but one hint, and merging has no order, so writers need no lock. `files`
//! is where they lie, and `format` has their bytes. As a `peer` it takes part in syncs, which `claims` prove.
//! `care` checks and prunes it. It reaches a store only through `store::replica`.

mod care;
mod claims;
mod files;
mod format;
mod packs;
mod peer;
mod states;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use self::care::{ArchiveCheck, PruneReport};
pub use self::files::{ArchiveFiles, FileCall, FileInfo};
use self::files::{Folder, Visit};
use self::format::{Id, Manifest, Seal};
pub(crate) use self::peer::{Errand, Past};
use self::states::{History, Lineages, View};
use crate::cancel::Cancel;
use crate::error::{ArchiveError, DamagedFile, Error, Result};
use crate::record::Version;
use crate::secret::Secret;
use crate::sync::DEFAULT_TIMEOUT;

/// A peer that is only files: in a folder, or with the crate `rangekv-cloud` in a bucket or on a web server.
/// Any number of stores may sync with it at once, and it keeps its past states until they are pruned.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let directory = tempfile::tempdir()?;
/// # let folder = directory.path().join("archive");
/// use rangekv::{Archive, Store};
///
/// let archive = Archive::folder(folder);
/// archive.init()?;
/// let (laptop, desktop) = (Store::temporary()?, Store::temporary()?);
/// laptop.insert("apple", "red")?;
/// laptop.reconcile(&archive)?;
/// laptop.clear()?;
/// laptop.reconcile(&archive)?;
///
/// let before = archive.list()?.states[0].time;
/// desktop.restore_archive(&archive, Some(before), &Default::default())?;
/// assert!(desktop.contains_key("apple")?);
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Archive {
    files: Arc<dyn ArchiveFiles>,
    seal: Seal,
    cancel: Cancel,
}

/// What [`Archive::list`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveHistory {
    /// The oldest first.
    pub states: Vec<ArchiveState>,
    /// The manifests that cannot be read. Their states are not listed.
    pub damaged: Vec<DamagedFile>,
}

/// A state to which an archive can go back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArchiveState {
    /// When a sync has left it, by the writer's clock.
    pub time: Version,
    /// The records and tombstones that this sync added. It is zero for the oldest state after a prune.
    pub added: u64,
}

impl Archive {
    /// The archive in a folder, which may be on a network drive or be carried by a file-syncing tool.
    pub fn folder(path: impl AsRef<Path>) -> Self {
        Self::new(Folder::new(path.as_ref()))
    }

    /// The archive among these files. Nothing is read until it is used.
    pub fn new(files: impl ArchiveFiles) -> Self {
        Self { files: Arc::new(files), seal: Seal::default(), cancel: Cancel::new() }
    }

    /// Encrypts and authenticates its files. An archive has the secret that it was made with, or none.
    pub fn secret(self, secret: &Secret) -> Self {
        Self { seal: Seal::with_secret(secret), ..self }
    }

    /// Stops the methods of this type once `cancel` is triggered. A sync or a restore has its own.
    pub fn cancel(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
    }

    /// Makes an empty archive, where there is none. A folder's parent must exist.
    pub fn init(&self) -> Result<()> {
        let visit = self.own_visit();
        visit.check_writable()?;
        match View::look(&visit, &mut Lineages::default(), None) {
            Err(Error::Archive(ArchiveError::Missing { .. })) => visit.create()?,
            Err(error @ (Error::Archive(ArchiveError::Io { .. }) | Error::Sync(_))) => {
                return Err(error);
            }
            _ => return Err(ArchiveError::Exists { address: visit.address() }.into()),
        }
        let mut view = View::default();
        view.publish(
            &visit,
            Manifest { origin: Id::random()?, ..view.next_manifest(Version::MIN)? },
        )
    }

    /// The states to which it can go back. It reads every manifest, and no pack.
    pub fn list(&self) -> Result<ArchiveHistory> {
        let history = History::read(&self.own_visit(), &mut Lineages::default(), now())?;
        let times = history.times().into_iter().filter(|(time, _)| !history.is_lost_at(*time));
        let states = times.map(|(time, added)| ArchiveState { time, added }).collect();
        Ok(ArchiveHistory { states, damaged: history.damage() })
    }

    /// Reads and checks every byte that its states need. A sync with [`heal`](crate::SyncOptions::heal)
    /// mends what it finds.
    pub fn verify(&self) -> Result<ArchiveCheck> {
        care::verify(&self.own_visit(), now())
    }

    /// Frees what only the states before `before` need. The state as of that time stays, and is written
    /// anew as one pack. It is safe beside any other call, and when it is killed.
    pub fn prune(&self, before: impl Into<Version>) -> Result<PruneReport> {
        care::prune(&self.own_visit(), before.into(), now())
    }

    /// Has the archive do without its damaged files, for when no replica can heal it, and gives those files.
    /// It keeps what can still be read of them. Each replica's next sync sends again all that it has.
    ///
    /// **Until then the archive may lack records, and have older values and deleted keys in their place.**
    pub fn give_up_damaged(&self) -> Result<Vec<DamagedFile>> {
        care::give_up(&self.own_visit(), now())
    }

    /// Takes out of the latest state the records that are dated over an hour ahead, and gives their number. A
    /// writer with a wrong clock has left them, and every sync holds them back. Once that has had its clock
    /// [repaired](crate::Store::repair_clock), it sends them again with true versions.
    pub fn drop_future(&self) -> Result<u64> {
        care::drop_future(&self.own_visit(), now())
    }

    fn own_visit(&self) -> Visit {
        self.visit(DEFAULT_TIMEOUT, &self.cancel)
    }

    fn visit(&self, timeout: Duration, cancel: &Cancel) -> Visit {
        Visit::new(
            Arc::clone(&self.files),
            self.seal.clone(),
            FileCall::new(timeout, cancel.clone()),
        )
    }
}

impl fmt::Debug for Archive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Archive").field(&self.files.address()).finish()
    }
}

fn now() -> Version {
    SystemTime::now().into()
}
