//! Damage that a repair can mend: a range of one tree, and what it should hold.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::Damage;
use crate::log::{Overlay, Write};
use crate::page::Root;
use crate::{Bytes, Catalog, Summary};

/// A key range of one tree whose entries cannot be read.
pub struct Gap {
    /// The catalog of its tree.
    pub catalog: Catalog,
    /// Its tree and its keys.
    pub damage: Damage,
    /// What it held, according to the page above it and the log.
    pub summary: Summary,
    pub(super) spot: Spot,
    /// The first and last keys of the intact leaves in it, in ascending order.
    pub(super) intact: Vec<RangeInclusive<Bytes>>,
    /// The logged writes to its tree.
    pub(super) log: Option<Arc<Overlay>>,
}

pub(super) enum Spot {
    Page(Root),
    /// The body of one entry, whose leaf is sound.
    Entry(Vec<u8>),
}

impl Gap {
    pub(super) fn new(catalog: Catalog, damage: Damage, spot: Spot, summary: Summary) -> Self {
        Self { catalog, damage, summary, spot, intact: Vec::new(), log: None }
    }

    /// The name of its tree.
    pub fn tree(&self) -> &[u8] {
        self.damage.tree.as_deref().unwrap_or_default()
    }

    /// The damage as [`verify`](crate::Database::verify) lists it.
    pub fn listed(&self) -> Damage {
        self.damage.clone().within(self.catalog)
    }

    /// Whether an intact leaf or the log shows that no entry of `key` was lost.
    pub fn rules_out(&self, key: &[u8]) -> bool {
        let leaf = self.intact.get(self.intact.partition_point(|leaf| **leaf.end() < *key));
        leaf.is_some_and(|leaf| **leaf.start() <= *key)
            || self.log.as_ref().is_some_and(|log| log.find(key).is_some())
    }

    /// The writes of `log` that lie in it.
    pub(super) fn writes_in<'a>(&self, log: &'a Overlay) -> impl Iterator<Item = &'a Write> {
        log.between(&self.damage.from, self.damage.to.as_deref()).filter_map(|index| log.at(index))
    }

    pub(super) fn page(&self) -> Option<&Root> {
        if let Spot::Page(root) = &self.spot { Some(root) } else { None }
    }
}
