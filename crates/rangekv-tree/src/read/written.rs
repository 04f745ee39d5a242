//! What was written since a commit, found from the commit numbers in pointers and in logged writes. It
//! needs no snapshot of that commit, and reads only the branches that were written since.

use std::fmt;

use crate::file::Purpose;
use crate::file::walk::{Place, with_child};
use crate::log::{LoggedTree, Write};
use crate::page::Root;
use crate::{Bytes, Catalog, CommitNo, Cursor, EntryRef, Result, Snapshot, Tree};

/// The iterator of [`Tree::written_since`]. It gives ranges in ascending order, each from a key,
/// included, up to a key, excluded, or to the end. No two touch. It ends after an error.
pub struct Written {
    tree: Tree,
    since: CommitNo,
    /// The new subtrees that are still to be looked at, the next one last.
    ahead: Vec<Subtree>,
    /// The next range of leaves, once it has been found.
    leaves: Option<KeyRange>,
    /// The next logged write that is new.
    logged: Option<usize>,
    /// No subtree below this key is opened.
    from: Bytes,
}

type KeyRange = (Bytes, Option<Bytes>);

/// The walk of [`Tree::arrived_since`]. It lends entries in ascending order, and ends after an error.
#[doc(hidden)]
pub struct Arrived {
    written: Written,
    cursor: Cursor,
    /// The rank at which the current range ends, and whether the cursor is to move on to `written.from`.
    end_rank: u64,
    has_skipped: bool,
}

struct Subtree {
    root: Root,
    lower: Bytes,
    upper: Option<Bytes>,
}

impl Tree {
    /// The key ranges of the leaves that were written after `commit`, and of the keys that were logged.
    ///
    /// Every entry that is new or has changed lies in one of them, among others that have not.
    /// An entry outside them is as `commit` had it. But one that is *gone* may leave no trace
    /// except in the counts, if its whole leaf went. Compaction writes every leaf anew, and so does
    /// a backup. Numbers mean nothing in another database.
    pub fn written_since(&self, commit: CommitNo) -> Written {
        let root = self.listing.root.clone();
        let is_new = !root.is_empty() && root.to.birth > commit;
        let ahead = is_new.then(|| Subtree { root, lower: Bytes::default(), upper: None });
        let logged = self.log.as_ref().and_then(|log| log.first_after(commit, 0));
        let (ahead, from) = (Vec::from_iter(ahead), Bytes::default());
        Written { tree: self.clone(), since: commit, ahead, leaves: None, logged, from }
    }

    /// The entries whose [arrival](EntryRef::arrival) is after `commit`, live or not. An entry that
    /// was removed altogether is not among them. It reads the leaves of
    /// [`written_since`](Self::written_since), and so all of them once after a compaction.
    #[doc(hidden)]
    pub fn arrived_since(&self, commit: CommitNo) -> Arrived {
        let (written, cursor) = (self.written_since(commit), self.cursor());
        Arrived { written, cursor, end_rank: 0, has_skipped: false }
    }
}

impl Snapshot {
    /// The names of the trees whose entries or notes may have changed after `commit`, in ascending
    /// order. A tree that was dropped is not among them.
    pub fn trees_written_since(&self, commit: CommitNo) -> Result<Vec<Vec<u8>>> {
        self.trees_written_in(Catalog::Main, commit)
    }

    /// [`trees_written_since`](Self::trees_written_since), in any catalog.
    #[doc(hidden)]
    pub fn trees_written_in(&self, catalog: Catalog, commit: CommitNo) -> Result<Vec<Vec<u8>>> {
        let list = self.list(catalog);
        let (mut cursor, mut names) = (list.cursor(), Vec::new());
        for range in list.written_since(commit) {
            let (from, to) = range?;
            cursor.seek(&from)?;
            while let Some(entry) = cursor.next()?
                && to.as_ref().is_none_or(|to| entry.key() < *to)
            {
                names.extend((entry.stamp() > commit.0).then(|| entry.key().to_vec()));
            }
        }
        let is_new =
            |it: &&LoggedTree| it.catalog == catalog && it.overlay.first_after(commit, 0).is_some();
        names.extend(self.log().trees.iter().filter(is_new).map(|tree| tree.name.to_vec()));
        names.sort();
        names.dedup();
        Ok(names)
    }
}

impl Written {
    fn advance(&mut self) -> Result<Option<KeyRange>> {
        let mut range: Option<KeyRange> = None;
        loop {
            if self.leaves.is_none() && (range.is_none() || self.tree.log.is_some()) {
                self.leaves = self.next_leaves()?;
            }
            let log = self.tree.log.as_deref();
            let key = log.zip(self.logged).and_then(|(log, index)| log.at(index)).map(Write::key);
            let leaves = self.leaves.as_ref().map(|(from, _)| &**from);
            let Some(start) = key.into_iter().chain(leaves).min() else { return Ok(range) };
            if range.as_ref().is_some_and(|(_, to)| to.as_deref().is_none_or(|to| to < start)) {
                return Ok(range);
            }
            let (from, to) = match self.leaves.as_ref().filter(|_| leaves == Some(start)) {
                Some(_) => self.leaves.take().unwrap_or_default(),
                None => (start.into(), Some(Bytes::concat(start, &[0]))),
            };
            if let (Some(log), Some(index)) = (log, self.logged) {
                self.logged =
                    log.first_after(self.since, index.max(log.below(to.as_deref()).index()));
            }
            range = Some((range.map_or(from, |(from, _)| from), to));
        }
    }

    fn stop(&mut self) {
        (self.ahead, self.leaves, self.logged) = Default::default();
    }

    fn next_leaves(&mut self) -> Result<Option<KeyRange>> {
        let mut range: Option<KeyRange> = None;
        while let Some(next) = self
            .ahead
            .pop_if(|next| range.as_ref().is_none_or(|(_, to)| to.as_ref() == Some(&next.lower)))
        {
            if next.upper.as_ref().is_some_and(|upper| *upper <= self.from) {
                continue;
            }
            if next.root.level == 0 {
                range = Some((range.map_or(next.lower, |(from, _)| from), next.upper));
            } else {
                self.open(&next)?;
            }
        }
        Ok(range)
    }

    fn open(&mut self, Subtree { root, lower, upper }: &Subtree) -> Result<()> {
        let (pager, place) = (self.tree.pager(), Place { root, lower, upper: upper.as_deref() });
        let branch = pager.page(root.link(), root.level, Purpose::Lookup)?;
        if !branch.lies_within(place.lower, place.upper) {
            return Err(pager.misplaced(root.to));
        }
        for index in (0..branch.len()).rev() {
            if branch.pointer(index).birth > self.since {
                self.ahead.push(with_child(&branch, index, &place, |child| Subtree {
                    root: child.root.clone(),
                    lower: child.lower.into(),
                    upper: child.upper.map(Bytes::from),
                }));
            }
        }
        Ok(())
    }
}

impl Arrived {
    /// Passes over the keys below `key`, without reading their pages. It never goes back.
    pub fn skip_to(&mut self, key: &[u8]) {
        if *key > *self.written.from {
            (self.written.from, self.has_skipped) = (key.into(), true);
        }
    }

    /// The next entry.
    #[allow(clippy::should_implement_trait, reason = "the entry borrows from the walk")]
    pub fn next(&mut self) -> Result<Option<EntryRef<'_>>> {
        let found = self.advance().inspect_err(|_| {
            self.written.stop();
            self.end_rank = 0;
        });
        if found? { self.cursor.next() } else { Ok(None) }
    }

    /// Goes to just before the next entry, and says whether there is one.
    fn advance(&mut self) -> Result<bool> {
        let (written, cursor) = (&mut self.written, &mut self.cursor);
        if std::mem::take(&mut self.has_skipped) && cursor.rank() < self.end_rank {
            cursor.advance_to(Some(&written.from))?;
        }
        loop {
            while cursor.rank() < self.end_rank
                && let Some(entry) = cursor.next()?
            {
                if entry.arrival() > written.since {
                    return cursor.prev().map(|_| true);
                }
            }
            let Some((from, to)) = written.advance()? else { return Ok(false) };
            if to.as_ref().is_none_or(|to| *to > written.from) {
                match to {
                    Some(to) => cursor.seek(&to)?,
                    None => cursor.seek_end(),
                }
                self.end_rank = cursor.rank();
                cursor.seek(std::cmp::max(&from, &written.from))?;
            }
        }
    }
}

impl fmt::Debug for Arrived {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arrived").field("since", &self.written.since).finish_non_exhaustive()
    }
}

impl Iterator for Written {
    type Item = Result<(Bytes, Option<Bytes>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().inspect_err(|_| self.stop()).transpose()
    }
}

impl fmt::Debug for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Written").field("since", &self.since).finish_non_exhaustive()
    }
}
