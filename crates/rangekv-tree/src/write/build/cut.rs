//! Cuts lost subtrees out of a tree without reading them. Like a merge, it opens only the pages
//! above them, and the neighbour of a page that would otherwise be left too empty.

use super::builder::{Builder, Fill};
use crate::Result;
use crate::file::walk::{Place, with_child};
use crate::page::{Pointer, Root};
use crate::write::Output;

/// The tree at `root` without the `lost` subtrees, and how many of those it had. Each is given by a
/// key in its range, in ascending order, and its pointer. Their pages are not freed.
pub(crate) fn cut_out(
    root: &Root,
    tag: u64,
    lost: &[(&[u8], Pointer)],
    output: &mut Output,
) -> Result<(Root, usize)> {
    if root.is_empty() || lost.is_empty() {
        return Ok((root.clone(), 0));
    }
    let mut cut = Cut { lost, found: 0, builder: Builder::new(tag, Fill::Roomy, output), output };
    cut.open(&Place { root, lower: &[], upper: None })?;
    Ok((cut.builder.finish_over_old(cut.output)?, cut.found))
}

struct Cut<'a> {
    lost: &'a [(&'a [u8], Pointer)],
    found: usize,
    builder: Builder,
    output: &'a mut Output,
}

impl Cut<'_> {
    /// The first lost subtree that lies at or under `place`.
    fn first_lost_in(&self, place: &Place<'_>) -> Option<Pointer> {
        let (key, at) = self.lost.get(self.lost.partition_point(|(key, _)| *key < place.lower))?;
        place.upper.is_none_or(|upper| *key < upper).then_some(*at)
    }

    fn open(&mut self, place: &Place<'_>) -> Result<()> {
        if self.first_lost_in(place) == Some(place.root.to) {
            self.found += 1;
            return Ok(());
        }
        let page = self.output.open(place)?;
        if page.is_leaf() {
            self.builder.start_leaf(place.lower);
            return self.builder.push_items(&page, 0..page.len(), &[], self.output);
        }
        for index in 0..page.len() {
            with_child(&page, index, place, |child| {
                if self.first_lost_in(child).is_none()
                    && self.builder.close_below(page.level(), self.output)?
                {
                    self.builder.push_items(&page, index..index + 1, place.lower, self.output)
                } else {
                    self.open(child)
                }
            })?;
        }
        Ok(())
    }
}
