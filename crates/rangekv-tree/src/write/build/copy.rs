//! Rewrites a whole tree into full pages for a backup, with its labels and arrival numbers, or
//! frees it.

use super::builder::{Builder, Fill};
use crate::Result;
use crate::file::Pager;
use crate::file::walk::{Place, Visitor, walk};
use crate::log::{Overlay, Write, WriteRef};
use crate::page::{Body, Page, Root};
use crate::write::Output;
use crate::write::item::{Item, outside_body};

/// Copies the tree at `root` in `source`, which is another file, with the `log` that lies over it.
pub(crate) fn copy_tree(
    source: &Pager,
    (root, log): (&Root, Option<&Overlay>),
    tag: u64,
    output: &mut Output,
) -> Result<Root> {
    let mut logged = Vec::new();
    log.inspect(|log| log.each(0..log.len(), |write| logged.push(write)));
    logged.reverse();
    output.expect_pages(root.summary.count + logged.len() as u64);
    let mut copy = Copy { source, logged, builder: Builder::new(tag, Fill::Full, output), output };
    walk(source, root, &mut copy)?;
    while copy.copy_logged(|_| true)?.is_some() {}
    copy.builder.finish(copy.output)
}

struct Copy<'a> {
    source: &'a Pager,
    /// The writes that are still to come, the next one last.
    logged: Vec<&'a Write>,
    builder: Builder,
    output: &'a mut Output,
}

impl<'a> Copy<'a> {
    /// Copies the next logged write if its key `is_due`, and gives that key.
    fn copy_logged(&mut self, is_due: impl Fn(&[u8]) -> bool) -> Result<Option<&'a [u8]>> {
        let Some(write) = self.logged.pop_if(|write| is_due(write.key())) else { return Ok(None) };
        let found @ WriteRef { key, body, label, .. } = write.get();
        if found.is_entry() {
            Item { key, body, label }.for_leaf(self.output, |item, output| {
                self.builder.push_entry([&[], key], item.body, label, write.commit(), output)
            })?;
        }
        Ok(Some(key))
    }
}

impl Visitor for Copy<'_> {
    fn page(&mut self, page: &Page, _: &Place<'_>) -> Result<()> {
        for (index, mut body) in page.bodies().enumerate() {
            let mut is_hidden = false;
            while let Some(key) = self.copy_logged(|key| page.compare(index, key).is_ge())? {
                is_hidden = page.compare(index, key).is_eq();
            }
            if is_hidden {
                continue;
            }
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
