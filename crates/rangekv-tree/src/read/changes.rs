//! The keys that differ between two versions of a tree. Copy-on-write leaves untouched subtrees at
//! the same pointer, so the cost follows what was written in between.

use std::cmp::Ordering;
use std::fmt;

use super::cursor::PageCursor;
use crate::codec::checksum;
use crate::page::Kind;
use crate::{Bytes, EntryRef, Label, Result, Tree};

/// The iterator of [`Tree::changes_since`](crate::Tree::changes_since): keys in ascending order.
/// It ends after an error.
pub struct Changes {
    pages: PageChanges,
    /// If either tree has logged writes.
    logs: Option<Box<LogChanges>>,
    done: bool,
}

/// The keys that differ in the pages.
struct PageChanges {
    cursors: [PageCursor; 2],
    /// Until the cursors are placed.
    from: Option<Bytes>,
    to: Option<Bytes>,
}

/// A key that differs in the pages or in the logs may still have the same entry, once a write to it has
/// been folded in. So each is looked up in both trees.
struct LogChanges {
    trees: [Tree; 2],
    /// The writes of each that are still to be compared.
    writes: [std::ops::Range<usize>; 2],
    /// The next key that differs in the pages, if that has been looked for.
    in_pages: Option<Option<Bytes>>,
}

impl Tree {
    /// The keys from `from` to `to` whose entries differ in `older`, which must be a tree of the
    /// same database. Subtrees that the two share are skipped.
    pub fn changes_since(&self, older: &Tree, from: &[u8], to: Option<&[u8]>) -> Changes {
        Changes::new([older, self], from, to)
    }
}

impl Changes {
    fn new(trees: [&Tree; 2], from: &[u8], to: Option<&[u8]>) -> Self {
        let cursors = trees.map(Tree::pages);
        let pages = PageChanges { cursors, from: Some(from.into()), to: to.map(Bytes::from) };
        let logs = trees.iter().any(|tree| tree.log.is_some()).then(|| {
            let writes =
                trees.map(|tree| tree.log.as_ref().map_or(0..0, |log| log.between(from, to)));
            Box::new(LogChanges { trees: trees.map(Tree::clone), writes, in_pages: None })
        });
        Self { pages, logs, done: false }
    }

    fn advance(&mut self) -> Result<Option<Bytes>> {
        let Some(logs) = &mut self.logs else { return self.pages.advance() };
        loop {
            if logs.in_pages.is_none() {
                logs.in_pages = Some(self.pages.advance()?);
            }
            let logged = logs.next_key();
            let key = logged.iter().chain(logs.in_pages.iter().flatten()).min().cloned();
            let Some(key) = key else { return Ok(None) };
            logs.in_pages.take_if(|next| next.as_ref() == Some(&key));
            for (tree, writes) in logs.trees.iter().zip(&mut logs.writes) {
                let next = tree.log.as_ref().and_then(|log| log.at(writes.start));
                writes.start += usize::from(next.is_some_and(|write| key == write.key()));
            }
            let [old, new] = &logs.trees;
            if old.find(&key, gist)? != new.find(&key, gist)? {
                return Ok(Some(key));
            }
        }
    }
}

impl LogChanges {
    /// Passes the writes that the two share, and gives the key of the first that they do not.
    fn next_key(&mut self) -> Option<Bytes> {
        loop {
            let [old, new] = [0, 1].map(|side| {
                let (log, writes) = (self.trees[side].log.as_deref()?, &self.writes[side]);
                Some((log, writes.start, log.at(writes.start).filter(|_| !writes.is_empty())?))
            });
            match (old, new) {
                (Some((old, at, a)), Some((new, its, b))) if a.is(b) => {
                    let shared = old.shared_with(at, new, its).max(1);
                    self.writes.iter_mut().for_each(|writes| writes.start += shared);
                }
                _ => return old.into_iter().chain(new).map(|it| it.2.key()).min().map(Bytes::from),
            }
        }
    }
}

/// What tells an entry from others of its key, wherever its value lies.
fn gist(entry: EntryRef<'_>) -> (u64, Label, Option<u64>) {
    let body = entry.cell.body;
    let inline = || (body.kind == Kind::Inline).then(|| checksum(body.payload(), 0));
    (
        entry.stamp(),
        Label::from_bytes(entry.label()),
        body.blob().map(|it| it.at.checksum).or_else(inline),
    )
}

impl PageChanges {
    fn advance(&mut self) -> Result<Option<Bytes>> {
        let [old, new] = &mut self.cursors;
        if let Some(from) = self.from.take() {
            old.seek(&from)?;
            new.seek(&from)?;
        }
        loop {
            // Open the taller of the two subtrees ahead, until they are the same or gone.
            match (old.subtree_ahead()?, new.subtree_ahead()?) {
                (None, None) => {}
                (a, b) if a == b => {
                    old.skip_item();
                    new.skip_item();
                    continue;
                }
                (a, b) => {
                    let level = |subtree: Option<(u8, _)>| subtree.map(|(level, _)| level);
                    if level(a) >= level(b) {
                        old.descend()?
                    } else {
                        new.descend()?
                    }
                    continue;
                }
            }
            let (order, key, same) = match (old.entry_ahead(), new.entry_ahead()) {
                (None, None) => return Ok(None),
                (Some(a), None) => (Ordering::Less, a.key(), false),
                (None, Some(b)) => (Ordering::Greater, b.key(), false),
                (Some(a), Some(b)) => {
                    let (first, second) = (a.key(), b.key());
                    let order = first.cmp(&second);
                    (order, first.min(second), order.is_eq() && same_entry(a, b))
                }
            };
            if self.to.as_ref().is_some_and(|to| key >= *to) {
                return Ok(None);
            }
            if order.is_le() {
                old.skip_item();
            }
            if order.is_ge() {
                new.skip_item();
            }
            if !same {
                return Ok(Some(key));
            }
        }
    }
}

/// Compaction moves large values, so those are compared by checksum and not by place.
fn same_entry(a: EntryRef<'_>, b: EntryRef<'_>) -> bool {
    let (left, right) = (a.cell.body, b.cell.body);
    match (left.blob(), right.blob()) {
        (Some(x), Some(y)) => {
            (a.stamp(), a.label(), x.at.checksum) == (b.stamp(), b.label(), y.at.checksum)
        }
        _ => (left.kind, left.bytes) == (right.kind, right.bytes),
    }
}

impl Iterator for Changes {
    type Item = Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.done {
            return None;
        }
        let next = self.advance().transpose();
        self.done = !matches!(next, Some(Ok(_)));
        next
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").finish_non_exhaustive()
    }
}
