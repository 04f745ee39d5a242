//! One store. It may use `record`, and knows nothing of the protocol or of links.
//!
//! The files here are the public handles and the few types that several folders share; start with
//! `handle`, `tree`, `view` and `writer`. `replica` has all that a sync may do to a store.

mod care;
mod changes;
mod clients;
mod clocks;
mod commit;
mod coverage;
mod delete_limit;
mod documents;
mod handle;
mod index;
mod iter;
mod options;
mod range;
mod refresh;
pub(crate) mod replica;
mod scope;
mod snapshot;
mod steps;
mod transaction;
mod tree;
#[cfg(feature = "serde")]
mod typed;
mod update;
mod view;
mod writer;

use std::sync::{Arc, Mutex, Weak};

use rangekv_tree::Database;

pub use self::care::{
    RepairMode, RepairReport, RestoreChange, RestoreKind, RestoreOptions, RestoreReport,
};
pub use self::changes::{Change, ChangeOptions, Changes, Checkpoint, Event, Watcher};
use self::changes::{CommitSignal, WatchThread};
pub use self::clients::ClientStatus;
pub use self::clocks::Clocks;
use self::commit::WaitingWrites;
pub use self::coverage::{Coverage, PurgeReport};
pub use self::documents::{Documents, FieldIndex};
pub use self::handle::Store;
use self::index::OpenIndexes;
pub use self::index::{Index, IndexIter};
pub use self::iter::Iter;
pub use self::options::{Durability, Options};
pub use self::range::{KeyRange, Prefix};
pub use self::refresh::{Refresh, RefreshReport};
pub use self::replica::{AuditEntry, IncomingWrite};
pub use self::snapshot::Snapshot;
pub use self::transaction::Transaction;
pub use self::tree::Tree;
#[cfg(feature = "serde")]
pub use self::typed::*;
pub use self::view::{Summary, View};
pub use self::writer::Writer;
use crate::error::{Error, Result};
use crate::record::{MergeFn, Policy, RecordRef, Scheme};

/// What a store's clones, trees and transactions have in common.
pub(crate) struct Shared {
    pub database: Database,
    pub options: Options,
    pub scheme: Scheme,
    pub signal: Arc<CommitSignal>,
    pub watch_thread: Mutex<Weak<WatchThread>>,
    pub waiting_writes: WaitingWrites,
    pub indexes: OpenIndexes,
    pub first_syncs: replica::FirstSyncs,
}

impl Shared {
    pub fn new(database: Database, mut options: Options) -> Result<Self> {
        // The database has the data key, and the user's need not stay in memory.
        options.config.key = None;
        Ok(Self {
            scheme: options.scheme_of(&database)?,
            database,
            options,
            signal: Arc::default(),
            watch_thread: Mutex::default(),
            waiting_writes: WaitingWrites::default(),
            indexes: OpenIndexes::default(),
            first_syncs: Arc::default(),
        })
    }

    pub fn label_of(&self, record: RecordRef<'_>) -> Vec<u8> {
        let mut label = vec![0; self.database.monoid().width()];
        self.database.monoid().lift(record.entry(), &mut label);
        label
    }

    /// The merge function of a tree that has `policy`; an error if this handle lacks it.
    pub fn merge_function(&self, tree: &[u8], policy: &Policy) -> Result<Option<&MergeFn>> {
        let Some(name) = &policy.merge else {
            return Ok(None);
        };
        match self.options.merges.get(tree) {
            Some(merge) if merge.name == *name => Ok(Some(&merge.function)),
            _ => Err(Error::MergeMissing { tree: tree.to_vec(), name: name.clone() }),
        }
    }
}

/// Whether the tree is still to be given the merge function `wanted`; an error if it cannot be.
pub(crate) fn takes_merge_name(
    name: &[u8],
    tree: &rangekv_tree::Tree,
    wanted: &str,
) -> Result<bool> {
    match Policy::decode(tree.note()).name().map(str::to_owned) {
        Some(found) if found == wanted => Ok(false),
        None if tree.counts().all == 0 => Ok(true),
        found => {
            Err(Error::MergeConflict { tree: name.to_vec(), found, wanted: wanted.to_owned() })
        }
    }
}
