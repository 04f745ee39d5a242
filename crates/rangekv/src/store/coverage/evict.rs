//! Forgetting records and whole trees without deleting them.
//!
//! A horizon claims that the tree has seen every older record, and a peer may drop one of its own
//! on that claim. So a tree that forgets gets an [`EvictionMark`] in place of its horizon, and
//! [`Writer::set_policy`], the only way to a horizon, gives it none while the mark is there.

use rangekv_tree::{Catalog, Snapshot};

use super::forgotten::Forgotten;
use super::{damage, dropped};
use crate::error::{Error, Result};
use crate::record::{EvictionMark, Policy, Version};
use crate::store::handle::Store;
use crate::store::range::KeyRange;
use crate::store::tree::Tree;
use crate::store::writer::{OpenTree, Writer};

impl Tree {
    /// Forgets the records in `range`, tombstones included, and returns how many keys had a value.
    /// Unlike a delete it does not spread: peers keep the records, and a sync brings them back.
    ///
    /// The tree loses its horizon, and gets none from a [purge](Self::purge) or a peer until a pull
    /// of the whole tree has brought the records back. A tree with a merge function is refused.
    ///
    /// The first eviction makes the file format 2, which rangekv 0.1 cannot open. It fails while
    /// a program with 0.1 has the file open for writing.
    ///
    /// ```
    /// # fn main() -> rangekv::Result<()> {
    /// let (gateway, hub) = (rangekv::Store::temporary()?, rangekv::Store::temporary()?);
    /// gateway.insert("monday", "21.5")?;
    /// gateway.reconcile(&hub)?;
    /// assert_eq!(gateway.evict(..)?, 1);
    /// assert_eq!(gateway.reconcile(&hub)?.received, 1);
    /// # Ok(()) }
    /// ```
    pub fn evict(&self, range: impl KeyRange) -> Result<u64> {
        self.commit(|writer| writer.evict(range))
    }
}

impl Store {
    /// Forgets the tree called `name` with its records and indexes, and says whether it existed.
    /// It is an [eviction](Tree::evict): peers keep the tree, and a sync brings it back. To delete
    /// the records everywhere, [`clear`](Tree::clear) the tree and sync first.
    ///
    /// The default tree is refused. One whose merge function this handle has stays, empty.
    pub fn drop_tree(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        self.open_tree(name)?.commit(Writer::drop_selected)
    }

    /// Removes the [local tree](Self::open_local_tree) called `name`, and says whether it existed.
    pub fn drop_local_tree(&self, name: impl AsRef<[u8]>) -> Result<bool> {
        self.open_local_tree(name)?.commit(Writer::drop_selected)
    }
}

/// The mark of the tree that has this `name` and `note`, if it may have forgotten records. A tree
/// with no note yet may be one that was dropped and made again.
pub(super) fn eviction_mark(
    snapshot: &Snapshot,
    name: &[u8],
    note: &[u8],
) -> Result<Option<EvictionMark>> {
    if note.is_empty() {
        return Ok(dropped::mark(snapshot, name)?);
    }
    Ok(EvictionMark::decode(note))
}

impl Writer {
    /// [`Tree::evict`], within this transaction.
    pub fn evict(&mut self, range: impl KeyRange) -> Result<u64> {
        self.check_evictable()?;
        let mut forgotten = self.forgotten()?;
        let keys = self.for_each_key(&range.span(), false, |writer, key| {
            forgotten.add(key, writer.outlast(key)?);
            writer.mark_and_erase(key)
        });
        // Also after an error, as the caller may commit what was done.
        if self.tree().evicting {
            forgotten.save(&mut self.txn)?;
        }
        let keys = keys?;
        self.for_each_key(&range.span(), true, |writer, key| writer.evict_key(key, false))?;
        Ok(keys)
    }

    /// Forgets the record of `key` in the selected tree, which is `live` or a tombstone.
    pub(crate) fn evict_key(&mut self, key: &[u8], live: bool) -> Result<()> {
        let (is_first, version) = (!self.tree().evicting, self.outlast(key)?);
        self.mark_and_erase(key)?;
        if (live || is_first) && !self.tree().is_local() {
            let mut forgotten = self.forgotten()?;
            if live {
                forgotten.add(key, version);
            }
            forgotten.save(&mut self.txn)?;
        }
        Ok(())
    }

    fn forgotten(&mut self) -> Result<Forgotten> {
        let name = self.tree().name.clone();
        Ok(Forgotten::open(&mut self.txn, &name, self.clock.latest())?)
    }

    fn mark_and_erase(&mut self, key: &[u8]) -> Result<()> {
        self.mark_as_forgetting()?;
        self.erase(key)
    }

    pub(super) fn mark_as_forgetting(&mut self) -> Result<()> {
        if !self.tree().evicting && !self.tree().is_local() {
            self.check_evictable()?;
            self.txn.require_format_2()?;
            let mark = EvictionMark::after(self.txn.base().commit(), self.eviction_mark()?);
            self.set_mark(mark)?;
            self.tree_mut().evicting = true;
        }
        Ok(())
    }

    /// Fails if the selected tree has a merge function.
    fn check_evictable(&self) -> Result<()> {
        match self.tree() {
            OpenTree { policy: Policy { merge: None, .. }, .. } => Ok(()),
            OpenTree { name, .. } => Err(Error::MergeEvict { tree: name.clone() }),
        }
    }

    /// The selected tree's mark, if it may have forgotten records.
    pub(super) fn eviction_mark(&self) -> Result<Option<EvictionMark>> {
        let tree = self.tree();
        match self.txn.tree_note(tree.id) {
            [] if tree.dropped.is_some() => Ok(tree.dropped),
            note => eviction_mark(self.txn.base(), &tree.name, note),
        }
    }

    /// Clears the selected tree's mark if it is still `seen`, so that nothing has been evicted
    /// since. Returns whether it did. The caller vouches that the tree holds again whatever it had
    /// forgotten: a source that merely has no mark may never have had those records.
    pub(super) fn clear_eviction_mark(&mut self, seen: EvictionMark) -> Result<bool> {
        let unchanged = self.eviction_mark()? == Some(seen);
        if unchanged {
            self.txn.set_tree_note(self.tree().id, &Policy::default().encode())?;
            self.tree_mut().evicting = false;
            let name = self.tree().name.clone();
            Forgotten::clear(&mut self.txn, &name)?;
            damage::clear(&mut self.txn, &name)?;
        }
        Ok(unchanged)
    }

    /// Stores the selected tree's policy, but no horizon while the tree has a mark.
    pub(crate) fn set_policy(&mut self, policy: Policy) -> Result<()> {
        if let (None, Some(mark)) = (&policy.merge, self.eviction_mark()?) {
            return self.set_mark(mark);
        }
        self.txn.set_tree_note(self.tree().id, &policy.encode())?;
        self.tree_mut().policy = policy;
        Ok(())
    }

    fn set_mark(&mut self, mark: EvictionMark) -> Result<()> {
        self.txn.set_tree_note(self.tree().id, &mark.encode())?;
        self.tree_mut().policy = Policy::default();
        Ok(())
    }

    /// Drops the selected tree, and says whether it existed.
    pub(crate) fn drop_selected(&mut self) -> Result<bool> {
        let OpenTree { id, catalog, mut dropped, .. } = *self.tree();
        let name = self.tree().name.clone();
        if catalog == Catalog::Main {
            if name.is_empty() {
                return Err(Error::DropDefaultTree);
            }
            let mark = EvictionMark::decode(self.txn.tree_note(id));
            // A merge function's name takes the place of any mark that the tree had.
            let hides_mark = self.tree().policy.merge.is_some() && self.txn.base().is_format_2();
            let mut forgotten = None;
            if self.committed().summary().live > 0 || mark.is_some() || hides_mark {
                dropped = Some(dropped::remember(&mut self.txn, &name, mark)?);
                forgotten = Some(self.forgotten()?);
            }
            let mut records = self.committed().cursor();
            while let Some(record) = records.next()? {
                let version = self.outlast_version(Version::from_micros(record.stamp()));
                if let Some(forgotten) = forgotten.as_mut().filter(|_| record.is_live()) {
                    forgotten.add(&record.key(), version);
                }
            }
            forgotten.map_or(Ok(()), |forgotten| forgotten.save(&mut self.txn))?;
        }
        self.drop_indexes()?;
        let existed = self.txn.drop_tree(id)?;
        let policy = self.open_policy(id, catalog, &name)?;
        *self.tree_mut() =
            OpenTree { id, catalog, name, policy, evicting: false, writes: 0, dropped };
        Ok(existed)
    }
}
