//! What was written since a commit, found from the commit numbers in pointers. It needs no log and
//! no snapshot of that commit, and reads only the branches that were written since.

use std::fmt;

use crate::file::Purpose;
use crate::file::walk::{Place, with_child};
use crate::page::{PageRef, Root};
use crate::{Bytes, Catalog, CommitNo, EntryRef, Result, Snapshot, Tree};

/// The iterator of [`Tree::written_since`]. It gives ranges in ascending order, each from a key,
/// included, up to a key, excluded, or to the end. No two touch. It ends after an error.
pub struct Written {
    tree: Tree,
    since: CommitNo,
    /// The new subtrees that are still to be looked at, the next one last.
    ahead: Vec<Subtree>,
}

/// The walk of [`Tree::arrived_since`]. It lends entries in ascending order, and ends after an error.
#[doc(hidden)]
pub struct Arrived {
    written: Written,
    /// The least key that is wanted.
    from: Bytes,
    /// The current leaf, and its next entry.
    leaf: Option<(PageRef, usize)>,
}

struct Subtree {
    root: Root,
    lower: Bytes,
    upper: Option<Bytes>,
}

impl Tree {
    /// The key ranges of the leaves that were written after `commit`.
    ///
    /// Every entry that is new or has changed lies in one of them, among others that have not.
    /// An entry outside them is as `commit` had it. But one that is *gone* may leave no trace
    /// except in the counts, if its whole leaf went. Compaction writes every leaf anew, and so does
    /// a backup. Numbers mean nothing in another database.
    pub fn written_since(&self, commit: CommitNo) -> Written {
        let root = self.listing.root.clone();
        let is_new = !root.is_empty() && root.to.birth > commit;
        let ahead = is_new.then(|| Subtree { root, lower: Bytes::default(), upper: None });
        Written { tree: self.clone(), since: commit, ahead: Vec::from_iter(ahead) }
    }

    /// The entries whose [arrival](EntryRef::arrival) is after `commit`, live or not. An entry that
    /// was removed altogether is not among them. It reads the leaves of
    /// [`written_since`](Self::written_since), and so all of them once after a compaction.
    #[doc(hidden)]
    pub fn arrived_since(&self, commit: CommitNo) -> Arrived {
        Arrived { written: self.written_since(commit), from: Bytes::default(), leaf: None }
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
        Ok(names)
    }
}

impl Written {
    fn advance(&mut self) -> Result<Option<(Bytes, Option<Bytes>)>> {
        let mut range: Option<(Bytes, Option<Bytes>)> = None;
        while let Some(next) = self
            .ahead
            .pop_if(|next| range.as_ref().is_none_or(|(_, to)| to.as_ref() == Some(&next.lower)))
        {
            if next.root.level == 0 {
                range = Some((range.map_or(next.lower, |(from, _)| from), next.upper));
            } else {
                self.open(&next)?;
            }
        }
        Ok(range)
    }

    fn read(&self, Subtree { root, lower, upper }: &Subtree, purpose: Purpose) -> Result<PageRef> {
        let pager = self.tree.pager();
        let page = pager.page(root.link(), root.level, purpose)?;
        if !page.lies_within(lower, upper.as_deref()) {
            return Err(pager.misplaced(root.to));
        }
        Ok(page)
    }

    fn open(&mut self, subtree @ Subtree { root, lower, upper }: &Subtree) -> Result<()> {
        let place = Place { root, lower, upper: upper.as_deref() };
        let branch = self.read(subtree, Purpose::Lookup)?;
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
        if *key > *self.from {
            self.from = key.into();
        }
        if let Some((leaf, index)) = &mut self.leaf {
            *index = leaf.search(key).unwrap_or_else(|above| above).max(*index);
        }
    }

    /// The next entry.
    #[allow(clippy::should_implement_trait, reason = "the entry borrows from the walk")]
    pub fn next(&mut self) -> Result<Option<EntryRef<'_>>> {
        let found = self.advance().inspect_err(|_| self.written.ahead.clear())?;
        let pager = self.written.tree.pager();
        Ok(self.leaf.as_ref().zip(found).map(|((leaf, _), at)| EntryRef::new(pager, leaf, at)))
    }

    /// Goes past the next entry, and gives its index in the current leaf.
    fn advance(&mut self) -> Result<Option<usize>> {
        let written = &mut self.written;
        loop {
            if let Some((leaf, index)) = &mut self.leaf
                && let Some(ahead) =
                    leaf.arrivals(*index..leaf.len()).position(|it| it > written.since)
            {
                *index += ahead + 1;
                return Ok(Some(*index - 1));
            }
            self.leaf = None;
            let Some(next) = written.ahead.pop() else { return Ok(None) };
            if next.upper.as_ref().is_some_and(|upper| *upper <= self.from) {
                continue;
            }
            if next.root.level > 0 {
                written.open(&next)?;
                continue;
            }
            let leaf = written.read(&next, Purpose::Scan)?;
            let first = leaf.search(&self.from).unwrap_or_else(|above| above);
            self.leaf = Some((leaf, first));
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
        self.advance().inspect_err(|_| self.ahead.clear()).transpose()
    }
}

impl fmt::Debug for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Written").field("since", &self.since).finish_non_exhaustive()
    }
}
