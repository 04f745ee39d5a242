//! The walk over the leaves that were written since a commit, beside what the caller knew of them.
//!
//! It finds every record that is new or has changed, among others that have not. A record whose
//! whole leaf has gone may lie outside of it, and shows only in the counts.

use rangekv_tree::{Bytes, CommitNo, Cursor, EntryRef, Tree};

use crate::error::Result;
use crate::store::range::Span;

/// Gets a key, its entry now, and its known entry. Says whether the walk is to go on.
pub(crate) trait Visit:
    FnMut(&[u8], Option<EntryRef<'_>>, Option<EntryRef<'_>>) -> Result<bool>
{
}

impl<F: FnMut(&[u8], Option<EntryRef<'_>>, Option<EntryRef<'_>>) -> Result<bool>> Visit for F {}

#[derive(Clone, Copy)]
pub(crate) struct Walk<'a> {
    pub tree: &'a Tree,
    /// A tree that has the keys as the caller knew them. Those that only it has are visited too.
    pub known: Option<&'a Tree>,
}

impl Walk<'_> {
    /// Visits the keys of `span` in the leaves that are newer than `since`. Says whether it got to
    /// the end.
    pub fn written(self, since: CommitNo, span: &Span<'_>, mut visit: impl Visit) -> Result<bool> {
        for range in self.tree.written_since(since) {
            let (from, to) = range?;
            if span.to.as_ref().is_some_and(|end| **end <= *from) {
                break;
            }
            let from = std::cmp::max(&from[..], &span.from[..]);
            let to = to.as_deref().into_iter().chain(span.to.as_deref()).min();
            if to.is_none_or(|to| from < to) && !self.range(from, to, &mut visit)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Visits all keys of a range, whenever they were written.
    pub fn range(self, from: &[u8], to: Option<&[u8]>, mut visit: impl Visit) -> Result<bool> {
        let (mut records, mut held) = (self.tree.cursor(), self.known.map(Tree::cursor));
        records.seek(from)?;
        held.iter_mut().try_for_each(|held| held.seek(from))?;
        let mut known = next_below(held.as_mut(), to)?;
        loop {
            let record = next_below(Some(&mut records), to)?;
            while let Some((gone, old)) =
                known.take_if(|(known, _)| record.as_ref().is_none_or(|(key, _)| &*known < key))
            {
                if !visit(&gone, None, Some(old))? {
                    return Ok(false);
                }
                known = next_below(held.as_mut(), to)?;
            }
            let Some((key, record)) = record else { return Ok(true) };
            let same = known.take_if(|(known, _)| *known == key).map(|(_, old)| old);
            if !visit(&key, Some(record), same)? {
                return Ok(false);
            }
            if same.is_some() {
                known = next_below(held.as_mut(), to)?;
            }
        }
    }
}

fn next_below<'a>(
    cursor: Option<&'a mut Cursor>,
    to: Option<&[u8]>,
) -> Result<Option<(Bytes, EntryRef<'a>)>> {
    let entry = cursor.map(Cursor::next).transpose()?.flatten();
    Ok(entry.map(|it| (it.key(), it)).filter(|(key, _)| to.is_none_or(|to| &key[..] < to)))
}
