//! Looking after a store as a whole: checking, copying, compacting, mending and restoring it.

mod copy;
mod rekey;
mod repair;
mod repair_clock;
mod restore;
mod salvage;
#[cfg(feature = "sled")]
mod sled;
mod upgrade;

use std::path::Path;

use rangekv_tree::{Damage, Database};

pub(crate) use self::repair::Repair;
pub use self::repair_clock::{RepairMode, RepairReport};
pub use self::restore::{RestoreChange, RestoreKind, RestoreOptions, RestoreReport};
use super::handle::Store;
use super::options::Options;
use crate::error::Result;
use crate::record::Scheme;

impl Store {
    /// Reads the whole store and checks every checksum, key order, record hash, label and page's
    /// ownership. Returns the damaged key ranges: none if the store is sound.
    pub fn verify(&self) -> Result<Vec<Damage>> {
        let _span = tracing::info_span!("verify", path = ?self.path()).entered();
        Ok(self.database().verify()?)
    }

    /// Copies the latest commit to a new store at `dest`, while writes go on. `dest` must not
    /// exist, and appears only once it is whole. That of an encrypted store opens with the key that
    /// the store has at the time.
    pub fn backup(&self, dest: impl AsRef<Path>) -> Result<()> {
        let dest = dest.as_ref();
        let _span = tracing::info_span!("backup", path = ?self.path(), ?dest).entered();
        Ok(self.database().backup(dest)?)
    }

    /// Gives free space back to the file system. It works in steps that need little room, other
    /// writers take their turns in between, and it is safe to interrupt.
    ///
    /// It also drops what cut syncs have left of large values, which then start anew.
    pub fn compact(&self) -> Result<()> {
        self.drop_leftovers()?;
        Ok(self.database().compact()?)
    }

    /// Copies every intact record of the damaged store `source`, with its version, to a new
    /// store at `dest`. Returns the key ranges lost; one sync with a healthy peer fills them.
    ///
    /// Intact records that may be outdated or uncommitted, or whose tree has lost its name, go to a
    /// second store, `dest` with `.doubtful` appended. The list then says so.
    pub fn salvage(source: impl AsRef<Path>, dest: impl AsRef<Path>) -> Result<Vec<Damage>> {
        Options::new().salvage(source, dest)
    }
}

impl Options {
    /// [`Store::salvage`], with this cache size and lock time-out. An encrypted store needs its
    /// [key](Self::encryption_key), and its copies get the same.
    pub fn salvage(&self, source: impl AsRef<Path>, dest: impl AsRef<Path>) -> Result<Vec<Damage>> {
        let (source, dest) = (source.as_ref(), dest.as_ref());
        let _span = tracing::info_span!("salvage", ?source, ?dest).entered();
        Ok(Database::salvage(source, dest, &self.config, &Scheme::monoid_for, &salvage::amend)?)
    }
}
