//! How many keys a sync or a refresh may remove, so that a wrong source does not wipe a store.

use std::collections::BTreeMap;

use crate::error::{Error, Result};

/// So many keys may go by default, however few a tree has.
const FEW_KEYS: u64 = 100;

/// The most keys to remove from one tree: the caller's number, or else half of those in scope.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeleteLimit(pub Option<u64>);

impl DeleteLimit {
    /// Refuses to remove `keys` of the `live` keys that `tree` has in scope, if that is too many.
    pub fn check(self, tree: &[u8], keys: u64, live: u64) -> Result<()> {
        let limit = self.0.unwrap_or((live / 2).max(FEW_KEYS));
        if keys > limit {
            return Err(Error::TooManyDeletes { tree: tree.to_vec(), keys, live, limit });
        }
        Ok(())
    }
}

/// What a sync has removed from each tree, or would remove, against its limit.
#[derive(Clone)]
pub(crate) struct Removals {
    limit: DeleteLimit,
    trees: BTreeMap<Vec<u8>, Keys>,
}

#[derive(Clone, Copy, Default)]
struct Keys {
    live: u64,
    removed: u64,
}

impl Removals {
    pub fn new(limit: DeleteLimit) -> Self {
        Self { limit, trees: BTreeMap::new() }
    }

    /// Takes each tree's live keys in scope. The first count stands, so that the limit holds over
    /// all tries.
    pub fn note_live<'a>(&mut self, counts: impl Iterator<Item = (&'a [u8], u64)>) {
        for (tree, live) in counts {
            self.trees.entry(tree.to_vec()).or_insert(Keys { live, removed: 0 });
        }
    }

    /// Whether any source, however wrong, could take a tree past the limit.
    pub fn could_pass_limit(&self) -> bool {
        self.trees.iter().any(|(tree, keys)| self.limit.check(tree, keys.live, keys.live).is_err())
    }

    /// Counts a live key that goes. Fails once that is one too many.
    pub fn remove(&mut self, tree: &[u8]) -> Result<()> {
        let keys = self.trees.entry(tree.to_vec()).or_default();
        keys.removed += 1;
        self.limit.check(tree, keys.removed, keys.live)
    }

    /// Fails for the first tree that is past the limit.
    pub fn check(&self) -> Result<()> {
        self.trees.iter().try_for_each(|(tree, it)| self.limit.check(tree, it.removed, it.live))
    }
}
