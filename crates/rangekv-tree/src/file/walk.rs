//! A walk over a tree's pages as the file has them, in key order, for recovery and for the care of
//! a store. It goes around the cache: it must see the disk, and should not push out what is in use.

use super::Pager;
use crate::page::{Page, Root};
use crate::{Error, Result};

/// A subtree, as its parent describes it.
pub(crate) struct Place<'a> {
    pub root: &'a Root,
    pub lower: &'a [u8],
    pub upper: Option<&'a [u8]>,
}

pub(crate) trait Visitor {
    /// Whether to read this subtree.
    fn enters(&mut self, _place: &Place<'_>) -> bool {
        true
    }

    /// Sees a sound page, before its children.
    fn page(&mut self, page: &Page, place: &Place<'_>) -> Result<()>;

    /// Hears of a page that is unreadable or damaged. The walk goes on past it on `Ok`.
    fn lost(&mut self, _place: &Place<'_>, error: Error) -> Result<()> {
        Err(error)
    }
}

pub(crate) fn walk(pager: &Pager, root: &Root, visitor: &mut dyn Visitor) -> Result<()> {
    if root.is_empty() {
        return Ok(());
    }
    visit(pager, &Place { root, lower: &[], upper: None }, visitor)
}

fn visit(pager: &Pager, place: &Place<'_>, visitor: &mut dyn Visitor) -> Result<()> {
    if !visitor.enters(place) {
        return Ok(());
    }
    let page = match pager.page_from_file(place.root.link(), place.root.level) {
        Ok(page) if page.lies_within(place.lower, place.upper) => page,
        Ok(_) => return visitor.lost(place, pager.misplaced(place.root.to)),
        Err(error) => return visitor.lost(place, error),
    };
    visitor.page(&page, place)?;
    if page.is_leaf() {
        return Ok(());
    }
    (0..page.len())
        .try_for_each(|index| with_child(&page, index, place, |child| visit(pager, child, visitor)))
}

/// Calls `then` with the place of a child of `branch`, which is at `place`.
pub(crate) fn with_child<T>(
    branch: &Page,
    index: usize,
    place: &Place<'_>,
    then: impl FnOnce(&Place<'_>) -> T,
) -> T {
    let lower = (index > 0).then(|| branch.key(index));
    let upper = (index + 1 < branch.len()).then(|| branch.key(index + 1));
    then(&Place {
        root: &branch.child(index),
        lower: lower.as_deref().unwrap_or(place.lower),
        upper: upper.as_deref().or(place.upper),
    })
}
