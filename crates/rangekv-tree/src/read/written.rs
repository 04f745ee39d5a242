//! What was written since a commit, found from the commit numbers in pointers. It needs no log and
//! no snapshot of that commit, and reads only the branches that were written since.

use std::fmt;

use crate::file::Purpose;
use crate::file::walk::{Place, with_child};
use crate::page::Root;
use crate::{Bytes, Catalog, CommitNo, Result, Snapshot, Tree};

/// The iterator of [`Tree::written_since`]. It gives ranges in ascending order, each from a key,
/// included, up to a key, excluded, or to the end. No two touch. It ends after an error.
pub struct Written {
    tree: Tree,
    since: CommitNo,
    /// The new subtrees that are still to be looked at, the next one last.
    ahead: Vec<Subtree>,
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
}

impl Snapshot {
    /// The names of the trees whose entries or notes may have changed after `commit`, in ascending
    /// order. A tree that was dropped is not among them.
    pub fn trees_written_since(&self, commit: CommitNo) -> Result<Vec<Vec<u8>>> {
        let list = self.list(Catalog::Main);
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
