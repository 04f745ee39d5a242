//! Rewrites a whole tree into full pages for a backup, with its labels and arrival numbers, or
//! frees it.

use super::builder::{Builder, Fill};
use crate::Result;
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::page::{Body, Page, Root};
use crate::write::Output;
use crate::write::item::outside_body;

/// Copies the tree at `root` in `source`, which is another file.
pub(crate) fn copy_tree(
    source: &Pager,
    root: &Root,
    tag: u64,
    output: &mut Output,
) -> Result<Root> {
    output.expect_pages(root.summary.count);
    let mut copy = Copy { source, builder: Builder::new(tag, Fill::Full, output), output };
    walk(source, root, &mut copy)?;
    copy.builder.finish(copy.output)
}

struct Copy<'a> {
    source: &'a Pager,
    builder: Builder,
    output: &'a mut Output,
}

impl Visitor for Copy<'_> {
    fn page(&mut self, page: &Page, _: &Place<'_>) -> Result<()> {
        for (index, mut body) in page.bodies().enumerate() {
            let relinked;
            if let Some(blob) = body.blob() {
                let copy = self.output.write_blob(&self.source.blob(blob)?)?;
                relinked = outside_body(body.stamp(), copy);
                body = Body { kind: body.kind, bytes: &relinked };
            }
            let key = [page.prefix(), page.cell(index).suffix];
            let label = page.labels(index..index + 1);
            self.builder.push_entry(key, body, label, page.arrival(index), self.output)?;
        }
        Ok(())
    }
}

/// Frees every page and value of the tree at `root`.
pub(crate) fn free_tree(pager: &Pager, root: &Root, output: &mut Output) -> Result<()> {
    walk(pager, root, &mut Free(output))
}

struct Free<'a>(&'a mut Output);

impl Visitor for Free<'_> {
    fn page(&mut self, page: &Page, place: &Place<'_>) -> Result<()> {
        self.0.free_page(place.root.to)?;
        page.bodies().try_for_each(|body| self.0.free_value(body))
    }
}
