//! Forgetting records and whole trees without deleting them.
//!
//! A horizon claims that the tree has seen every older record, and a peer may drop one of its own
//! on that claim. So a range that forgets records loses its horizon, and gets none until it is full.

use rangekv_tree::{Catalog, Transaction};

use super::old;
use super::row::{Fill, Forgetting, Lack, Row};
use super::table::{self, Counts, Table};
use crate::error::{Error, Result};
use crate::record::{Policy, Precedence};
use crate::store::handle::Store;
use crate::store::range::KeyRange;
use crate::store::scope::Flow;
use crate::store::steps::{Step, Steps};
use crate::store::tree::Tree;
use crate::store::writer::{Gap, OpenTree, Writer};

/// After so many drops, the tables of trees that are gone give way to a filter of their names.
const MAX_DROPS: u64 = 1024;
/// So many of those note the span of their keys, which takes a page. The others are forgotten whole.
const EXACT_DROPS: u64 = 32;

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

/// The records that are going from one range of a tree.
pub(in crate::store) struct Evicted {
    tree: Vec<u8>,
    /// The range, and its rows.
    from: Vec<u8>,
    to: Option<Vec<u8>>,
    rows: Steps<Row>,
    /// The lowest and the highest key.
    keys: Option<(Vec<u8>, Vec<u8>)>,
    forgetting: Forgetting,
}

impl Evicted {
    fn add(&mut self, key: &[u8], Precedence { version, live }: Precedence) {
        let earlier = self.rows.get(key).fill.forgetting();
        // One that was forgotten before and has come back is counted already.
        self.forgetting.records += u64::from(live && earlier.is_none_or(|it| version > it.newest));
        self.forgetting.newest = self.forgetting.newest.max(version);
        match &mut self.keys {
            None => self.keys = Some((key.to_vec(), key.to_vec())),
            Some((lowest, _)) if *key < **lowest => key.clone_into(lowest),
            Some((_, highest)) if *key > **highest => key.clone_into(highest),
            Some(_) => {}
        }
    }
}

impl Writer {
    /// [`Tree::evict`], within this transaction.
    pub fn evict(&mut self, range: impl KeyRange) -> Result<u64> {
        self.check_evictable()?;
        let span = range.span();
        if !self.has_tables() || self.tree().is_local() {
            return self.evict_and_mark(&span);
        }
        let (mut evicted, mut keys) = (self.begin_evicting(&span.from, span.to.as_deref())?, 0);
        let erased = self.for_each_key(&span, true, |writer, key| {
            let Some(record) = writer.txn.stamp(writer.tree().id, key)?.map(Precedence::from)
            else {
                return Ok(());
            };
            keys += u64::from(record.live);
            evicted.add(key, record);
            writer.outlast_version(record.version);
            writer.erase(key)
        });
        // Also after an error, as the caller may commit what was done.
        self.note_evicted(Some(evicted))?;
        erased.map(|_| keys)
    }

    /// Forgets the `record` of `key`, which lies in `range` of the selected tree. The transaction must
    /// end with [`note_evicted`](Self::note_evicted).
    pub(in crate::store) fn evict_key(
        &mut self,
        (key, record): (&[u8], Precedence),
        range: Step<'_, Flow>,
        evicted: &mut Option<Evicted>,
    ) -> Result<()> {
        if !self.has_tables() {
            return self.evict_key_and_mark(key, record.live);
        }
        self.check_evictable()?;
        let is_elsewhere = |it: &mut Evicted| it.tree != self.tree().name || it.from != range.from;
        let earlier = evicted.take_if(is_elsewhere);
        self.note_evicted(earlier)?;
        let so_far =
            evicted.take().map_or_else(|| self.begin_evicting(range.from, range.to), Ok)?;
        evicted.insert(so_far).add(key, record);
        self.outlast_version(record.version);
        self.erase(key)
    }

    fn begin_evicting(&mut self, from: &[u8], to: Option<&[u8]>) -> Result<Evicted> {
        let tree = self.tree().name.clone();
        let rows = Table::within(&mut self.txn, Some(&tree))?.around(from, to)?;
        let forgetting =
            Forgetting { number: 0, records: 0, newest: self.clock.latest(), is_loss: false };
        Ok(Evicted {
            tree,
            from: from.to_vec(),
            to: to.map(<[u8]>::to_vec),
            rows,
            keys: None,
            forgetting,
        })
    }

    /// Only the span of the keys counts as forgotten. It is joined with the earlier ones in the same
    /// range, so that a store which evicts again and again needs no more rows.
    pub(in crate::store) fn note_evicted(&mut self, evicted: Option<Evicted>) -> Result<()> {
        let Some(Evicted { tree, from, to, rows, keys: Some((lowest, highest)), forgetting }) =
            evicted
        else {
            return Ok(());
        };
        let past = [&highest[..], &[0]].concat();
        let (mut start, mut end) = (&lowest[..], Some(&past[..]));
        for row in
            rows.within(&from, to.as_deref()).filter(|row| row.value.fill.lack() == Lack::Forgotten)
        {
            (start, end) = (start.min(row.from), later_end(end, row.to));
        }
        let selected = self.tree().name.clone();
        self.select(&tree)?;
        self.forget(start, end, forgetting)?;
        self.select(&selected).map(drop)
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
        let was_filled = self.committed().counts().all > 0;
        let existed = self.txn.drop_tree(id)?;
        let policy = self.open_policy(id, catalog, &name)?;
        if was_filled {
            self.note_gap(b"", None);
        }
        let gap = self.tree_mut().gap.take().map(|gap| Gap { is_drop: true, ..gap });
        *self.tree_mut() = OpenTree { dropped, gap, ..OpenTree::new(id, catalog, name, policy) };
        Ok(existed)
    }

    /// The tree's table outlasts it, for a tree that is made again under its name.
    fn forget_tree(&mut self) -> Result<()> {
        self.change_rows(b"", None, |row| Row { fill: row.fill, ..Row::default() })?;
        let (mut evicted, mut records) =
            (self.begin_evicting(b"", None)?, self.committed().cursor());
        while let Some(record) = records.next()? {
            let precedence = Precedence::from((record.stamp(), record.is_live()));
            self.outlast_version(precedence.version);
            evicted.add(&record.key(), precedence);
        }
        if self.committed().counts().live > 0 {
            let is_one_of_many = Counts::change(&mut self.txn, |_| {})?.drops >= EXACT_DROPS;
            if is_one_of_many && evicted.rows.iter().count() == 1 {
                // Other keys could make up any count, so only a later horizon fills it.
                self.forget(b"", None, Forgetting { records: u64::MAX, ..evicted.forgetting })?;
            } else {
                self.note_evicted(Some(evicted))?;
            }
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
            if is_gone && rows.values().map(|row| row.fill.lack()).max() == Some(Lack::Forgotten) {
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
            (start, end) = (start.min(row.from), later_end(end, row.to));
        }
    }
    let row = Row { fill: Fill::Forgot(forgetting), ..Row::default() };
    table::write(txn, Some(name), &Steps::over(start, end, Flow::BOTH), &Steps::uniform(row))
}

fn later_end<'a>(one: Option<&'a [u8]>, other: Option<&'a [u8]>) -> Option<&'a [u8]> {
    one.zip(other).map(|(one, other)| one.max(other))
}
