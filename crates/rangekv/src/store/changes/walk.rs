//! The walk over the leaves that were written since a commit, beside what the caller knew of them.
//!
//! It finds every record that is new or has changed, among others that have not. A record whose
//! whole leaf has gone may lie outside of it, and shows only in the counts.

use rangekv_tree::{Bytes, CommitNo, Cursor, EntryRef, Tree};

use crate::error::Result;
use crate::store::range::Span;

/// A tree that has the keys as the caller knew them.
#[derive(Clone, Copy)]
pub(crate) enum Known<'a> {
    /// A snapshot holds it. The keys that only it has are visited too.
    Held(&'a Tree),
    /// Its pages may have been reused, which their checksums tell. It is only asked for the keys that
    /// are there now, and once it has failed in a range, those count as new.
    Hint(Option<&'a Tree>),
}

/// Gets a key, its entry now, and its known entry. Says whether the walk is to go on.
pub(crate) trait Visit:
    FnMut(&[u8], Option<EntryRef<'_>>, Option<EntryRef<'_>>) -> Result<bool>
{
}

impl<F: FnMut(&[u8], Option<EntryRef<'_>>, Option<EntryRef<'_>>) -> Result<bool>> Visit for F {}

#[derive(Clone, Copy)]
pub(crate) struct Walk<'a> {
    pub tree: &'a Tree,
    pub known: Known<'a>,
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
        let (mut held, mut hint) = match self.known {
            Known::Held(known) => (Some(known.cursor()), None),
            Known::Hint(known) => (None, known.map(Tree::cursor)),
        };
        let (mut records, mut has_failed) = (self.tree.cursor(), false);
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
            let hinted = hint.as_mut().filter(|_| !has_failed).map(|hint| find(hint, &key));
            has_failed |= matches!(hinted, Some(Err(_)));
            if !visit(&key, Some(record), same.or_else(|| hinted?.ok()?))? {
                return Ok(false);
            }
            if same.is_some() {
                known = next_below(held.as_mut(), to)?;
            }
        }
    }
}

fn find<'a>(cursor: &'a mut Cursor, key: &[u8]) -> Result<Option<EntryRef<'a>>> {
    cursor.seek(key)?;
    Ok(cursor.next()?.filter(|entry| entry.key() == key))
}

fn next_below<'a>(
    cursor: Option<&'a mut Cursor>,
    to: Option<&[u8]>,
) -> Result<Option<(Bytes, EntryRef<'a>)>> {
    let entry = cursor.map(Cursor::next).transpose()?.flatten();
    Ok(entry.map(|it| (it.key(), it)).filter(|(key, _)| to.is_none_or(|to| &key[..] < to)))
}
