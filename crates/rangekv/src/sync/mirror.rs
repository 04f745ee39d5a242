//! What a mirror has removed from each tree, or would remove, against its limit.

use std::collections::BTreeMap;

use super::forest::Forest;
use crate::error::Result;
use crate::record::{Version, Window};
use crate::store::DeleteLimit;

pub(super) struct Mirror {
    limit: DeleteLimit,
    trees: BTreeMap<Vec<u8>, Keys>,
}

#[derive(Clone, Copy, Default)]
struct Keys {
    /// In scope, as of the first try that found any.
    live: u64,
    removed: u64,
}

impl Mirror {
    pub fn new(limit: DeleteLimit, forest: &Forest) -> Self {
        let keys = |(name, live): (&[u8], u64)| (name.to_vec(), Keys { live, removed: 0 });
        Self { limit, trees: forest.live_counts().map(keys).collect() }
    }

    /// Takes over the counts of an `earlier` try, so that the limit holds over all tries.
    pub fn go_on_from(&mut self, earlier: &Self) {
        self.trees.extend(earlier.trees.clone());
    }

    /// Whether any source, however wrong, could take a tree past the limit.
    pub fn needs_count(&self) -> bool {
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
        self.trees
            .iter()
            .try_for_each(|(tree, keys)| self.limit.check(tree, keys.removed, keys.live))
    }
}

impl Window {
    /// No record is late for a mirror.
    pub(super) fn for_mirror(self) -> Self {
        Self { horizon: Version::default(), ..self }
    }
}
