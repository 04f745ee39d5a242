//! The keys that differ between two versions of a tree. Copy-on-write leaves untouched subtrees at
//! the same pointer, so the cost follows what was written in between.

use std::cmp::Ordering;
use std::fmt;

use crate::{Bytes, Cursor, EntryRef, Result};

/// The iterator of [`Tree::changes_since`](crate::Tree::changes_since): keys in ascending order.
/// It ends after an error.
pub struct Changes {
    cursors: [Cursor; 2],
    /// Until the cursors are placed.
    from: Option<Bytes>,
    to: Option<Bytes>,
    done: bool,
}

impl Changes {
    pub(crate) fn new(cursors: [Cursor; 2], from: &[u8], to: Option<&[u8]>) -> Self {
        Self { cursors, from: Some(from.into()), to: to.map(Bytes::from), done: false }
    }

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
