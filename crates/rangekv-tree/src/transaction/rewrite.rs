//! Writing entries that stay as they are to new pages, for backup and compaction.

use super::{Transaction, TreeId};
use crate::write::{Repack, copy_tree};
use crate::{Catalog, Result, Tree};

/// How far a pass has come. It goes through each catalog's trees, and then the catalog itself.
#[derive(Clone, Default)]
pub(crate) struct Position {
    catalog: Catalog,
    past_trees: bool,
    tree: Vec<u8>,
    key: Vec<u8>,
}

impl Transaction {
    /// Fills a new tree with a tightly packed copy of `source`, which is in another file.
    pub(crate) fn copy_from(&mut self, tree: TreeId, source: &Tree) -> Result<()> {
        self.set_tree_note(tree, source.note())?;
        self.attempt(|txn| {
            let pending = &mut txn.trees[tree.0].pending;
            pending.root =
                copy_tree(source.pager(), &source.listing.root, pending.tag, &mut txn.output)?;
            Ok(())
        })
    }

    /// Does one step of a pass, as this transaction's only change. Returns where the next starts.
    pub(crate) fn repack(
        &mut self,
        step: &mut Repack,
        from: &Position,
    ) -> Result<Option<Position>> {
        let (catalog, list) = (from.catalog, self.base.list(from.catalog));
        let start = Position { catalog, ..Position::default() };
        if from.past_trees {
            let (_, root) = self.repacked.insert((catalog, list.listing.root));
            if let Some(key) = step.tree(root, catalog.tag(), &from.key, &mut self.output)? {
                return Ok(Some(Position { key, ..from.clone() }));
            }
            let next = self.base.record().catalogs().nth(catalog as usize + 1);
            return Ok(next.map(|(catalog, _)| Position { catalog, ..start }));
        }
        let mut names = list.cursor();
        names.seek(&from.tree)?;
        while let Some(name) = names.next()?.map(|entry| entry.key().to_vec()) {
            let key = if name == from.tree { &from.key[..] } else { &[] };
            let tree = self.open_in(catalog, &name)?;
            let pending = &mut self.trees[tree.0].pending;
            if let Some(key) = step.tree(&mut pending.root, pending.tag, key, &mut self.output)? {
                return Ok(Some(Position { tree: name, key, ..start }));
            }
        }
        Ok(Some(Position { past_trees: true, ..start }))
    }
}
