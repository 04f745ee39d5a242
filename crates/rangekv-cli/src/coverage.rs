//! A tree's horizons and fills, which may differ from one range of its keys to the next.

use rangekv::{Coverage, Snapshot, Version};

use crate::args::Bounds;
use crate::error::Result;

/// The ranges of one tree, in order. Together they cover every key.
pub struct Ranges(Vec<Coverage>);

impl Ranges {
    pub fn of(store: &Snapshot, tree: &[u8]) -> Result<Self> {
        let (mut ranges, common) = (store.coverage(tree)?, store.open_tree(tree)?.horizon());
        ranges.iter_mut().for_each(|range| range.horizon = range.horizon.max(common));
        Ok(Self(ranges))
    }

    /// Those that have a key within `bounds`, or else the one at which empty bounds lie.
    pub fn within(&self, bounds: &Bounds) -> &[Coverage] {
        let rest = self.starting_at(&bounds.from);
        let is_inside = |range: &Coverage| bounds.to.as_ref().is_none_or(|to| range.from < *to);
        &rest[..rest.partition_point(is_inside).max(1).min(rest.len())]
    }

    /// The horizon that holds for every key within `bounds`.
    pub fn horizon_within(&self, bounds: &Bounds) -> Option<Version> {
        self.within(bounds).iter().map(|range| range.horizon).min().flatten()
    }

    pub fn horizon_at(&self, key: &[u8]) -> Option<Version> {
        self.starting_at(key).first()?.horizon
    }

    /// Whether the tree has evicted or lost records that are not back yet.
    pub fn has_forgotten(&self) -> bool {
        self.0.iter().any(|range| matches!(range.fill, "forgotten" | "lost"))
    }

    fn starting_at(&self, key: &[u8]) -> &[Coverage] {
        let is_before = |range: &Coverage| range.to.as_deref().is_some_and(|to| to <= key);
        &self.0[self.0.partition_point(is_before)..]
    }
}
