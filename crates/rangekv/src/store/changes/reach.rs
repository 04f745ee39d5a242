//! Whose ranges the commits between two cursors have touched, at a cost that follows those commits
//! and not the number of ranges.
//!
//! A range is touched if a record in it has come, changed or gone, if its horizon or its tree's note
//! has changed, or if its tree was dropped. The older commit need not be pinned: a range that cannot
//! be read in it counts as touched.

use std::collections::{BTreeMap, BTreeSet};

use rangekv_tree::{Bytes, Catalog, Tree};

use super::cursor::ChangeCursor;
use crate::error::Result;
use crate::store::coverage::TABLE_PREFIX;
use crate::store::scope::Scope;

/// Up to so many ranges of a tree are compared by their labels. For more, it costs less to list the
/// keys that have changed, unless there are many of those too.
const FEW_RANGES: usize = 2;
const FEW_KEYS: usize = 64;

/// In formats 1 and 2, the internal tree whose note changes whenever a tree is dropped with records in
/// it. In format 3 that changes the tree's table.
const DROPS: &[u8] = b"dropped";
/// So much of a tree's note may change with its table.
const NOTE_HORIZON_BYTES: usize = 8;

/// The ranges of many owners, each known by a number.
#[derive(Default)]
pub(super) struct Reach {
    by_tree: BTreeMap<Vec<u8>, Ranges>,
    in_every_tree: Ranges,
}

impl Reach {
    pub fn add(&mut self, owner: u64, scopes: &[Scope]) {
        for scope in scopes {
            match &scope.trees {
                None => self.in_every_tree.add(owner, scope),
                Some(names) => names.iter().for_each(|name| {
                    self.by_tree.entry(name.clone()).or_default().add(owner, scope);
                }),
            }
        }
    }

    /// Takes the `scopes` that the owner was added with.
    pub fn remove(&mut self, owner: u64, scopes: &[Scope]) {
        self.in_every_tree.remove(owner);
        for name in scopes.iter().flat_map(|scope| &scope.trees).flatten() {
            if let Some(ranges) = self.by_tree.get_mut(name) {
                ranges.remove(owner);
                if ranges.list.is_empty() {
                    self.by_tree.remove(name);
                }
            }
        }
    }

    /// The owners of the ranges that were touched after `old`, up to `new`.
    pub fn touched(&mut self, old: &ChangeCursor, new: &ChangeCursor) -> Result<BTreeSet<u64>> {
        let mut owners = BTreeSet::new();
        for name in old.trees_touched_until(new)? {
            let concerned =
                self.by_tree.get_mut(&name).into_iter().chain([&mut self.in_every_tree]);
            for ranges in concerned.filter(|ranges| !ranges.list.is_empty()) {
                if ranges.find_touched(&name, [old, new], &mut owners).is_err() {
                    owners.extend(ranges.owners());
                }
            }
        }
        // A dropped tree is not among those that were written.
        if old.tree(Catalog::Internal, DROPS)?.note() != new.tree(Catalog::Internal, DROPS)?.note()
        {
            owners.extend(self.in_every_tree.owners());
            for (name, ranges) in &self.by_tree {
                let [old, new] = both([old, new], Catalog::Main, name)?;
                if old.exists() && !new.exists() {
                    owners.extend(ranges.owners());
                }
            }
        }
        Ok(owners)
    }
}

fn both([old, new]: [&ChangeCursor; 2], catalog: Catalog, name: &[u8]) -> Result<[Tree; 2]> {
    Ok([old.tree(catalog, name)?, new.tree(catalog, name)?])
}

/// Ranges that may overlap, in the order of their starts. They are searched by halving the list.
#[derive(Default)]
struct Ranges {
    list: Vec<Range>,
    /// For each part of the list that a search halves, at the index of its middle: which of its
    /// ranges ends last. Empty from a change until the next search.
    last_to_end: Vec<usize>,
}

struct Range {
    from: Vec<u8>,
    to: Option<Vec<u8>>,
    owner: u64,
}

/// Whether anything has changed from one key up to another.
type HasChanged<'a> = &'a dyn Fn(&[u8], Option<&[u8]>) -> bool;

impl Ranges {
    fn add(&mut self, owner: u64, scope: &Scope) {
        let index = self.list.partition_point(|range| range.from <= scope.from);
        self.list.insert(index, Range { from: scope.from.clone(), to: scope.to.clone(), owner });
        self.last_to_end.clear();
    }

    fn remove(&mut self, owner: u64) {
        self.list.retain(|range| range.owner != owner);
        self.last_to_end.clear();
    }

    fn owners(&self) -> impl Iterator<Item = u64> {
        self.list.iter().map(|range| range.owner)
    }

    fn find_touched(
        &mut self,
        name: &[u8],
        commits: [&ChangeCursor; 2],
        owners: &mut BTreeSet<u64>,
    ) -> Result<()> {
        let [old, new] = both(commits, Catalog::Main, name)?;
        let tables = both(commits, Catalog::Internal, &[TABLE_PREFIX, name].concat())?;
        let skipped = if tables.iter().any(Tree::exists) { NOTE_HORIZON_BYTES } else { 0 };
        let notes = [&old, &new].map(|it| it.note().get(skipped..).unwrap_or(&[]));
        if notes[0] != notes[1] {
            owners.extend(self.owners());
            return Ok(());
        }
        if let moved @ [_, ..] = &moved_horizons(&tables)?[..] {
            let has_moved = |from: &[u8], to: Option<&[u8]>| {
                let below =
                    moved.partition_point(|it| it.1.as_deref().is_some_and(|end| end <= from));
                moved.get(below).is_some_and(|(start, _)| to.is_none_or(|to| **start < *to))
            };
            self.search(&has_moved, owners);
        }
        // Compaction changes every page and no label.
        if old.summary() == new.summary() {
            return Ok(());
        }
        let keys = (self.list.len() > FEW_RANGES).then(|| few_changed_keys(&old, &new)).flatten();
        let has_changed = |from: &[u8], to: Option<&[u8]>| match &keys {
            Some(keys) => (keys.get(keys.partition_point(|key| **key < *from)))
                .is_some_and(|key| to.is_none_or(|to| **key < *to)),
            None => !matches!(
                (old.range_summary(from, to), new.range_summary(from, to)),
                (Ok(old), Ok(new)) if old == new
            ),
        };
        self.search(&has_changed, owners);
        Ok(())
    }

    /// The list must not be empty.
    fn search(&mut self, has_changed: HasChanged<'_>, owners: &mut BTreeSet<u64>) {
        if self.last_to_end.is_empty() {
            self.last_to_end.resize(self.list.len(), 0);
            self.find_last_to_end(0, self.list.len());
        }
        self.search_part(0, self.list.len(), has_changed, owners);
    }

    fn find_last_to_end(&mut self, start: usize, end: usize) -> usize {
        let middle = start.midpoint(end);
        if middle == start {
            return start;
        }
        let halves = [self.find_last_to_end(start, middle), self.find_last_to_end(middle, end)];
        let [left, right] =
            halves.map(|index| (self.list[index].to.is_none(), &self.list[index].to));
        self.last_to_end[middle] = halves[usize::from(left < right)];
        self.last_to_end[middle]
    }

    fn search_part(
        &self,
        start: usize,
        end: usize,
        has_changed: HasChanged<'_>,
        owners: &mut BTreeSet<u64>,
    ) {
        let (first, middle) = (&self.list[start], start.midpoint(end));
        if middle == start {
            owners.extend(has_changed(&first.from, first.to.as_deref()).then_some(first.owner));
        } else if has_changed(&first.from, self.list[self.last_to_end[middle]].to.as_deref()) {
            self.search_part(start, middle, has_changed, owners);
            self.search_part(middle, end, has_changed, owners);
        }
    }
}

/// `None` if there are many, or if the older pages have been reused.
fn few_changed_keys(old: &Tree, new: &Tree) -> Option<Vec<Bytes>> {
    let keys = new.changes_since(old, b"", None).take(FEW_KEYS + 1).collect::<Result<Vec<_>, _>>();
    keys.ok().filter(|keys| keys.len() <= FEW_KEYS)
}

/// The ranges whose entries differ, each up to the next entry. Their starts and their ends ascend.
fn moved_horizons([old, new]: &[Tree; 2]) -> Result<Vec<(Bytes, Option<Bytes>)>> {
    let first = (old.note() != new.note()).then(|| Ok(Bytes::default()));
    let (mut entries, mut moved) = (new.cursor(), Vec::new());
    for start in first.into_iter().chain(new.changes_since(old, b"", None)) {
        let start = start?;
        entries.seek(&[&start, &[0][..]].concat())?;
        moved.push((start, entries.next()?.map(|entry| entry.key())));
    }
    Ok(moved)
}

#[cfg(test)]
mod tests {
    use rangekv_tree::{Entry, Transaction};

    use super::*;
    use crate::store::Store;

    fn now(store: &Store) -> ChangeCursor {
        ChangeCursor::latest(store.database()).unwrap()
    }

    fn scope(tree: Option<&str>, from: &[u8], to: Option<&[u8]>) -> Scope {
        let trees = tree.map(|name| [name.as_bytes().to_vec()].into());
        Scope { trees, from: from.to_vec(), to: to.map(<[u8]>::to_vec) }
    }

    #[test]
    fn it_finds_exactly_the_owners_of_overlapping_ranges_as_they_come_and_go() {
        let (store, mut reach) = (Store::temporary().unwrap(), Reach::default());
        let mut all = BTreeMap::<u64, Vec<Scope>>::new();
        let (mut rng, trees) = (fastrand::Rng::with_seed(1), [Some("a"), Some("b"), None]);
        for round in 0..300 {
            let owner = rng.u64(..=round / 4);
            reach.remove(owner, &all.remove(&owner).unwrap_or_default());
            let scopes = (0..rng.usize(..4)).map(|_| {
                let from = rng.u16(..2000);
                let to = (rng.u8(..10) > 0).then(|| (from + rng.u16(1..200)).to_be_bytes());
                scope(trees[rng.usize(..3)], &from.to_be_bytes(), to.as_ref().map(|it| &it[..]))
            });
            reach.add(owner, all.entry(owner).or_insert(scopes.collect()));

            let (old, name, start) = (now(&store), ["a", "b"][rng.usize(..2)], rng.u16(..2000));
            let count = [1, 5, 2 * FEW_KEYS as u16][rng.usize(..3)];
            let keys: Vec<_> = (start..start + count).map(u16::to_be_bytes).collect();
            let tree = store.open_tree(name).unwrap();
            let mut txn = tree.write().unwrap();
            keys.iter().for_each(|key| txn.insert(key, [0; 100]).unwrap());
            txn.commit().unwrap();
            let is_touched = |it: &Scope| {
                it.has_tree(name.as_bytes())
                    && keys.iter().any(|key| {
                        *it.from <= key[..] && it.to.as_deref().is_none_or(|to| key[..] < *to)
                    })
            };
            let expected = all.iter().filter(|it| it.1.iter().any(is_touched)).map(|it| *it.0);
            assert_eq!(reach.touched(&old, &now(&store)).unwrap(), expected.collect(), "{round}");
        }
    }

    #[test]
    fn a_range_is_touched_by_a_record_that_leaves_no_trace_even_if_the_old_pages_are_gone() {
        let (store, mut reach) = (Store::temporary().unwrap(), Reach::default());
        for owner in 0..5 {
            reach.add(owner.into(), &[scope(None, &[owner], Some(&[owner + 1]))]);
            store.insert([owner], "").unwrap();
        }
        let mut old = now(&store);
        let mut txn = store.write().unwrap();
        txn.erase(&[3]).unwrap();
        txn.commit().unwrap();
        assert_eq!(reach.touched(&old, &now(&store)).unwrap(), [3].into());
        old.unpin();
        (0..20).for_each(|_| store.insert([9], "").unwrap());
        store.compact().unwrap();
        assert!(reach.touched(&old, &now(&store)).map_or(true, |owners| owners.contains(&3)));
    }

    #[test]
    fn a_horizon_touches_the_keys_up_to_the_next_and_the_rest_of_a_note_touches_all() {
        let (store, mut reach) = (Store::temporary().unwrap(), Reach::default());
        for owner in 0..6 {
            reach.add(owner.into(), &[scope(Some("t"), &[owner], Some(&[owner + 1]))]);
        }
        reach.add(9, &[scope(Some("other"), b"", None)]);
        let mut touched = |note: &[u8], write: &dyn Fn(&mut Transaction, _)| {
            let (old, mut txn) = (now(&store), store.database().write().unwrap());
            let tree = txn.open(b"t").unwrap();
            txn.set_tree_note(tree, note).unwrap();
            let horizons = txn.open_in(Catalog::Internal, b"ranges/t").unwrap();
            write(&mut txn, horizons);
            txn.commit().unwrap();
            Vec::from_iter(reach.touched(&old, &now(&store)).unwrap())
        };
        let entry = |key, value| Entry { key, stamp: 0, value: Some(value) };
        assert_eq!(touched(&[1; 8], &|_, _| {}), [0, 1, 2, 3, 4, 5]);
        assert_eq!(touched(&[1; 8], &|txn, id| txn.put(id, entry(&[4], b"a")).unwrap()), [4, 5]);
        assert_eq!(touched(&[3; 8], &|txn, id| txn.put(id, entry(&[2], b"b")).unwrap()), [2, 3]);
        assert_eq!(touched(&[4; 8], &|txn, id| txn.set_tree_note(id, b"c").unwrap()), [0, 1]);
        assert_eq!(touched(&[5; 8], &|txn, id| txn.delete(id, &[2]).unwrap()), [2, 3]);
        assert!(touched(&[6; 8], &|_, _| {}).is_empty());
        assert_eq!(touched(&[6; 9], &|_, _| {}), [0, 1, 2, 3, 4, 5]);
    }
}
