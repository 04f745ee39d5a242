//! Where records have left a tree without a tombstone, so that no walk can find them.
//!
//! A tree's *gaps* each have a prefix of keys and a commit. A cursor from before that commit has missed
//! something there. They lie in the note of an internal tree, and so take no page on a full disk. Gaps
//! are joined when they are many, and trees whose names hash alike share theirs. Both only refuse more.

use rangekv_tree::{Catalog, CommitNo, Snapshot};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::Result;
use crate::store::range::{Prefix, ToSpan};
use crate::store::scope::Scope;
use crate::store::writer::{Gap, Writer};

const PLACES: &[u8] = b"gaps/";
/// Its note has the last commit in which a record gave way to one that it beats.
const SETBACK: &[u8] = b"setback";
const MAX_GAPS: usize = 4;
const MAX_PREFIX_BYTES: usize = 48;

impl Gap {
    fn join(&mut self, key: &[u8], commit: CommitNo) {
        self.prefix.truncate(self.prefix.iter().zip(key).take_while(|(a, b)| a == b).count());
        self.commit = self.commit.max(commit);
    }
}

/// The gaps of dropped trees share few places, as they stay when the trees are gone.
fn place(tree: &[u8], is_dropped: bool) -> Vec<u8> {
    let [low, high, ..] = xxh3_64(tree).to_le_bytes();
    [PLACES, &[low % 64, high][..if is_dropped { 1 } else { 2 }]].concat()
}

/// Each is its commit as a `u64`, the length of its prefix in one byte, and the prefix.
fn decode(mut note: &[u8]) -> Vec<Gap> {
    let next = || {
        let (commit, [bytes, rest @ ..]) = note.split_first_chunk()? else { return None };
        let prefix;
        (prefix, note) = rest.split_at_checked((*bytes).into())?;
        Some(Gap {
            prefix: prefix.to_vec(),
            commit: CommitNo::new(u64::from_le_bytes(*commit)),
            is_drop: false,
        })
    };
    std::iter::from_fn(next).collect()
}

impl Writer {
    /// Notes that `key` is leaving the selected tree without a tombstone. That matters to a cursor from
    /// before this commit, or for a tombstone from before its `arrival`.
    pub(in crate::store) fn note_gap(&mut self, key: &[u8], arrival: Option<CommitNo>) {
        if self.has_tables() && !self.tree().is_local() {
            let commit = arrival.unwrap_or(CommitNo::new(self.txn.base().commit().get() + 1));
            let first = || Gap {
                prefix: key[..key.len().min(MAX_PREFIX_BYTES)].to_vec(),
                commit,
                is_drop: false,
            };
            self.tree_mut().gap.get_or_insert_with(first).join(key, commit);
        }
    }

    /// Notes that a record is giving way to one that it may beat. A list of changes shows that like any
    /// change, but a peer that has the first would not take the second.
    pub(in crate::store) fn note_setback(&mut self) -> Result<()> {
        if self.has_tables() {
            let commit = self.txn.base().commit().get() + 1;
            let id = self.txn.open_in(Catalog::Internal, SETBACK)?;
            self.txn.set_tree_note(id, &commit.to_le_bytes())?;
        }
        Ok(())
    }

    /// Writes down this transaction's gap in the tree called `name`.
    pub(in crate::store) fn save_gap(&mut self, name: &[u8], new: Gap) -> Result<()> {
        let id = self.txn.open_in(Catalog::Internal, &place(name, new.is_drop))?;
        let mut gaps = decode(self.txn.tree_note(id));
        gaps.retain(|old| !old.prefix.starts_with(&new.prefix) || old.commit > new.commit);
        gaps.push(new);
        if gaps.len() > MAX_GAPS {
            gaps.sort_by_key(|gap| gap.commit);
            let oldest = gaps.remove(0);
            gaps[0].join(&oldest.prefix, oldest.commit);
        }
        let encode = |gap: &Gap| {
            [&gap.commit.get().to_le_bytes()[..], &[gap.prefix.len() as u8], &gap.prefix].concat()
        };
        Ok(self.txn.set_tree_note(id, &Vec::from_iter(gaps.iter().flat_map(encode)))?)
    }
}

/// Whether a cursor at `since` has missed a record in `scope` that is gone by `snapshot`.
pub(in crate::store) fn has_missed(
    snapshot: &Snapshot,
    since: CommitNo,
    scope: &Scope,
) -> Result<bool> {
    let places = match &scope.trees {
        Some(trees) => {
            trees.iter().flat_map(|tree| [place(tree, false), place(tree, true)]).collect()
        }
        None => snapshot.trees_written_in(Catalog::Internal, since)?,
    };
    for place in places.iter().filter(|place| place.starts_with(PLACES)) {
        for Gap { prefix, commit, .. } in decode(snapshot.tree_in(Catalog::Internal, place)?.note())
        {
            let prefix = Prefix(prefix);
            let span = prefix.span();
            let overlaps = scope.to.as_ref().is_none_or(|to| *span.from < **to)
                && span.to.is_none_or(|to| *scope.from < *to);
            if commit > since && overlaps {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Whether a record has given way to one that it may beat, after `since`.
pub(in crate::store) fn has_gone_back(snapshot: &Snapshot, since: CommitNo) -> Result<bool> {
    let tree = snapshot.tree_in(Catalog::Internal, SETBACK)?;
    Ok(tree.note().first_chunk().is_some_and(|commit| u64::from_le_bytes(*commit) > since.get()))
}
