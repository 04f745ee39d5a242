//! The one door through which `sync`, `archive` and `net` reach a store.
//!
//! | a sync gets | as |
//! |---|---|
//! | a snapshot to compare | a [`Forest`], and the [`Inventory`] of its trees |
//! | a cursor over changes | a [`ChangeCursor`], and an [`Alarm`] for the next commit |
//! | a way to apply records | an [`Applier`], and at the end an [`Adoption`] |
//! | the application's word on each of them | a [`Gate`] |
//! | a place for them to wait until all have come | a [`Stage`] |
//! | a [`Place`] in its history, and its peer's | a [`Bookmark`] |
//! | large values in parts | a [`ValueRef`], [`Leftovers`], and what is [`Gathered`] from them |
//! | a place for the records of a damaged range | a [`Repair`] |
//! | what it has seen of an archive, and room for a past state of one | notes, and a scratch store |
//! | a list of who has come | each client's [`Contact`], and an [`Enrolment`] of all |
//!
//! No page, transaction or note passes through it, and the rules of `coverage` stay behind it.

mod apply;
mod archives;
mod bookmarks;
mod check;
mod forest;
mod served;
mod stage;
mod values;
mod written;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

pub(crate) use self::apply::{Applier, Confirmed, Saver, Setting, deletes};
pub(crate) use self::archives::sync_folder;
pub(crate) use self::bookmarks::{Bookmark, Place};
pub use self::check::{AuditEntry, IncomingWrite};
pub(crate) use self::check::{Check, Gate, Hold, Judge, MAX_MESSAGE_BYTES, Remembered};
pub(crate) use self::forest::{Arrivals, Forest, OwnRecord, Run};
pub(crate) use self::served::Served;
pub(crate) use self::stage::{Stage, Visit};
pub(crate) use self::values::{
    Gathered, LeftoverName, Leftovers, PART_BYTES, Part, Source, ValueRef, Wait,
};
pub(crate) use super::care::{Repair, RestoreKind, RestoreOptions, RestoreReport};
use super::changes::Checkpoint;
pub(crate) use super::changes::{Alarm, ChangeCursor};
pub(crate) use super::clients::{Contact, Enrolment, Finding, HEARTBEAT, Noted};
pub(crate) use super::coverage::{
    Adoption, Applied, Horizon, Inventory, Lack, Lateness, LossWatch, Outcome, Ticket,
};
pub(crate) use super::delete_limit::{DeleteLimit, Removals};
use super::handle::Store;
pub(crate) use super::range::ToSpan;
pub(crate) use super::scope::{Flow, Scope, Scopes, item_of, item_prefix, split_item};
pub(crate) use super::steps::{PerTree, Steps};
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{Policy, RecordRef};

/// The followers of one handle that are at their first syncs, and when the turn of each runs out.
pub(crate) type FirstSyncs = Arc<Mutex<BTreeMap<usize, Instant>>>;

impl Store {
    pub(crate) fn cursor_at_latest(&self) -> Result<ChangeCursor> {
        ChangeCursor::latest(self.database())
    }

    pub(crate) fn latest_checkpoint(&self) -> Result<Checkpoint> {
        Checkpoint::latest(self.database())
    }

    /// Whether `tree` has a record of `key` by now, even a tombstone.
    pub(crate) fn has_record(&self, tree: &[u8], key: &[u8]) -> Result<bool> {
        Ok(self.database().snapshot()?.tree(tree)?.stamp(key)?.is_some())
    }

    /// Whether `tree` has a live record of `key` by now.
    pub(crate) fn is_live(&self, tree: &[u8], key: &[u8]) -> Result<bool> {
        Ok(self.database().snapshot()?.tree(tree)?.stamp(key)?.is_some_and(|(_, live)| live))
    }

    /// Has those of `trees` that have no records hold documents, if the writer's turn is free.
    pub(crate) fn adopt_documents<'a>(
        &self,
        trees: impl Iterator<Item = &'a Vec<u8>>,
    ) -> Result<()> {
        let (snapshot, mut new) = (self.database().snapshot()?, Vec::new());
        for name in trees {
            new.extend((!Policy::is_of_documents(snapshot.tree(name)?.note())).then_some(name));
        }
        let writer = (!new.is_empty()).then(|| self.writer_if_free()).transpose()?;
        let Some(mut writer) = writer.flatten() else { return Ok(()) };
        for name in new {
            writer.select(name)?;
            if writer.committed().counts().all == 0 && writer.tree().policy.merge.is_none() {
                writer.declare_documents()?;
            }
        }
        writer.commit()
    }

    /// The label that `record` has, or would have, in this store.
    pub(crate) fn label_of(&self, record: RecordRef<'_>) -> Vec<u8> {
        self.shared.label_of(record)
    }

    /// Names the scheme, and holds its secret if it has one.
    pub(crate) fn scheme_descriptor(&self) -> Vec<u8> {
        self.database().monoid().descriptor()
    }

    /// Puts every deferred commit on disk. If that takes the turn, `cancel` can end the wait.
    pub(crate) fn await_flush(&self, cancel: &Cancel) -> Result<()> {
        match self.database().flush_within(Duration::ZERO) {
            Err(rangekv_tree::Error::Busy { .. }) => {
                Ok(self.shared.await_turn(cancel)?.commit_with(true)?)
            }
            flushed => Ok(flushed?),
        }
    }

    /// Fails in a child of `fork`.
    pub(crate) fn check_process(&self) -> Result<()> {
        Ok(self.database().check_process()?)
    }

    /// Fails if the path no longer leads to the open file, which reading alone does not notice.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        Ok(self.database().check_in_place()?)
    }

    /// Fails if a sync could not begin. It reads a few pages at most, and waits for no writer.
    pub(crate) fn check_health(&self) -> Result<()> {
        self.database().check_health()?;
        Ok(self.database().snapshot()?.tree(b"").map(drop)?)
    }

    /// Tells the application of a `problem` that an upgrade would end.
    pub(crate) fn warn_of_old_format(&self, problem: &'static str) {
        self.database().warn_of_old_format(problem);
    }

    pub(crate) fn is_writing_on_this_thread(&self) -> bool {
        self.database().is_writing_on_this_thread()
    }

    pub(crate) fn lock_timeout(&self) -> Duration {
        self.shared.options.config.lock_timeout
    }

    pub(crate) fn first_syncs(&self) -> FirstSyncs {
        self.shared.first_syncs.clone()
    }
}
