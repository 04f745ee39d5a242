//! How many keys a sync, a restore or a refresh may remove, so that a wrong source does not wipe a store.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::error::{Error, Result};

/// So many keys may go by default, however few there are.
const FEW_KEYS: u64 = 100;

/// The most keys to remove from one tree: the caller's number, or else half of those in scope.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeleteLimit(pub Option<u64>);

impl DeleteLimit {
    /// Refuses to remove `keys` of the `live` keys that `tree` has in scope, if that is too many.
    pub fn check(self, tree: &[u8], keys: u64, live: u64) -> Result<()> {
        let (limit, tree) = (self.most_of(live), tree.to_vec());
        if keys > limit {
            let trees = Box::new([(tree.clone(), keys)]);
            let (earlier, is_total) = (0, false);
            return Err(Error::TooManyDeletes {
                tree,
                keys,
                live,
                limit,
                earlier,
                is_total,
                trees,
            });
        }
        Ok(())
    }

    fn most_of(self, live: u64) -> u64 {
        self.0.unwrap_or((live / 2).max(FEW_KEYS))
    }
}

/// What has been removed from each tree, or would be, against a limit for each and one for all.
#[derive(Clone)]
pub(crate) struct Removals {
    each_limit: DeleteLimit,
    total_limit: DeleteLimit,
    trees: BTreeMap<Vec<u8>, Keys>,
    total: Keys,
}

#[derive(Clone, Copy, Default)]
struct Keys {
    live: u64,
    removed: u64,
    /// Those that other syncs under the same limit have removed.
    earlier: u64,
}

impl Keys {
    fn are_within(self, limit: DeleteLimit) -> bool {
        self.removed == 0 || self.removed + self.earlier <= limit.most_of(self.live)
    }
}

impl Removals {
    /// The default limit holds for each tree and for all together. A number is only for each tree.
    pub fn new(limit: DeleteLimit) -> Self {
        let total_limit = DeleteLimit(limit.0.map(|_| u64::MAX));
        Self { each_limit: limit, total_limit, trees: BTreeMap::new(), total: Keys::default() }
    }

    /// Sets the limit for all trees together, if there is one. It too does away with the default.
    pub fn with_total(mut self, keys: Option<u64>) -> Self {
        if keys.is_some() {
            self.each_limit.0.get_or_insert(u64::MAX);
            self.total_limit = DeleteLimit(keys);
        }
        self
    }

    /// Takes each tree's live keys in scope, of which the first count stands. The default limit
    /// needs those of all trees before any key is removed.
    pub fn note_live<'a>(&mut self, counts: impl Iterator<Item = (&'a [u8], u64)>) {
        for (tree, live) in counts {
            self.trees.entry(tree.to_vec()).or_insert_with(|| {
                self.total.live += live;
                Keys { live, ..Keys::default() }
            });
        }
    }

    /// Whether any source, however wrong, could take the count past a limit.
    pub fn could_pass_limit(&self) -> bool {
        let could = |keys: &Keys, limit: DeleteLimit| keys.live > limit.most_of(keys.live);
        could(&self.total, self.total_limit)
            || self.trees.values().any(|keys| could(keys, self.each_limit))
    }

    /// Counts so many live keys that go. Says whether their tree, and the total, are within limits.
    pub fn count(&mut self, tree: &[u8], keys: u64) -> bool {
        let of_tree = self.trees.entry(tree.to_vec()).or_default();
        of_tree.removed += keys;
        self.total.removed += keys;
        of_tree.are_within(self.each_limit) && self.total.are_within(self.total_limit)
    }

    /// Takes keys that have gone already off the limits.
    pub fn count_earlier(&mut self, tree: &[u8], keys: u64) {
        self.trees.entry(tree.to_vec()).or_default().earlier += keys;
        self.total.earlier += keys;
    }

    /// Whether no key has been counted.
    pub fn is_empty(&self) -> bool {
        self.total.removed == 0
    }

    /// The trees that lose keys, and how many.
    pub fn by_tree(&self) -> impl Iterator<Item = (&[u8], u64)> {
        let losing = self.trees.iter().filter(|(_, keys)| keys.removed > 0);
        losing.map(|(tree, keys)| (&tree[..], keys.removed))
    }

    /// Fails for the tree that loses most among those past their limit, or else for the total.
    pub fn check(&self) -> Result<()> {
        let past = self.trees.iter().filter(|(_, keys)| !keys.are_within(self.each_limit));
        let worst = past.min_by_key(|(_, keys)| Reverse(keys.removed));
        let (counted, limit) = match worst {
            Some((_, keys)) => (*keys, self.each_limit),
            None if self.total.are_within(self.total_limit) => return Ok(()),
            None => (self.total, self.total_limit),
        };
        let mut trees: Box<[_]> = self.by_tree().map(|(it, keys)| (it.to_vec(), keys)).collect();
        trees.sort_by_key(|&(_, keys)| Reverse(keys));
        let tree = worst.map(|(tree, _)| tree).or(trees.first().map(|(tree, _)| tree));
        Err(Error::TooManyDeletes {
            tree: tree.cloned().unwrap_or_default(),
            keys: counted.removed,
            // Keys may have come and gone since the live ones were counted.
            live: counted.live.max(counted.removed),
            limit: limit.most_of(counted.live),
            earlier: counted.earlier,
            is_total: worst.is_none(),
            trees,
        })
    }
}
