//! Where a forest's snapshot stands in its store's history, and which of its records are recent.

use rangekv_tree::{Arrived, Snapshot};

use super::{Forest, ScopedTree};
use crate::error::Result;
use crate::store::changes::{Checkpoint, has_gone_back, has_missed};
use crate::store::handle::Store;
use crate::store::replica::bookmarks::{self, Bookmark, Place};
use crate::store::scope::Scopes;

/// A walk gives up after so many records. Compaction makes every leaf look new, and comparing
/// fingerprints is then the cheaper way for a large store.
const MAX_READ_RECORDS: u64 = 1 << 22;

impl ScopedTree {
    /// Shows `visit` each stretch of its keys whose leaves were written after `since`, for as long as
    /// that asks for more. Says whether it did so to the end.
    fn each_written(
        &self,
        since: Checkpoint,
        mut visit: impl FnMut(&[u8], Option<&[u8]>) -> Result<bool>,
    ) -> Result<bool> {
        for written in self.tree.written_since(since.commit()) {
            let (from, to) = written?;
            if self.to.as_ref().is_some_and(|end| **end <= *from) {
                break;
            }
            let from = std::cmp::max(&from[..], &self.from[..]);
            let to = to.as_deref().into_iter().chain(self.to.as_deref()).min();
            if to.is_none_or(|to| from < to) && !visit(from, to)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The items that have arrived after a commit, in order, however many they are.
pub(crate) struct Arrivals {
    since: Checkpoint,
    /// The next range of a tree, and the walk over the one before it.
    next_tree: usize,
    walk: Option<Arrived>,
}

impl Arrivals {
    pub fn since(since: Checkpoint) -> Self {
        Self { since, next_tree: 0, walk: None }
    }

    /// It must be given the same forest each time.
    pub fn next(&mut self, forest: &Forest) -> Result<Option<Vec<u8>>> {
        let mut next = None;
        self.visit_next(forest, |item, _| next = Some(item.to_vec())).map(|_| next)
    }

    /// Shows `visit` the next item and its label, or says that there is none.
    pub fn visit_next(
        &mut self,
        forest: &Forest,
        visit: impl FnOnce(&[u8], &[u8]),
    ) -> Result<bool> {
        loop {
            if let Some(walk) = &mut self.walk
                && let Some(entry) = walk.next()?
                && let (scoped, key) = (&forest.trees[self.next_tree - 1], entry.key())
                && scoped.to.as_ref().is_none_or(|to| *key < **to)
            {
                visit(&[&scoped.prefix, &key[..]].concat(), entry.label());
                return Ok(true);
            }
            self.walk = None;
            let Some(scoped) = forest.trees.get(self.next_tree) else { return Ok(false) };
            self.walk.insert(scoped.tree.arrived_since(self.since.commit())).skip_to(&scoped.from);
            self.next_tree += 1;
        }
    }
}

impl Forest {
    /// The place of the snapshot itself, and its commit. `None` before format 3.
    pub fn place(&self) -> Option<(Place, Checkpoint)> {
        let snapshot = self.snapshot.as_ref().filter(|it| it.format() >= 3)?;
        let place = Place { cursor: snapshot.history_cursor()?, has_echoes: false };
        Some((place, Checkpoint::at(snapshot.commit())))
    }

    /// Whether arrivals may not tell all that has become of `scopes` after `since`: a record has gone
    /// without a tombstone, or has given way to one that it beats.
    pub fn has_gaps(&self, since: Checkpoint, scopes: &Scopes) -> Result<bool> {
        let Some(snapshot) = &self.snapshot else { return Ok(true) };
        for (scope, _) in scopes.ranges() {
            if has_missed(snapshot, since.commit(), &scope)? {
                return Ok(true);
            }
        }
        has_gone_back(snapshot, since.commit())
    }

    /// The bookmarks of some ranges as of the snapshot, the latest first.
    pub fn bookmarks(&self, ranges: &[[u8; 8]]) -> Vec<Bookmark> {
        self.snapshot.iter().flat_map(|snapshot| bookmarks::of_ranges(snapshot, ranges)).collect()
    }

    /// The commit of a place of this store's, if that has led to the snapshot.
    pub fn locate(&self, place: Place) -> Result<Option<Checkpoint>> {
        let found = self.snapshot.as_ref().map(|snapshot| snapshot.locate_exactly(place.cursor));
        Ok(found.transpose()?.flatten().map(Checkpoint::at))
    }

    /// False only if no record has arrived after `since`. It reads no leaf.
    pub fn may_have_arrivals(&self, since: Checkpoint) -> Result<bool> {
        for scoped in &self.trees {
            if !scoped.each_written(since, |_, _| Ok(false))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The ranks of the records that have arrived after `since`, unless they are more than `most`,
    /// or too costly to find.
    pub fn arrivals(&self, since: Checkpoint, most: usize) -> Result<Option<Vec<u64>>> {
        let (mut ranks, mut read) = (Vec::new(), 0);
        for scoped in &self.trees {
            let mut cursor = scoped.tree.cursor();
            let is_whole = scoped.each_written(since, |from, to| {
                match to {
                    Some(to) => cursor.seek(to)?,
                    None => cursor.seek_end(),
                }
                let end = cursor.rank();
                cursor.seek(from)?;
                let (first, count) =
                    (scoped.to_forest(cursor.rank()), end.saturating_sub(cursor.rank()));
                read += count;
                for rank in first..first + count {
                    if read > MAX_READ_RECORDS || ranks.len() > most {
                        break;
                    }
                    let entry = cursor.next()?;
                    ranks.extend(entry.filter(|it| it.arrival() > since.commit()).map(|_| rank));
                }
                Ok(read <= MAX_READ_RECORDS && ranks.len() <= most)
            })?;
            if !is_whole {
                return Ok(None);
            }
        }
        Ok(Some(ranks))
    }

    /// Whether more than `known` records may have arrived at the store since the snapshot.
    pub fn is_outdated(&self, store: &Store, scopes: &Scopes, known: usize) -> Result<bool> {
        let Some(snapshot) = self.snapshot.as_ref().filter(|it| it.format() >= 2) else {
            return Ok(false);
        };
        has_more_arrivals([snapshot, &store.database().snapshot()?], scopes, known)
    }

    /// The place from which the next sync should list what has arrived, once this one has
    /// `received` so many records. `None` before format 3.
    ///
    /// From the snapshot it would list those again. From the latest commit it would miss what others
    /// have written meanwhile, and fingerprints would have to find that, at a far higher price each.
    pub fn next_place(
        &self,
        store: &Store,
        scopes: &Scopes,
        received: u64,
    ) -> Result<Option<Place>> {
        /// Beyond so many, listing them again is out of the question.
        const MANY: u64 = 1 << 16;
        let Some(snapshot) = self.snapshot.as_ref().filter(|it| it.format() >= 3) else {
            return Ok(None);
        };
        let place = |at: &Snapshot, has_echoes| {
            at.history_cursor().map(|cursor| Place { cursor, has_echoes })
        };
        if received == 0 {
            return Ok(place(snapshot, false));
        }
        let (latest, most) = (store.database().snapshot()?, (received + received / 32) as usize);
        let is_latest = received > MANY || !has_more_arrivals([snapshot, &latest], scopes, most)?;
        Ok(if is_latest { place(&latest, false) } else { place(snapshot, true) })
    }
}

/// Whether more than `most` records in `scopes` may have arrived between two snapshots.
fn has_more_arrivals([old, new]: [&Snapshot; 2], scopes: &Scopes, most: usize) -> Result<bool> {
    let arrivals =
        Forest::of(new, scopes, |_, _| {})?.arrivals(Checkpoint::at(old.commit()), most)?;
    Ok(arrivals.is_none())
}
