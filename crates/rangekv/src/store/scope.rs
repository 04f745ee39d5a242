//! Which trees and keys a sync covers.

use std::collections::BTreeSet;

use rangekv_tree::{MAX_KEY_BYTES, MAX_TREE_NAME_BYTES, Result, Snapshot};

use super::range::Span;

/// The records that a sync or a restore covers.
#[derive(Clone, Default)]
pub(crate) struct Scope {
    /// `None` for every tree.
    pub trees: Option<BTreeSet<Vec<u8>>>,
    pub from: Vec<u8>,
    pub to: Option<Vec<u8>>,
}

impl Scope {
    pub fn has_every_key(&self) -> bool {
        self.from.is_empty() && self.to.is_none()
    }

    pub fn is_everything(&self) -> bool {
        self.trees.is_none() && self.has_every_key()
    }

    pub fn set_keys(&mut self, span: &Span<'_>) {
        // Bytes past the longest key and one more cannot change how a bound compares with a key.
        let shorten = |bound: &[u8]| bound[..bound.len().min(MAX_KEY_BYTES + 1)].to_vec();
        (self.from, self.to) = (shorten(&span.from), span.to.as_deref().map(shorten));
    }

    pub fn has_tree(&self, name: &[u8]) -> bool {
        self.trees.as_ref().is_none_or(|trees| trees.contains(name))
    }

    pub fn has_key(&self, key: &[u8]) -> bool {
        self.is_from(key) && self.to.as_deref().is_none_or(|to| key < to)
    }

    /// Whether `key` is at or above the lower bound.
    pub fn is_from(&self, key: &[u8]) -> bool {
        // Comparing with an empty `Vec` hands `memcmp` a dangling pointer, which is very slow.
        self.from.is_empty() || *self.from <= *key
    }

    /// The trees in scope, in the order of their items.
    pub(super) fn tree_names(&self, snapshot: &Snapshot) -> Result<Vec<Vec<u8>>> {
        let mut names: Vec<Vec<u8>> = match &self.trees {
            Some(names) => names.iter().cloned().collect(),
            None => snapshot.tree_names()?.into_iter().chain([Vec::new()]).collect(),
        };
        names.sort_by(|left, right| (left.len(), left).cmp(&(right.len(), right)));
        names.dedup();
        Ok(names)
    }

    pub(super) fn keys(&self) -> Span<'_> {
        Span { from: self.from[..].into(), to: self.to.as_deref().map(Into::into) }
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

/// What every item of a tree starts with. An item names a record among those of all trees.
pub(crate) fn item_prefix(tree: &[u8]) -> Vec<u8> {
    [&[tree.len() as u8], tree].concat()
}
