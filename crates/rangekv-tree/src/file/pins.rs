//! Which commits one handle reads. Its readers of a commit share one lock on the file.
//!
//! Only the next writer asks for locks. So a pin taken during this handle's turn gets its lock when
//! the turn ends, and a transaction's own pin never needs one.

use std::collections::BTreeMap;
use std::sync::Mutex;

use super::StoreFile;
use crate::Result;
use crate::mutex::lock;
use crate::page::CommitNo;

#[derive(Default)]
pub(super) struct Pins(Mutex<BTreeMap<CommitNo, Readers>>);

struct Readers {
    count: usize,
    locked: bool,
}

impl Pins {
    pub fn add(&self, file: &StoreFile, commit: CommitNo, has_turn: bool) -> Result<()> {
        file.check_process()?;
        let mut pins = lock(&self.0);
        if !has_turn && !pins.contains_key(&commit) {
            file.lock_commit(commit)?;
        }
        pins.entry(commit).or_insert(Readers { count: 0, locked: !has_turn }).count += 1;
        Ok(())
    }

    pub fn remove(&self, file: &StoreFile, commit: CommitNo) {
        if !file.process.is_current() {
            return;
        }
        let mut pins = lock(&self.0);
        match pins.get_mut(&commit) {
            Some(readers) if readers.count > 1 => readers.count -= 1,
            _ => {
                if pins.remove(&commit).is_some_and(|last| last.locked) {
                    file.unlock_commit(commit);
                }
            }
        }
    }

    /// Locks the commits that are still read, before the turn is given up.
    pub fn end_turn(&self, file: &StoreFile) {
        for (&commit, readers) in lock(&self.0).iter_mut().filter(|(_, readers)| !readers.locked) {
            match file.lock_commit(commit) {
                Ok(()) => readers.locked = true,
                // Checksums keep the reader from taking a reused page for its own.
                Err(error) => tracing::warn!(%error, "other processes do not know of a snapshot"),
            }
        }
    }

    /// The commits before `limit` that any process reads, in no order.
    pub fn before(&self, file: &StoreFile, limit: CommitNo) -> Result<Vec<CommitNo>> {
        let mut found = file.commits_locked_before(limit)?;
        found.extend(lock(&self.0).range(..limit).map(|(commit, _)| *commit));
        Ok(found)
    }
}
