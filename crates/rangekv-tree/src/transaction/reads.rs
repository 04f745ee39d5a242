//! Reading inside a transaction, with its own writes.

use super::{Transaction, TreeId};
use crate::page::Body;
use crate::write::{Change, Scan};
use crate::{Result, Stored, Tree};

impl Transaction {
    /// The entry with this key, with this transaction's writes.
    pub fn get(&mut self, tree: TreeId, key: &[u8]) -> Result<Option<Stored>> {
        self.attempt(|txn| txn.output.flush())?;
        let (pending, pager) = (&mut self.trees[tree.0].pending, self.base.pager());
        let read = |body: Body<'_>| Ok(Stored { stamp: body.stamp(), value: pager.value(body)? });
        match pending.find(pager, key, read)? {
            Some(found) => Ok(found),
            None => crate::lookup::get(pager, &pending.root, key),
        }
    }

    /// The stamp of the entry with this key, with this transaction's writes, and whether the entry
    /// is live. Reads no value.
    pub fn stamp(&mut self, tree: TreeId, key: &[u8]) -> Result<Option<(u64, bool)>> {
        self.attempt(|_| Ok(()))?;
        let (pending, pager) = (&mut self.trees[tree.0].pending, self.base.pager());
        let read = |body: Body<'_>| (body.stamp(), body.kind.is_live());
        match pending.find(pager, key, |body| Ok(read(body)))? {
            Some(found) => Ok(found),
            None => crate::lookup::lookup(pager, &pending.root, key, |entry| read(entry.cell.body)),
        }
    }

    /// Whether some writes to the tree are not yet in its pages. If so, a [`scan`](Self::scan)
    /// costs less than a [`view`](Self::view).
    pub fn has_pending(&self, tree: TreeId) -> bool {
        !self.trees[tree.0].pending.is_applied()
    }

    /// Whether the transaction has put an entry with a value, which a full disk may refuse where it
    /// allows all else.
    pub fn has_added(&self) -> bool {
        self.change == Change::Adds
    }

    /// The live entries from `from`, included, to `to`, excluded, with this transaction's writes.
    pub fn scan(&mut self, tree: TreeId, from: &[u8], to: Option<&[u8]>) -> Result<Scan<'_>> {
        self.attempt(|txn| txn.output.flush())?;
        let pages = self.pages_of(tree);
        let pending = &mut self.trees[tree.0].pending;
        self.buffered_bytes += pending.prepare_scan();
        Ok(Scan::new(pending, pages, from, to))
    }

    /// The tree with this transaction's writes. After the next write to it, or a rollback, reading
    /// it may fail with [`Error::Corrupt`](crate::Error::Corrupt).
    ///
    /// It merges the pending writes into pages, which stay in memory as far as they fit.
    pub fn view(&mut self, tree: TreeId) -> Result<Tree> {
        self.output.holds_back = true;
        let applied = self.apply(tree);
        self.output.holds_back = false;
        applied.map(|()| self.pages_of(tree))
    }

    /// The tree without the writes that are pending.
    fn pages_of(&self, tree: TreeId) -> Tree {
        let open = &self.trees[tree.0];
        Tree::new(self.base.clone(), open.listing(), open.committed.exists() || open.has_changed())
    }
}
