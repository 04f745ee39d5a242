//! Forgetting records in a store of format 1 or 2.
//!
//! A horizon claims that the tree has seen every older record, and a peer may drop one of its own
//! on that claim. So a tree that forgets gets an [`EvictionMark`] in place of its horizon, and
//! [`Writer::set_policy`], the only way to a horizon, gives it none while the mark is there.

use rangekv_tree::{Snapshot, Transaction, TreeId};

use super::forgotten::Forgotten;
use super::{damage, dropped};
use crate::error::Result;
use crate::record::{EvictionMark, Policy, Version};
use crate::store::range::Span;
use crate::store::writer::Writer;

/// The mark of the tree that has this `name` and `note`, if it may have forgotten records. A tree
/// with no note yet may be one that was dropped and made again.
pub(super) fn eviction_mark(
    snapshot: &Snapshot,
    name: &[u8],
    note: &[u8],
) -> rangekv_tree::Result<Option<EvictionMark>> {
    if note.is_empty() { dropped::mark(snapshot, name) } else { Ok(EvictionMark::decode(note)) }
}

/// For a salvaged tree that has lost records. With a horizon, it would hold them back when a peer
/// brings them. It may also have lost the mark of an eviction.
pub(in crate::store::coverage) fn note_lost_records(
    txn: &mut Transaction,
    tree: TreeId,
) -> rangekv_tree::Result<()> {
    if Policy::decode(txn.tree_note(tree)).merge.is_some() {
        return Ok(());
    }
    let note = match txn.base().is_format_2() {
        true => EvictionMark::after(txn.base().commit(), None).encode(),
        false => Policy::default().encode(),
    };
    txn.set_tree_note(tree, &note)
}

impl Writer {
    /// Evicts a range, and gives the number of keys that had a value.
    pub(in crate::store::coverage) fn evict_and_mark(&mut self, span: &Span<'_>) -> Result<u64> {
        let mut forgotten = self.forgotten()?;
        let keys = self.for_each_key(span, false, |writer, key| {
            forgotten.add(key, writer.outlast(key)?);
            writer.mark_as_forgetting()?;
            writer.erase(key)
        });
        // Also after an error, as the caller may commit what was done.
        if self.tree().evicting {
            forgotten.save(&mut self.txn)?;
        }
        let keys = keys?;
        self.for_each_key(span, true, |writer, key| writer.evict_key_and_mark(key, false))?;
        Ok(keys)
    }

    /// Forgets the record of `key` in the selected tree, which is `live` or a tombstone.
    pub(in crate::store::coverage) fn evict_key_and_mark(
        &mut self,
        key: &[u8],
        live: bool,
    ) -> Result<()> {
        let (is_first, version) = (!self.tree().evicting, self.outlast(key)?);
        self.mark_as_forgetting()?;
        self.erase(key)?;
        if (live || is_first) && !self.tree().is_local() {
            let mut forgotten = self.forgotten()?;
            if live {
                forgotten.add(key, version);
            }
            forgotten.save(&mut self.txn)?;
        }
        Ok(())
    }

    /// Notes the records of the selected tree, which is about to be dropped. Gives its mark.
    pub(in crate::store::coverage) fn mark_as_dropped(&mut self) -> Result<Option<EvictionMark>> {
        let (name, mut dropped) = (self.tree().name.clone(), self.tree().dropped);
        let mark = EvictionMark::decode(self.txn.tree_note(self.tree().id));
        // A merge function's name takes the place of any mark that the tree had.
        let hides_mark = self.tree().policy.merge.is_some() && self.txn.base().is_format_2();
        let mut forgotten = None;
        if self.committed().counts().live > 0 || mark.is_some() || hides_mark {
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
        Ok(dropped)
    }

    /// Makes the selected tree's horizon no later than this.
    pub(in crate::store::coverage) fn lower_whole_horizon(
        &mut self,
        horizon: Version,
    ) -> Result<()> {
        if horizon < self.tree().policy.horizon {
            self.set_policy(Policy { horizon, ..self.tree().policy.clone() })?;
        }
        Ok(())
    }

    /// Drops the old tombstones of a range, and raises the horizon of the whole tree.
    pub(in crate::store::coverage) fn purge_whole(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        before: Version,
    ) -> Result<u64> {
        let horizon = self.tree().policy.horizon;
        if before <= horizon && from.is_empty() && to.is_none() {
            return Ok(0);
        }
        let dropped = self.drop_tombstones(from, to, before, |_| {})?;
        self.set_policy(Policy { horizon: before.max(horizon), ..Policy::default() })?;
        self.clock.advance_to(before);
        Ok(dropped)
    }

    /// Notes that the selected tree may have lost records, up to version `newest`, that no one can name.
    pub(in crate::store::coverage) fn mark_loss(&mut self, newest: Version) -> Result<()> {
        match self.tree().policy.merge {
            // It has no horizon to lose, and its note has no room for a mark.
            Some(_) => self.txn.require_format_2()?,
            None => self.mark_as_forgetting()?,
        }
        let name = self.tree().name.clone();
        Ok(damage::raise_newest(&mut self.txn, &name, newest)?)
    }

    /// Replaces each newest forgotten or lost version for which `mend` gives another. Gives the
    /// highest of the other forgotten ones.
    pub(in crate::store::coverage) fn restamp_marks(
        &mut self,
        mend: impl Fn(Version) -> Option<Version> + Copy,
    ) -> Result<Version> {
        damage::restamp_all(&mut self.txn, mend)?;
        Ok(Forgotten::restamp_all(&mut self.txn, mend)?)
    }

    fn forgotten(&mut self) -> Result<Forgotten> {
        let name = self.tree().name.clone();
        Ok(Forgotten::open(&mut self.txn, &name, self.clock.latest())?)
    }

    fn mark_as_forgetting(&mut self) -> Result<()> {
        if !self.tree().evicting && !self.tree().is_local() {
            self.check_evictable()?;
            self.txn.require_format_2()?;
            let mark = EvictionMark::after(self.txn.base().commit(), self.eviction_mark()?);
            self.set_mark(mark)?;
            self.tree_mut().evicting = true;
        }
        Ok(())
    }

    /// The selected tree's mark, if it may have forgotten records.
    fn eviction_mark(&self) -> Result<Option<EvictionMark>> {
        let tree = self.tree();
        match self.txn.tree_note(tree.id) {
            [] if tree.dropped.is_some() => Ok(tree.dropped),
            note => Ok(eviction_mark(self.txn.base(), &tree.name, note)?),
        }
    }

    /// Clears the selected tree's mark if it is still `seen`, so that nothing has been evicted
    /// since. Returns whether it did. The caller vouches that the tree holds again whatever it had
    /// forgotten: a source that merely has no mark may never have had those records.
    pub(in crate::store::coverage) fn clear_eviction_mark(
        &mut self,
        seen: EvictionMark,
    ) -> Result<bool> {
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
}
