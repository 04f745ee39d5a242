//! The records in scope of all trees of a snapshot, as one ordered set.
//!
//! An *item* is the length of a tree's name in one byte, the name, and a key. So all trees share
//! the same round trips, and equal stores cost one fingerprint however many trees they have. The
//! label of a range lists, for each tree with records in it, the name, their count and their label.

mod history;
mod remainder;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::ops::Range;

use rangekv_tree::{Bytes, Cursor, EntryRef, Label, Result, Snapshot, Tree};

pub(crate) use self::history::Arrivals;
use self::remainder::Aside;
pub(crate) use self::remainder::Run;
use super::values::{ValueRef, WHOLE_BYTES};
use crate::error::Error;
use crate::record::{Document, Policy, Precedence, RecordRef, Version, Winner};
use crate::shown::json_of;
use crate::store::coverage::Inventory;
use crate::store::handle::Store;
use crate::store::scope::{Flow, Scopes, item_prefix};

/// Each cursor pins a few pages, so a store with very many trees keeps only the latest.
const MAX_CURSORS: usize = 32;

/// The records in one range of one tree. There is at least one.
struct ScopedTree {
    prefix: Vec<u8>,
    from: Vec<u8>,
    to: Option<Vec<u8>>,
    flow: Flow,
    tree: Tree,
    /// The number of the tree's records below the range.
    skipped: u64,
    /// Their ranks in the forest.
    ranks: Range<u64>,
    label: Label,
    live: u64,
}

impl ScopedTree {
    /// Whether all its items are below `bound`.
    fn is_below(&self, bound: &[u8]) -> bool {
        match bound.strip_prefix(&self.prefix[..]) {
            Some(key) => self.to.as_deref().is_some_and(|to| to <= key),
            None => *self.prefix < *bound,
        }
    }

    /// Whether all its items are at or above `bound`.
    fn is_from(&self, bound: &[u8]) -> bool {
        match bound.strip_prefix(&self.prefix[..]) {
            // Comparing with an empty `Vec` hands `memcmp` a dangling pointer, which is very slow.
            Some(key) => key.is_empty() || (!self.from.is_empty() && *key <= *self.from),
            None => *bound < *self.prefix,
        }
    }

    fn to_tree(&self, rank: u64) -> u64 {
        rank - self.ranks.start + self.skipped
    }

    fn to_forest(&self, rank: u64) -> u64 {
        rank - self.skipped + self.ranks.start
    }

    /// Appends what the records of these `ranks`, whose fold is `label`, add to a range's label.
    fn put_label(&self, ranks: Range<u64>, mut label: Label, aside: &Aside, out: &mut Vec<u8>) {
        let count = ranks.end - ranks.start - aside.take_from(&ranks, &mut label);
        if count > 0 {
            out.extend_from_slice(&self.prefix);
            out.extend_from_slice(&count.to_le_bytes());
            out.extend_from_slice(&label);
        }
    }
}

/// A cursor, and the places that it can reach without a search.
struct Walker {
    tree: usize,
    cursor: Cursor,
    /// The rank of the cursor's mark.
    marked: u64,
    /// The bound that the last range ended at, and its rank. The next range often starts there.
    last_bound: (Vec<u8>, u64),
}

impl Walker {
    fn go_to(&mut self, rank: u64) -> Result<&mut Cursor> {
        if self.cursor.rank() != rank {
            if self.marked == rank {
                self.cursor.rewind();
            } else {
                self.cursor.seek_rank(rank)?;
            }
        }
        Ok(&mut self.cursor)
    }
}

#[derive(Default)]
struct Walkers(VecDeque<Walker>);

impl Walkers {
    fn of(&mut self, trees: &[ScopedTree], tree: usize) -> &mut Walker {
        let index = self.0.iter().rposition(|walker| walker.tree == tree).unwrap_or_else(|| {
            if self.0.len() == MAX_CURSORS {
                self.0.pop_front();
            }
            let cursor = trees[tree].tree.cursor();
            self.0.push_back(Walker { tree, cursor, marked: 0, last_bound: Default::default() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }
}

/// A record of a snapshot. Its value is read only when it is asked for.
#[derive(Clone, Copy)]
pub(crate) struct OwnRecord<'a> {
    pub item: &'a [u8],
    pub tree: &'a [u8],
    pub key: &'a [u8],
    source: &'a Tree,
    entry: EntryRef<'a>,
}

impl<'a> OwnRecord<'a> {
    /// The `entry` of the tree `source`, whose item this is.
    pub(in crate::store) fn new(item: &'a [u8], source: &'a Tree, entry: EntryRef<'a>) -> Self {
        let (tree, key) = item[1..].split_at(item[0].into());
        Self { item, tree, key, source, entry }
    }

    pub fn version(&self) -> Version {
        Version::from_micros(self.entry.stamp())
    }

    pub fn is_live(&self) -> bool {
        self.entry.is_live()
    }

    pub fn precedence(&self) -> Precedence {
        Precedence { version: self.version(), live: self.is_live() }
    }

    pub fn label(&self) -> &'a [u8] {
        self.entry.label()
    }

    pub fn value_bytes(&self) -> usize {
        self.entry.value_bytes()
    }

    pub fn value(&self) -> Result<Option<Bytes>> {
        self.entry.value()
    }

    /// Up to so many of the first bytes of its value. It does not read all of a large one.
    pub fn start_of_value(&self, bytes: usize) -> Result<Vec<u8>, Error> {
        let mut start = vec![0; bytes.min(self.value_bytes())];
        if self.value_bytes() > WHOLE_BYTES {
            self.value_ref().open()?.read(0, &mut start)?;
        } else if let Some(value) = self.value()? {
            start.iter_mut().zip(&*value).for_each(|(to, from)| *to = *from);
        }
        Ok(start)
    }

    /// The label that this live record would have in `store` with another `version`.
    pub fn label_at(&self, store: &Store, version: Version) -> Result<Vec<u8>, Error> {
        if self.value_bytes() > WHOLE_BYTES {
            return self.value_ref().label_at(store, version);
        }
        Ok(store.label_of(RecordRef {
            version,
            value: self.value()?.as_deref(),
            ..self.by_label()
        }))
    }

    /// Whether the peer's record of a document has all that this one has.
    pub fn is_within(&self, theirs: RecordRef<'_>) -> Result<bool> {
        let ours = self.source.get(self.key)?;
        Ok(Document::winner(theirs.entry(), ours.as_ref(), Version::MIN) == Ok(Winner::New))
    }

    /// For a live document, a hash of what it shows, whatever its clocks are.
    pub fn hash_of_json(&self) -> Result<Option<[u8; 32]>, Error> {
        let stored =
            Policy::is_of_documents(self.source.note()).then(|| self.value()).transpose()?;
        let json = stored.flatten().map(|stored| json_of(self.key, &stored)).transpose()?;
        Ok(json.map(|json| blake3::hash(&json).into()))
    }

    pub fn value_ref(&self) -> ValueRef {
        ValueRef::new(self.source, self.key, self.value_bytes())
    }

    /// With its label in place of its value, by which to tell later whether it is still there.
    pub fn by_label(&self) -> RecordRef<'a> {
        let Self { tree, key, .. } = *self;
        RecordRef { tree, key, version: self.version(), value: Some(self.label()) }
    }
}

#[derive(Default)]
pub(crate) struct Forest {
    snapshot: Option<Snapshot>,
    aside: Aside,
    /// In the order of their items.
    trees: Vec<ScopedTree>,
    walkers: Walkers,
    item: Vec<u8>,
}

impl Forest {
    /// Takes a snapshot of `store`.
    pub fn open(
        store: &Store,
        scopes: &Scopes,
        is_initiator: bool,
    ) -> Result<(Self, Inventory), Error> {
        let snapshot = store.database().snapshot()?;
        let mut inventory = Inventory::of(&snapshot, scopes)?;
        let forest = Self::of(&snapshot, scopes, |name, note| {
            inventory.add_merge(&store.shared, name, note)
        })?;
        inventory.records = forest.len();
        inventory.note_rest(&snapshot, scopes, is_initiator)?;
        Ok((forest, inventory))
    }

    /// Shows `visit` the name and the note of each tree.
    fn of(
        snapshot: &Snapshot,
        scopes: &Scopes,
        mut visit: impl FnMut(&[u8], &[u8]),
    ) -> Result<Self, Error> {
        let (mut trees, mut records) = (Vec::new(), 0);
        for name in scopes.tree_names(snapshot)? {
            let tree = snapshot.tree(&name)?;
            visit(&name, tree.note());
            for range in scopes.of(&name).set() {
                let mut cursor = tree.cursor();
                cursor.seek(range.from)?;
                let (skipped, summary) = (cursor.rank(), cursor.advance_to(range.to)?);
                let ranks = records..records + summary.count;
                records = ranks.end;
                if !ranks.is_empty() {
                    trees.push(ScopedTree {
                        prefix: item_prefix(&name),
                        from: range.from.to_vec(),
                        to: range.to.map(<[u8]>::to_vec),
                        flow: *range.value,
                        tree: tree.clone(),
                        skipped,
                        ranks,
                        label: summary.label,
                        live: summary.live,
                    });
                }
            }
        }
        Ok(Self { snapshot: Some(snapshot.clone()), trees, ..Self::default() })
    }

    /// Whether the tree called `name` has no records, in scope or not, and no merge function.
    pub fn is_blank(&self, name: &[u8]) -> Result<bool> {
        let tree = self.snapshot.as_ref().map(|snapshot| snapshot.tree(name)).transpose()?;
        Ok(tree.is_some_and(|it| it.counts().all == 0 && Policy::decode(it.note()).merge.is_none()))
    }

    /// Which way records move in the range of the one of this rank.
    pub fn flow_at(&self, rank: u64) -> Flow {
        self.trees.get(self.tree_of(rank)).map(|scoped| scoped.flow).unwrap_or_default()
    }

    /// Splits `surplus` into the runs in ranges whose flow `is_wanted`, and the rest.
    pub fn partition(
        &self,
        surplus: impl Iterator<Item = Run>,
        is_wanted: impl Fn(Flow) -> bool,
    ) -> [Vec<Run>; 2] {
        let mut parts = [Vec::new(), Vec::new()];
        for mut run in surplus {
            for scoped in &self.trees[self.tree_of(run.ranks.start)..] {
                let mut part = run.clone();
                part.ranks.end = run.ranks.end.min(scoped.ranks.end);
                run.ranks.start = part.ranks.end;
                parts[usize::from(!is_wanted(scoped.flow))].push(part);
                if run.ranks.is_empty() {
                    break;
                }
            }
        }
        parts
    }

    /// Leaves out some trees. It changes ranks, so it must come before any is remembered.
    pub fn leave_out(&mut self, is_left_out: impl Fn(&[u8]) -> bool) {
        self.trees.retain(|scoped| !is_left_out(&scoped.prefix[1..]));
        self.walkers = Walkers::default();
        let mut rank = 0;
        for scoped in &mut self.trees {
            scoped.ranks = rank..rank + (scoped.ranks.end - scoped.ranks.start);
            rank = scoped.ranks.end;
        }
    }

    /// Each tree's name, and how many live records it has in scope.
    pub fn live_counts(&self) -> impl Iterator<Item = (&[u8], u64)> {
        let trees = self.trees.chunk_by(|one, other| one.prefix == other.prefix);
        trees.map(|ranges| (&ranges[0].prefix[1..], ranges.iter().map(|it| it.live).sum()))
    }

    /// The record of the given rank.
    pub fn record(&mut self, rank: u64) -> Result<Option<OwnRecord<'_>>> {
        let index = self.tree_of(rank);
        let Some(scoped) = self.trees.get(index) else { return Ok(None) };
        let cursor = self.walkers.of(&self.trees, index).go_to(scoped.to_tree(rank))?;
        let Some(entry) = cursor.next()? else { return Ok(None) };
        let (shared, rest) = entry.key_parts();
        self.item.clear();
        for part in [&scoped.prefix, shared, rest] {
            self.item.extend_from_slice(part);
        }
        Ok(Some(OwnRecord::new(&self.item, &scoped.tree, entry)))
    }

    /// The rank and the record of an item that is in scope, if there is such a record.
    pub fn find<'a>(&'a mut self, item: &'a [u8]) -> Result<Option<(u64, OwnRecord<'a>)>> {
        let index = self.first_tree_from(item);
        let Some(scoped) = self.trees.get(index) else { return Ok(None) };
        let key = item.strip_prefix(&scoped.prefix[..]);
        let Some(key) = key.filter(|key| scoped.from.is_empty() || *scoped.from <= **key) else {
            return Ok(None);
        };
        let cursor = &mut self.walkers.of(&self.trees, index).cursor;
        cursor.seek(key)?;
        let rank = scoped.to_forest(cursor.rank());
        let found = cursor.next()?.filter(|entry| entry.key() == key);
        Ok(found.map(|entry| (rank, OwnRecord::new(item, &scoped.tree, entry))))
    }

    pub fn len(&self) -> u64 {
        self.trees.last().map_or(0, |scoped| scoped.ranks.end)
    }

    fn tree_of(&self, rank: u64) -> usize {
        self.trees.partition_point(|scoped| scoped.ranks.end <= rank)
    }

    /// The first tree that may have an item at or above `bound`.
    fn first_tree_from(&self, bound: &[u8]) -> usize {
        self.trees.partition_point(|scoped| scoped.is_below(bound))
    }

    /// Summarises one tree's records between two keys, where `None` is that end of the tree.
    fn summarize_tree(
        &mut self,
        index: usize,
        from: Option<&[u8]>,
        to: Option<&[u8]>,
        label: &mut Vec<u8>,
    ) -> Result<Range<u64>> {
        let (scoped, scope_end) = (&self.trees[index], self.trees[index].to.as_deref());
        let from = from.filter(|from| !from.is_empty());
        let from = from.filter(|from| scoped.from.is_empty() || *scoped.from < **from);
        let to = to.filter(|to| scope_end.is_none_or(|end| *to < end));
        if from.is_none() && to.is_none() {
            scoped.put_label(scoped.ranks.clone(), scoped.label.clone(), &self.aside, label);
            return Ok(scoped.ranks.clone());
        }
        let from = from.unwrap_or(&scoped.from);
        let walker = self.walkers.of(&self.trees, index);
        if walker.last_bound.0 != from || walker.last_bound.1 != walker.cursor.rank() {
            walker.cursor.seek(from)?;
        }
        walker.cursor.mark();
        walker.marked = walker.cursor.rank();
        let to = to.or(scope_end).map(|to| to.max(from));
        let summary = walker.cursor.advance_to(to)?;
        if let Some(to) = to {
            to.clone_into(&mut walker.last_bound.0);
            walker.last_bound.1 = walker.marked + summary.count;
        }
        let start = scoped.to_forest(walker.marked);
        scoped.put_label(start..start + summary.count, summary.label, &self.aside, label);
        Ok(start..start + summary.count)
    }

    /// Appends the label of the items between two bounds, and gives their ranks.
    fn fold(&mut self, from: &[u8], to: Option<&[u8]>, label: &mut Vec<u8>) -> Result<Range<u64>> {
        let first = self.first_tree_from(from);
        let start = self.trees.get(first).map_or(self.len(), |scoped| scoped.ranks.start);
        let mut ranks = start..start;
        for index in first..self.trees.len() {
            let prefix = &self.trees[index].prefix[..];
            if to.is_some_and(|to| self.trees[index].is_from(to)) {
                break;
            }
            let (low, high) =
                (from.strip_prefix(prefix), to.and_then(|to| to.strip_prefix(prefix)));
            let part = self.summarize_tree(index, low, high, label)?;
            ranks = if index == first { part } else { ranks.start..part.end };
        }
        Ok(ranks)
    }

    /// Appends the label from the start of `ranks` to within `slack` of its end, and gives that rank.
    fn fold_near(&mut self, ranks: Range<u64>, slack: u64, label: &mut Vec<u8>) -> Result<u64> {
        let mut rank = ranks.start;
        for (index, scoped) in self.trees.iter().enumerate().skip(self.tree_of(rank)) {
            // The end of a tree is the cheapest place of all to stop.
            let (end, leeway) = match scoped.ranks.end <= ranks.end + slack {
                true => (scoped.ranks.end, 0),
                false => (ranks.end, slack),
            };
            if (rank..end) == scoped.ranks {
                scoped.put_label(rank..end, scoped.label.clone(), &self.aside, label);
                rank = end;
            } else {
                let cursor = self.walkers.of(&self.trees, index).go_to(scoped.to_tree(rank))?;
                let summary = cursor.advance_near(scoped.to_tree(end), leeway)?;
                scoped.put_label(rank..rank + summary.count, summary.label, &self.aside, label);
                rank += summary.count;
            }
            if rank < scoped.ranks.end || rank + slack >= ranks.end {
                break;
            }
        }
        Ok(rank)
    }

    /// Appends a short bound between the record of this rank and the one before it.
    fn bound_below(&mut self, rank: u64, bound: &mut Vec<u8>) -> Result<()> {
        let index = self.tree_of(rank);
        let Some(scoped) = self.trees.get(index) else { return Ok(()) };
        bound.extend_from_slice(&scoped.prefix);
        if rank > scoped.ranks.start {
            let cursor = self.walkers.of(&self.trees, index).go_to(scoped.to_tree(rank))?;
            bound.extend_from_slice(&cursor.bound()?.unwrap_or_default());
        } else if index > 0 && self.trees[index - 1].prefix == scoped.prefix {
            bound.extend_from_slice(&scoped.from);
        }
        Ok(())
    }

    /// A record's hash does not cover its tree, so outside the default tree the prefix is added.
    fn each_identity(&mut self, ranks: Range<u64>, visit: &mut impl FnMut(&[u8])) -> Result<()> {
        for (index, scoped) in self.trees.iter().enumerate().skip(self.tree_of(ranks.start)) {
            let (start, end) =
                (ranks.start.max(scoped.ranks.start), ranks.end.min(scoped.ranks.end));
            if start >= end {
                break;
            }
            let cursor = self.walkers.of(&self.trees, index).go_to(scoped.to_tree(start))?;
            self.item.clear();
            self.item.extend(scoped.label.iter().chain(&scoped.prefix));
            while let labels @ [_, ..] = cursor.next_labels(scoped.to_tree(end))? {
                for label in labels.chunks_exact(scoped.label.len()) {
                    if scoped.prefix.len() == 1 {
                        visit(label);
                    } else {
                        self.item[..label.len()].copy_from_slice(label);
                        visit(&self.item);
                    }
                }
            }
        }
        Ok(())
    }
}
