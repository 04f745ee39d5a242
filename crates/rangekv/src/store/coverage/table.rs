//! Where the rows lie. In format 3 a tree's *table* is an internal tree, with an entry for each
//! bound. A tree with no table of its own has the store's common one, which holds no horizon.
//!
//! The first row is in the table's note, so a table of one row takes no page. An older format has
//! no tables, and `old` makes rows of what it has.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_tree::{Catalog, Entry, Result, Snapshot, Transaction, Tree};

use super::old;
use super::row::{Lack, Row};
use super::spans::merge_rows;
use crate::record::{Policy, Version};
use crate::store::scope::{Flow, Scopes};
use crate::store::steps::{PerTree, Steps};

/// The common table. Every other internal tree of this module has a name that starts so.
pub(super) const COMMON: &[u8] = b"ranges";
/// Before the name of the tree whose own table it is.
pub(in crate::store) const OWN: &[u8] = b"ranges/";
const COUNTS: &[u8] = b"ranges#";

/// A table that grows past this is merged down by a quarter. A client's own range takes two rows.
const MAX_ROWS: usize = 1 << 15;

/// A tree's name, or `None` for all trees that have no table of their own.
pub(super) type Owner<'a> = Option<&'a [u8]>;

/// What has happened to the store's tables, so that a follower can tell at a glance.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts {
    pub forgettings: u64,
    pub horizon_changes: u64,
    /// Since the tables of dropped trees were last cleared out.
    pub drops: u64,
    /// The syncs that have changed a horizon. Until the first, all come from the store's own purges.
    pub adoptions: u64,
}

impl Counts {
    pub fn of(snapshot: &Snapshot) -> Result<Self> {
        Ok(Self::decode(snapshot.tree_in(Catalog::Internal, COUNTS)?.note()))
    }

    fn decode(note: &[u8]) -> Self {
        let word =
            |index: usize| note.as_chunks().0.get(index).map_or(0, |it| u64::from_le_bytes(*it));
        Self { forgettings: word(0), horizon_changes: word(1), drops: word(2), adoptions: word(3) }
    }

    /// Gives the counts as `change` has left them.
    pub fn change(txn: &mut Transaction, change: impl FnOnce(&mut Self)) -> Result<Self> {
        let id = txn.open_in(Catalog::Internal, COUNTS)?;
        let mut counts = Self::decode(txn.tree_note(id));
        change(&mut counts);
        let words = [counts.forgettings, counts.horizon_changes, counts.drops, counts.adoptions];
        txn.set_tree_note(id, words.map(u64::to_le_bytes).as_flattened()).map(|()| counts)
    }
}

fn place(owner: Owner<'_>) -> Vec<u8> {
    owner.map_or(COMMON.to_vec(), |name| [OWN, name].concat())
}

/// Whose table the internal tree of this name is, if it is one.
pub(super) fn owner_of(place: &[u8]) -> Option<Owner<'_>> {
    place.strip_prefix(OWN).map(Some).or((place == COMMON).then_some(None))
}

/// The trees that have a table of their own, though they may no longer exist.
pub(super) fn owners(snapshot: &Snapshot) -> Result<Vec<Vec<u8>>> {
    let places = snapshot.tree_names_in(Catalog::Internal, OWN)?;
    Ok(places.into_iter().map(|place| place[OWN.len()..].to_vec()).collect())
}

/// One tree's rows, ready to be read.
pub(super) enum Table {
    Stored(Tree),
    Made(Steps<Row>),
}

impl Table {
    pub fn of(snapshot: &Snapshot, owner: Owner<'_>) -> Result<Self> {
        match snapshot.format() {
            ..3 => old::rows(snapshot, owner).map(Self::Made),
            _ => Self::find(snapshot, owner, |place| snapshot.tree_in(Catalog::Internal, place)),
        }
    }

    /// With the transaction's changes, in format 3.
    pub fn within(txn: &mut Transaction, owner: Owner<'_>) -> Result<Self> {
        let base = txn.base().clone();
        Self::find(&base, owner, |place| {
            let id = txn.open_in(Catalog::Internal, place)?;
            txn.view(id)
        })
    }

    fn find(
        snapshot: &Snapshot,
        owner: Owner<'_>,
        mut open: impl FnMut(&[u8]) -> Result<Tree>,
    ) -> Result<Self> {
        let own = open(&place(owner))?;
        let Some(name) = owner.filter(|_| own.note().is_empty()) else {
            return Ok(Self::Stored(own));
        };
        Ok(match old::dropped_row(snapshot, name)? {
            Some(row) => Self::Made(Steps::uniform(row)),
            None => Self::Stored(open(COMMON)?),
        })
    }

    pub fn bounds(&self) -> u64 {
        match self {
            Self::Stored(table) => table.counts().all,
            Self::Made(rows) => rows.len() as u64 - 1,
        }
    }

    pub fn all(&self) -> Result<Steps<Row>> {
        self.around(b"", None)
    }

    /// The rows from the one that has `from` to the first that starts past `to`, with their true
    /// bounds. What it gives for keys outside those means nothing.
    pub fn around(&self, from: &[u8], to: Option<&[u8]>) -> Result<Steps<Row>> {
        let table = match self {
            Self::Made(rows) => return Ok(rows.clone()),
            Self::Stored(table) => table,
        };
        let mut cursor = table.cursor();
        cursor.seek(from)?;
        // Two before, so that the one that has `from` keeps its bound.
        let first = cursor.rank().checked_sub(2);
        cursor.seek_rank(first.unwrap_or(0))?;
        let mut rows = Steps::uniform(Row::decode(table.note()));
        while let Some(entry) = cursor.next()? {
            let bound = entry.key();
            rows.push(&bound, Row::decode(&entry.value()?.unwrap_or_default()));
            if to.is_some_and(|to| *to < *bound) {
                break;
            }
        }
        Ok(rows)
    }

    /// The rows in `scope`, and the default row elsewhere. It costs what is in scope.
    pub fn clipped(&self, scope: &Steps<Flow>) -> Result<Steps<Row>> {
        let mut rows = Steps::default();
        for range in scope.map(|flow| flow.is_any()).set() {
            for row in self.around(range.from, range.to)?.within(range.from, range.to) {
                rows.append(row.from, row.to, *row.value);
            }
        }
        Ok(rows)
    }
}

/// The [clipped](Table::clipped) rows of all trees.
pub(super) fn read(snapshot: &Snapshot, scopes: &Scopes) -> Result<PerTree<Row>> {
    let mut rows = PerTree::new(Table::of(snapshot, None)?.clipped(&scopes.others)?);
    for name in trees_to_read(snapshot, scopes)? {
        rows.insert(&name, Table::of(snapshot, Some(&name))?.clipped(scopes.of(&name))?);
    }
    Ok(rows)
}

/// The trees whose rows in `scopes` may not be those of the common table.
pub(super) fn trees_to_read(snapshot: &Snapshot, scopes: &Scopes) -> Result<BTreeSet<Vec<u8>>> {
    let mut names: BTreeSet<_> = scopes.named.keys().cloned().collect();
    if scopes.has_other_trees() {
        names.extend(owners(snapshot)?);
        if snapshot.format() < 3 || old::has_dropped(snapshot)? {
            names.extend(snapshot.tree_names()?.into_iter().chain([Vec::new()]));
        }
    }
    Ok(names)
}

/// Gives the keys in `scope` these `rows`.
pub(super) fn write(
    txn: &mut Transaction,
    owner: Owner<'_>,
    scope: &Steps<Flow>,
    rows: &Steps<Row>,
) -> Result<()> {
    let old = Table::within(txn, owner)?.clipped(scope)?;
    let rows = rows.zip(scope, |row, flow| if flow.is_any() { *row } else { Row::default() });
    if old == rows {
        return Ok(());
    }
    let id = txn.open_in(Catalog::Internal, &place(owner))?;
    make_own(txn, owner)?;
    for range in scope.map(|flow| flow.is_any()).set() {
        let before = Table::within(txn, owner)?.around(range.from, range.to)?;
        let new = Steps::over(range.from, range.to, true).zip(&rows, |is, row| is.then_some(*row));
        let after = before.zip(&new, |old, new| new.unwrap_or(*old));
        store(txn, owner, &before, &after, range.from.is_empty())?;
    }
    let is_too_long = txn.view(id)?.counts().all >= MAX_ROWS as u64;
    if is_too_long {
        let all = Table::within(txn, owner)?.all()?;
        store(txn, owner, &all, &merge_rows(&all, MAX_ROWS / 4 * 3), true)?;
    }
    let (old, new) = (old.map(|row| row.horizon), rows.map(|row| row.horizon));
    if let Some(name) = owner.filter(|_| is_too_long || old != new) {
        Counts::change(txn, |counts| counts.horizon_changes += 1)?;
        let is_raised =
            !is_too_long && old.zip(&new, |old, new| old.at <= new.at) == Steps::uniform(true);
        note_lowest_horizon(txn, name, is_raised)?;
    }
    Ok(())
}

/// Gives `owner` a table of its own, with the rows that it has now.
pub(super) fn make_own(txn: &mut Transaction, owner: Owner<'_>) -> Result<()> {
    let id = txn.open_in(Catalog::Internal, &place(owner))?;
    if txn.tree_note(id).is_empty() {
        let rows = Table::within(txn, owner)?.all()?;
        store(txn, owner, &Steps::default(), &rows, true)?;
    }
    Ok(())
}

/// Replaces the entries of the rows `before` with those `after`, and perhaps the first row too.
fn store(
    txn: &mut Transaction,
    owner: Owner<'_>,
    before: &Steps<Row>,
    after: &Steps<Row>,
    with_first: bool,
) -> Result<()> {
    let id = txn.open_in(Catalog::Internal, &place(owner))?;
    let mut gone: BTreeMap<_, _> = before.iter().skip(1).map(|row| (row.from, row.value)).collect();
    for row in after.iter().skip(1) {
        if gone.remove(row.from) != Some(row.value) {
            // A purge and an eviction must work on a full disk.
            let value = row.value.encode();
            txn.put_in_reserve(id, Entry { key: row.from, stamp: 0, value: Some(&value) })?;
        }
    }
    gone.into_keys().try_for_each(|bound| txn.delete(id, bound))?;
    if with_first { txn.set_tree_note(id, &after.get(b"").encode()) } else { Ok(()) }
}

/// A tree's note has the horizon that holds for all its keys, as in the older formats.
fn note_lowest_horizon(txn: &mut Transaction, name: &[u8], is_raised: bool) -> Result<()> {
    let (tree, id) = (txn.open(name)?, txn.open_in(Catalog::Internal, &place(Some(name)))?);
    let (policy, table) = (Policy::decode(txn.tree_note(tree)), txn.view(id)?);
    let floor = if is_raised { policy.horizon } else { Version::MIN };
    let (mut horizon, mut cursor) = (Row::decode(table.note()).horizon.at, table.cursor());
    while horizon > floor
        && let Some(entry) = cursor.next()?
    {
        horizon = horizon.min(Row::decode(&entry.value()?.unwrap_or_default()).horizon.at);
    }
    if horizon == policy.horizon || policy.merge.is_some() {
        return Ok(());
    }
    txn.set_tree_note(tree, &Policy { horizon, ..policy }.encode())
}

/// Replaces a whole table without reading it, as it may be damaged.
pub(super) fn replace(txn: &mut Transaction, owner: Owner<'_>, rows: &Steps<Row>) -> Result<()> {
    remove(txn, owner)?;
    store(txn, owner, &Steps::default(), rows, true)?;
    Counts::change(txn, |counts| counts.horizon_changes += 1)?;
    owner.map_or(Ok(()), |name| note_lowest_horizon(txn, name, false))
}

pub(super) fn remove(txn: &mut Transaction, owner: Owner<'_>) -> Result<()> {
    let id = txn.open_in(Catalog::Internal, &place(owner))?;
    txn.drop_tree(id).map(drop)
}

/// A table's owner, and its rows before and after.
type Changed = (Option<Vec<u8>>, [Steps<Row>; 2]);

/// New rows for the keys in one set of scopes, worked out from one commit.
pub(super) struct Rewrite<'a> {
    scopes: &'a Scopes,
    /// The common table comes first.
    pub tables: Vec<Changed>,
}

impl<'a> Rewrite<'a> {
    /// Shows `change` the clipped rows of the common table, of each tree in scope that has others,
    /// and of the trees in `also`. It keeps those that must be written, before and after.
    pub fn plan<'name, E: From<rangekv_tree::Error>>(
        snapshot: &Snapshot,
        scopes: &'a Scopes,
        also: impl Iterator<Item = &'name Vec<u8>>,
        mut change: impl FnMut(Owner<'_>, &Steps<Row>) -> Result<Steps<Row>, E>,
    ) -> Result<Self, E> {
        let mut names = trees_to_read(snapshot, scopes)?;
        names.extend(also.filter(|name| scopes.has_tree(name)).cloned());
        let mut tables: Vec<(Option<Vec<u8>>, _)> = Vec::new();
        for owner in [None].into_iter().chain(names.into_iter().map(Some)) {
            let scope = scope_of(scopes, owner.as_deref());
            let old = Table::of(snapshot, owner.as_deref())?.clipped(scope)?;
            let new = change(owner.as_deref(), &old)?;
            let new =
                new.zip(scope, |row, flow| if flow.is_any() { row.tidy() } else { Row::default() });
            // A tree that is to stay as it was needs a table of its own once the common one changes.
            if new != old || tables.first().is_some_and(|(owner, _)| owner.is_none()) {
                tables.push((owner, [old, new]));
            }
        }
        Ok(Self { scopes, tables })
    }

    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn write(&self, txn: &mut Transaction) -> Result<()> {
        self.tables.iter().try_for_each(|(owner, [_, rows])| {
            write(txn, owner.as_deref(), scope_of(self.scopes, owner.as_deref()), rows)
        })
    }
}

pub(super) fn scope_of<'a, T: PartialEq>(all: &'a PerTree<T>, owner: Owner<'_>) -> &'a Steps<T> {
    owner.map_or(&all.others, |name| all.of(name))
}

/// Whether the store knows that it leaves out some keys of every tree, or whole trees.
pub(super) fn has_left_out(snapshot: &Snapshot) -> Result<bool> {
    Ok(Table::of(snapshot, None)?.all()?.values().any(|row| row.fill.lack() == Lack::LeftOut))
}
