//! The trees that a writer has opened, and which of them its calls apply to.

use rangekv_tree::{Catalog, TreeId};

use super::{Writer, takes_merge_name};
use crate::error::Result;
use crate::record::policy::{EvictionMark, Policy};
use crate::record::version::Version;

pub(crate) struct OpenTree {
    pub id: TreeId,
    pub catalog: Catalog,
    pub name: Vec<u8>,
    pub policy: Policy,
    /// Whether its note is the mark of an eviction in this transaction.
    pub evicting: bool,
    /// How many records this transaction has stored or erased in it.
    pub writes: u64,
    /// The mark that it got when this transaction dropped it.
    pub dropped: Option<EvictionMark>,
}

impl OpenTree {
    pub fn is_local(&self) -> bool {
        self.catalog == Catalog::Local
    }
}

impl Writer {
    /// Makes further calls apply to the tree called `name`. Returns whether this opened it.
    pub(crate) fn select(&mut self, name: &[u8]) -> Result<bool> {
        self.select_in(Catalog::Main, name)
    }

    pub(crate) fn select_in(&mut self, catalog: Catalog, name: &[u8]) -> Result<bool> {
        let local = usize::from(catalog == Catalog::Local);
        if let Some(&index) = self.indices[local].get(name) {
            self.selected = index;
            return Ok(false);
        }
        let id = self.txn.open_in(catalog, name)?;
        let policy = self.open_policy(id, catalog, name)?;
        self.selected = self.trees.len();
        self.indices[local].insert(name.to_vec(), self.selected);
        let name = name.to_vec();
        self.trees.push(OpenTree {
            id,
            catalog,
            name,
            policy,
            evicting: false,
            writes: 0,
            dropped: None,
        });
        Ok(true)
    }

    /// A tree's policy. One that was dropped takes this handle's merge function again.
    pub(crate) fn open_policy(
        &mut self,
        id: TreeId,
        catalog: Catalog,
        name: &[u8],
    ) -> Result<Policy> {
        let mut policy = Policy::decode(self.txn.tree_note(id));
        if let (Catalog::Main, None) = (catalog, &policy.merge)
            && let Some(merge) = self.shared.options.merges.get(name)
            && takes_merge_name(name, self.txn.committed(id), &merge.name)?
        {
            policy = Policy { horizon: Version::default(), merge: Some(merge.name.clone()) };
            self.txn.set_tree_note(id, &policy.encode())?;
        }
        Ok(policy)
    }

    /// The tree called `name`, if this transaction has opened it.
    pub(crate) fn opened(&self, catalog: Catalog, name: &[u8]) -> Option<&OpenTree> {
        let index = self.indices[usize::from(catalog == Catalog::Local)].get(name)?;
        Some(&self.trees[*index])
    }

    pub(crate) fn is_selected(&self, name: &[u8]) -> bool {
        // `memcmp` is very slow on the dangling pointer of an empty vector on some processors.
        let (local, selected) = (self.tree().is_local(), &self.tree().name);
        !local && if selected.is_empty() { name.is_empty() } else { selected == name }
    }

    /// Selects the tree that the writer began at.
    #[inline]
    pub(crate) fn select_first(&mut self) {
        self.selected = 0;
    }

    pub(crate) fn tree(&self) -> &OpenTree {
        &self.trees[self.selected]
    }

    pub(crate) fn tree_mut(&mut self) -> &mut OpenTree {
        &mut self.trees[self.selected]
    }
}
