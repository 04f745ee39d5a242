//! Which trees and keys a sync covers.

use std::collections::BTreeSet;

use rangekv_reconcile::Violation;
use rangekv_tree::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, Result, Snapshot};

use super::range::Span;
use super::steps::{PerTree, Step, Steps};
use crate::report::{LostGrant, MAX_LISTED};

/// One range of keys in some trees.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Scope {
    /// `None` for every tree.
    pub trees: Option<BTreeSet<Vec<u8>>>,
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

impl Scope {
    pub fn set_keys(&mut self, span: &Span<'_>) {
        // Bytes past the longest key and one more cannot change how a bound compares with a key.
        let shorten = |bound: &[u8]| bound[..bound.len().min(MAX_KEY_BYTES + 1)].to_vec();
        (self.from, self.to) = (shorten(&span.from), span.to.as_deref().map(shorten));
    }

    pub fn has_tree(&self, name: &[u8]) -> bool {
        self.trees.as_ref().is_none_or(|trees| trees.contains(name))
    }

    /// What makes the scope useless, if anything.
    pub fn problem(&self) -> Option<&'static str> {
        if self.to.as_ref().is_some_and(|to| *to <= self.from) {
            return Some("the range is empty: its end is not above its start");
        }
        let trees = self.trees.as_ref()?;
        if trees.iter().any(|name| name.len() > MAX_TREE_NAME_BYTES) {
            return Some("a tree's name is over the limit of 255 bytes");
        }
        trees.is_empty().then_some("the list of trees is empty")
    }
}

/// Which way the records of a range move, as the side that starts a sync sees it. For a client's
/// rights, it is what the client may do there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Flow {
    pub reads: bool,
    pub writes: bool,
}

impl Flow {
    pub const READ: Self = Self { reads: true, writes: false };
    pub const WRITE: Self = Self { reads: false, writes: true };
    pub const BOTH: Self = Self { reads: true, writes: true };

    pub fn is_any(self) -> bool {
        self.reads || self.writes
    }

    /// For a diff, which only reads.
    pub fn as_read(self) -> Self {
        Self { reads: self.is_any(), writes: false }
    }

    pub fn or(self, other: Self) -> Self {
        Self { reads: self.reads || other.reads, writes: self.writes || other.writes }
    }

    pub fn and(self, other: Self) -> Self {
        Self { reads: self.reads && other.reads, writes: self.writes && other.writes }
    }

    pub fn without(self, other: Self) -> Self {
        Self { reads: self.reads && !other.reads, writes: self.writes && !other.writes }
    }
}

/// All that a sync covers: the flow of every key of every tree.
pub(crate) type Scopes = PerTree<Flow>;

impl Scopes {
    pub fn one(scope: &Scope, flow: Flow) -> Self {
        let steps = Steps::over(&scope.from, scope.to.as_deref(), flow);
        let Some(trees) = &scope.trees else { return Self::new(steps) };
        let mut scopes = Self::default();
        trees.iter().for_each(|tree| scopes.insert(tree, steps.clone()));
        scopes
    }

    /// Where ranges overlap, records move each way that one of them says.
    pub fn union(ranges: &[(Scope, Flow)]) -> Self {
        match ranges {
            [] => Self::default(),
            [(scope, flow)] => Self::one(scope, *flow),
            _ => {
                let (low, high) = ranges.split_at(ranges.len() / 2);
                Self::union(low).zip(&Self::union(high), |one, other| one.or(*other))
            }
        }
    }

    /// The fewest ranges whose [`union`](Self::union) this is.
    pub fn ranges(&self) -> Vec<(Scope, Flow)> {
        let keys = |step: &Step<'_, Flow>| (step.from.to_vec(), step.to.map(<[u8]>::to_vec));
        let everywhere = self.others.set().map(|step| (keys(&step), *step.value, None));
        let mut ranges: Vec<(_, _, Option<BTreeSet<_>>)> = everywhere.collect();
        for (tree, steps) in &self.named {
            let own = |own: &Flow, all: &Flow| if own == all { Flow::default() } else { *own };
            for step in steps.zip(&self.others, own).set() {
                let (keys, flow) = (keys(&step), *step.value);
                let same = ranges.iter_mut().find(|it| it.0 == keys && it.1 == flow);
                match same.and_then(|(.., trees)| trees.as_mut()) {
                    Some(trees) => drop(trees.insert(tree.clone())),
                    None => ranges.push((keys, flow, Some([tree.clone()].into()))),
                }
            }
        }
        let range = |((from, to), flow, trees)| (Scope { trees, from, to }, flow);
        ranges.into_iter().map(range).collect()
    }

    /// Its ranges, as what a client may no longer do.
    pub fn as_lost_grants(&self) -> Vec<LostGrant> {
        let mut all = Vec::new();
        for (Scope { trees, from, to }, Flow { reads: read, writes: write }) in self.ranges() {
            let trees = trees.map_or(vec![None], |names| names.into_iter().map(Some).collect());
            all.extend(trees.into_iter().map(|tree| {
                let (tree, to) = (tree.as_deref().map(Into::into), to.as_deref().map(Into::into));
                LostGrant { tree, from: from[..].into(), to, read, write }
            }));
        }
        all.truncate(MAX_LISTED);
        all
    }

    /// Each way that some range has.
    pub fn flow(&self) -> Flow {
        self.values().fold(Flow::default(), |all, flow| all.or(*flow))
    }

    pub fn has_tree(&self, name: &[u8]) -> bool {
        self.of(name).values().any(|flow| flow.is_any())
    }

    pub fn has_every_key(&self, tree: &[u8]) -> bool {
        self.of(tree).values().all(|flow| flow.is_any())
    }

    pub fn is_everything(&self) -> bool {
        self.values().all(|flow| flow.is_any())
    }

    /// Whether it has keys in the trees that it does not name.
    pub fn has_other_trees(&self) -> bool {
        self.others.values().any(|flow| flow.is_any())
    }

    /// Its trees, in the order of their items.
    pub(super) fn tree_names(&self, snapshot: &Snapshot) -> Result<Vec<Vec<u8>>> {
        let mut names: Vec<_> = self.named.keys().cloned().collect();
        if self.has_other_trees() {
            names.extend(snapshot.tree_names()?.into_iter().chain([Vec::new()]));
        }
        names.sort_by(|left, right| (left.len(), left).cmp(&(right.len(), right)));
        names.dedup();
        names.retain(|name| self.has_tree(name));
        Ok(names)
    }
}

/// What every item of a tree starts with. An item names a record among those of all trees.
pub(crate) fn item_prefix(tree: &[u8]) -> Vec<u8> {
    item_of(tree, &[])
}

pub(crate) fn item_of(tree: &[u8], key: &[u8]) -> Vec<u8> {
    [&[tree.len() as u8], tree, key].concat()
}

/// The tree's name and the key in an item.
pub(crate) fn split_item(item: &[u8]) -> Result<(&[u8], &[u8]), Violation> {
    let parts = item.split_first().and_then(|(&bytes, rest)| rest.split_at_checked(bytes.into()));
    match parts.ok_or(Violation::Malformed("record"))? {
        (_, key) if key.len() > MAX_KEY_BYTES => Err(Violation::Oversized("key")),
        parts => Ok(parts),
    }
}
