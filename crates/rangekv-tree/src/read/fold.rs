//! The summary of one range from cached pages: the paper's Algorithm 1.
//!
//! It goes down to both ends of the range side by side, noting the labels between them, and folds
//! those last. So the cache misses of the two paths, and of the labels, overlap.

use std::ops::Range;

use smallvec::SmallVec;

use crate::Summary;
use crate::file::{Pager, Table};
use crate::label::Counts;
use crate::page::{Page, Root};

/// Items of one page that lie wholly in the range, for each level from the top.
type Stretches<'a> = SmallVec<[(&'a Page, Range<usize>); 8]>;

/// The summary of a range whose bounds ascend and are not both open, or `None` if a page is not cached.
pub(crate) fn summarize(
    pager: &Pager,
    root: &Root,
    from: &[u8],
    to: Option<&[u8]>,
) -> Option<Summary> {
    let cache = &*pager.cache.read();
    let (mut after_start, mut before_end) = (Stretches::new(), Stretches::new());
    let mut top = &**cache.get(root.to).filter(|page| page.level() == root.level)?;
    // One path will do while the ends lie in one child.
    while !top.is_leaf() {
        let child = top.child_for(from);
        let next_child = (child + 1 < top.len()).then_some(child + 1);
        if from.is_empty()
            || to.is_none_or(|to| next_child.is_some_and(|next| top.compare(next, to).is_le()))
        {
            break;
        }
        top = cached_child(cache, top, child)?;
    }
    // The pages that the two ends lie in. An open end lies in none.
    let mut left = Some((top, from)).filter(|_| !from.is_empty());
    let mut right = to.map(|to| (top, to));
    while left.is_some() || right.is_some() {
        let start = left.map(|(page, key)| (page, cut(page, key)));
        let end = right.map(|(page, key)| (page, cut(page, key)));
        match (&start, &end) {
            (Some((page, start)), Some((other, end))) if std::ptr::eq(*page, *other) => {
                note(&mut after_start, page, start.end..end.start)
            }
            _ => {
                start
                    .iter()
                    .for_each(|(page, start)| note(&mut after_start, page, start.end..page.len()));
                end.iter().for_each(|(page, end)| note(&mut before_end, page, 0..end.start));
            }
        }
        for (side, found) in [(&mut left, start), (&mut right, end)] {
            *side = match (*side, found) {
                (Some((_, key)), Some((page, child))) if !child.is_empty() => {
                    Some((cached_child(cache, page, child.start)?, key))
                }
                _ => None,
            };
        }
    }
    let (mut label, mut counts) = (pager.identity.clone(), Counts::default());
    for (page, items) in after_start.iter().rev().chain(&before_end) {
        pager.monoid.fold(&mut label, page.labels(items.clone()));
        counts = counts + (page.counts_before(items.end) - page.counts_before(items.start));
    }
    Some(Summary::new(label, counts))
}

#[inline]
fn cached_child<'a>(cache: &'a Table, branch: &Page, index: usize) -> Option<&'a Page> {
    Some(&**cache.get(branch.pointer(index))?).filter(|child| child.level() + 1 == branch.level())
}

/// The child that `key` cuts through, or in a leaf the gap before it.
#[inline]
fn cut(page: &Page, key: &[u8]) -> Range<usize> {
    if page.is_leaf() {
        let gap = page.search(key).unwrap_or_else(|above| above);
        return gap..gap;
    }
    let child = page.child_for(key);
    child..child + 1
}

#[inline]
fn note<'a>(stretches: &mut Stretches<'a>, page: &'a Page, items: Range<usize>) {
    if !items.is_empty() {
        page.prefetch_labels(items.clone());
        stretches.push((page, items));
    }
}
