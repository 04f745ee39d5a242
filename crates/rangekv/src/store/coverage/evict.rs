//! Forgetting records and whole trees without deleting them.
//!
//! A horizon claims that the tree has seen every older record, and a peer may drop one of its own
//! on that claim. So a range that forgets records loses its horizon, and gets none until it is full.

use rangekv_tree::{Catalog, Transaction};

use super::old;
use super::row::{Fill, Forgetting, Row};
use super::table::{self, Counts, Table};
use crate::error::{Error, Result};
use crate::record::{Policy, Version};
use crate::store::handle::Store;
use crate::store::range::KeyRange;
use crate::store::scope::Flow;
use crate::store::steps::{Step, Steps};
use crate::store::tree::Tree;
use crate::store::writer::{OpenTree, Writer};

/// After so many drops, the tables of trees that are gone give way to a filter of their names.
const MAX_DROPS: u64 = 1024;

impl Tree {
    /// Forgets the records in `range`, tombstones included, and returns how many keys had a value.
    /// Unlike a delete it does not spread: peers keep the records, and a sync brings them back.
    ///
    /// The range loses its horizon, and gets none from a [purge](Self::purge) or a peer until a sync
    /// has brought the records back. A tree with a merge function is refused.
    ///
    /// In a store of format 1 or 2 that goes for the whole tree. The first eviction makes format 1
    /// into 2, and fails while a program with rangekv 0.1 has the file open for writing.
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

/// The records that a transaction has evicted one by one from a range, and has yet to note.
pub(in crate::store) struct Evicted {
    tree: Vec<u8>,
    from: Vec<u8>,
    to: Option<Vec<u8>>,
    forgetting: Forgetting,
}

impl Writer {
    /// [`Tree::evict`], within this transaction.
    pub fn evict(&mut self, range: impl KeyRange) -> Result<u64> {
        self.check_evictable()?;
        let span = range.span();
        if !self.has_tables() || self.tree().is_local() {
            return self.evict_and_mark(&span);
        }
        let (from, to, mut forgetting) = (&span.from, span.to.as_deref(), self.nothing_forgotten());
        let summary = self.txn.view(self.tree().id)?.range_summary(from, to)?;
        if summary.count == 0 {
            return Ok(0);
        }
        forgetting.records = summary.live;
        let erased = self.for_each_key(&span, true, |writer, key| {
            forgetting.newest = forgetting.newest.max(writer.outlast(key)?);
            writer.erase(key)
        });
        // Also after an error, as the caller may commit what was done.
        self.forget(from, to, forgetting)?;
        erased.map(|_| summary.live)
    }

    /// Forgets the record of `key`, which is `live` or a tombstone, and lies in `range` of the
    /// selected tree. The transaction must end with [`note_evicted`](Self::note_evicted).
    pub(in crate::store) fn evict_key(
        &mut self,
        (key, live): (&[u8], bool),
        range: Step<'_, Flow>,
        evicted: &mut Option<Evicted>,
    ) -> Result<()> {
        if !self.has_tables() {
            return self.evict_key_and_mark(key, live);
        }
        self.check_evictable()?;
        let (newest, tree) = (self.outlast(key)?, self.tree().name.clone());
        self.note_evicted(evicted.take_if(|it| it.tree != tree || it.from != range.from))?;
        let Evicted { forgetting, .. } = evicted.get_or_insert_with(|| Evicted {
            tree,
            from: range.from.to_vec(),
            to: range.to.map(<[u8]>::to_vec),
            forgetting: self.nothing_forgotten(),
        });
        forgetting.records += u64::from(live);
        forgetting.newest = forgetting.newest.max(newest);
        self.erase(key)
    }

    pub(in crate::store) fn note_evicted(&mut self, evicted: Option<Evicted>) -> Result<()> {
        if let Some(Evicted { tree, from, to, forgetting }) = evicted {
            let selected = self.tree().name.clone();
            self.select(&tree)?;
            self.forget(&from, to.as_deref(), forgetting)?;
            self.select(&selected)?;
        }
        Ok(())
    }

    fn nothing_forgotten(&self) -> Forgetting {
        Forgetting { number: 0, records: 0, newest: self.clock.latest(), is_loss: false }
    }

    pub(super) fn forget(
        &mut self,
        from: &[u8],
        to: Option<&[u8]>,
        forgetting: Forgetting,
    ) -> Result<()> {
        let name = self.tree().name.clone();
        forget(&mut self.txn, &name, from, to, forgetting)?;
        self.reread_horizons();
        Ok(())
    }

    /// Fails if the selected tree has a merge function.
    pub(super) fn check_evictable(&self) -> Result<()> {
        match self.tree() {
            OpenTree { policy: Policy { merge: None, .. }, .. } => Ok(()),
            OpenTree { name, .. } => Err(Error::MergeEvict { tree: name.clone() }),
        }
    }

    /// Drops the selected tree, and says whether it existed.
    pub(crate) fn drop_selected(&mut self) -> Result<bool> {
        let OpenTree { id, catalog, mut dropped, .. } = *self.tree();
        let name = self.tree().name.clone();
        match catalog {
            Catalog::Main if name.is_empty() => return Err(Error::DropDefaultTree),
            Catalog::Main if self.has_tables() => self.forget_tree()?,
            Catalog::Main => dropped = self.mark_as_dropped()?,
            _ => {}
        }
        self.drop_indexes()?;
        let existed = self.txn.drop_tree(id)?;
        let policy = self.open_policy(id, catalog, &name)?;
        *self.tree_mut() = OpenTree { dropped, ..OpenTree::new(id, catalog, name, policy) };
        Ok(existed)
    }

    /// The tree's table outlasts it, for a tree that is made again under its name.
    fn forget_tree(&mut self) -> Result<()> {
        let (mut forgetting, mut records) = (self.nothing_forgotten(), self.committed().cursor());
        while let Some(record) = records.next()? {
            let version = self.outlast_version(Version::from_micros(record.stamp()));
            forgetting.newest = forgetting.newest.max(version);
            forgetting.records += u64::from(record.is_live());
        }
        match forgetting.records {
            0 => self.change_rows(b"", None, |row| Row { fill: row.fill, ..Row::default() })?,
            _ => self.forget(b"", None, forgetting)?,
        }
        let count = |counts: &mut Counts| counts.drops = (counts.drops + 1) % MAX_DROPS;
        if self.committed().exists() && Counts::change(&mut self.txn, count)?.drops == 0 {
            self.clear_out_tables()?;
        }
        Ok(())
    }

    fn clear_out_tables(&mut self) -> Result<()> {
        let base = self.txn.base().clone();
        // The filter may take any name for a dropped one, so each tree that is there needs a table.
        for name in base.tree_names()?.into_iter().chain([Vec::new()]) {
            table::make_own(&mut self.txn, Some(&name))?;
        }
        for name in table::owners(&base)? {
            let rows = Table::of(&base, Some(&name))?.all()?;
            let is_gone =
                !base.tree(&name)?.exists() && self.opened(Catalog::Main, &name).is_none();
            if is_gone
                && rows.values().all(|row| row.fill.forgetting().is_some_and(|it| !it.is_loss))
            {
                old::remember(&mut self.txn, &name, None)?;
                table::remove(&mut self.txn, Some(&name))?;
            } else if is_gone && rows == Table::of(&base, None)?.all()? {
                table::remove(&mut self.txn, Some(&name))?;
            }
        }
        Ok(())
    }
}

/// Notes that the tree called `name` has forgotten records of a range. Earlier forgettings that
/// overlap it become one with it, as no one knows where in them their records lay.
pub(super) fn forget(
    txn: &mut Transaction,
    name: &[u8],
    from: &[u8],
    to: Option<&[u8]>,
    mut forgetting: Forgetting,
) -> rangekv_tree::Result<()> {
    forgetting.number = Counts::change(txn, |counts| counts.forgettings += 1)?.forgettings;
    let rows = Table::within(txn, Some(name))?.around(from, to)?;
    let (mut start, mut end) = (from, to);
    for row in rows.within(from, to).map(|part| rows.at(part.from)) {
        if let Some(earlier) = row.value.fill.forgetting() {
            forgetting = forgetting.and(earlier);
            (start, end) =
                (start.min(row.from), end.zip(row.to).map(|(one, other)| one.max(other)));
        }
    }
    let row = Row { fill: Fill::Forgot(forgetting), ..Row::default() };
    table::write(txn, Some(name), &Steps::over(start, end, Flow::BOTH), &Steps::uniform(row))
}
