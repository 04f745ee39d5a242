//! A place in a store's history, from which to ask what has changed.

use rangekv_tree::{Catalog, CommitNo, Database, Snapshot, Tree};

use crate::error::Result;

/// All the commits of a store up to some moment. See
/// [`LiveSession::checkpoint`](crate::LiveSession::checkpoint).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Checkpoint(pub(crate) CommitNo);

impl Checkpoint {
    pub(crate) fn latest(database: &Database) -> Result<Self> {
        Ok(Self(database.latest_commit()?))
    }
}

/// The commit up to which its owner has dealt with the store's changes.
#[derive(Clone)]
pub(crate) struct ChangeCursor(Snapshot);

impl ChangeCursor {
    pub(in crate::store) fn latest(database: &Database) -> Result<Self> {
        Ok(Self(database.snapshot()?))
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint(self.0.commit())
    }

    pub(in crate::store) fn tree(&self, catalog: Catalog, name: &[u8]) -> Result<Tree> {
        Ok(self.0.tree_in(catalog, name)?)
    }
}
