//! One tree inside a transaction: its root so far, and the writes that are not in it yet.

use std::sync::Arc;

use super::Output;
use super::buffer::Buffer;
use super::build::{Merge, Merged};
use super::gaps::Gaps;
use super::item::{Item, outside_body};
use super::spill::{Runs, Writes};
use crate::file::{Pager, Purpose};
use crate::log::Overlay;
use crate::page::{Blob, Body, Kind, Root, STAMP_BYTES};
use crate::read::lookup;
use crate::{Bytes, CommitNo};
use crate::{Catalog, Entry, Label, MAX_LABEL_BYTES, PAGE_BYTES, Result};

/// What the runs may take in memory beyond the buffer's share, which is about a fiftieth of what
/// they take in the file. Then they are merged into the tree, and may take twice as much the next
/// time: each such merge rewrites all that the ones before it wrote.
const RUNS_MEMORY_BYTES: usize = 32 << 20;

const APPENDED_WRITES: usize = 8192;

pub(crate) struct Pending {
    pub root: Root,
    pub(super) committed: Root,
    /// The logged writes that still lie over `root`, and the ranges of keys in which some no longer do.
    pub log: Option<Arc<Overlay>>,
    pub folded: Vec<(Bytes, Bytes)>,
    pub tag: u64,
    /// A value that went straight to the file counts as the longest there is.
    pub(super) longest_value: usize,
    pub(super) buffer: Buffer,
    pub(super) runs: Runs,
    pub(super) gaps: Gaps,
    /// The values that went straight to the file since the last [`sweep`](Self::sweep). They count
    /// as memory, so that those that were replaced are soon found and freed.
    unswept_bytes: usize,
    runs_memory_bytes: usize,
    /// How many writes have been replaced by later ones.
    pub replaced: u64,
}

impl Pending {
    pub fn new(root: Root, log: Option<Arc<Overlay>>, tag: u64) -> Self {
        let (buffer, runs, gaps, unswept_bytes, replaced) = Default::default();
        let (committed, runs_memory_bytes) = (root.clone(), RUNS_MEMORY_BYTES);
        Self {
            committed,
            root,
            log,
            folded: Vec::new(),
            tag,
            longest_value: 0,
            buffer,
            runs,
            gaps,
            unswept_bytes,
            runs_memory_bytes,
            replaced,
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.buffer.memory_bytes() + self.unswept_bytes
    }

    pub fn is_applied(&self) -> bool {
        self.buffer.len() == 0 && self.runs.list.is_empty()
    }

    #[inline]
    pub fn put(&mut self, entry: Entry<'_>, output: &mut Output) -> Result<()> {
        let (key, value) = (entry.key, entry.value.unwrap_or_default());
        self.longest_value = self.longest_value.max(value.len());
        if entry.value.is_some() {
            self.gaps.fill(key);
        }
        if value.len() > output.buffer_bytes / 2 {
            let label = Label::of_entry(&*output.pager().monoid, self.tag, entry);
            self.put_outside(key, entry.stamp, output.write_blob(value)?, &label);
            return Ok(());
        }
        let (pager, stamp) = (output.pager(), entry.stamp.to_le_bytes());
        let kind = entry.value.map_or(Kind::Void, |_| Kind::Inline);
        if Catalog::has_labels(self.tag) {
            self.buffer.push_unlabelled(key, kind, [&stamp, value], pager);
        } else {
            self.buffer.push(key, kind, [&stamp, value], &pager.identity);
        }
        Ok(())
    }

    /// Writes the value of `source` out, and adds its entry unless it turns out to have no label.
    pub fn put_from(
        &mut self,
        (key, stamp): (&[u8], u64),
        source: &mut dyn ValueSource,
        output: &mut Output,
    ) -> Result<bool> {
        let blob = output.write_blob_from(source.bytes(), |part| source.fill(part))?;
        let Some(label) = source.label().filter(|label| label.len() == output.pager().width) else {
            return output.free_blob(blob).map(|()| false);
        };
        self.gaps.fill(key);
        self.put_outside(key, stamp, blob, &label);
        Ok(true)
    }

    fn put_outside(&mut self, key: &[u8], stamp: u64, blob: Blob, label: &[u8]) {
        self.buffer.push(key, Kind::Outside, [&outside_body(stamp, blob), &[]], label);
        (self.unswept_bytes, self.longest_value) = (self.unswept_bytes + blob.len, usize::MAX);
    }

    /// Adds a write of `Kind::Erase` or `Kind::Keep`.
    pub fn mark(&mut self, key: &[u8], kind: Kind, width: usize) {
        if kind == Kind::Keep {
            self.gaps.fill(key);
        }
        self.buffer.push(key, kind, [&[0; STAMP_BYTES], &[]], &[0; MAX_LABEL_BYTES][..width]);
    }

    /// Whether a write to `key` has been merged into the tree, and changed it.
    pub fn has_merged(&self, pager: &Pager, key: &[u8]) -> Result<bool> {
        let body = |root| {
            lookup(pager, root, key, |entry| (entry.cell.body.kind, entry.cell.body.bytes.to_vec()))
        };
        Ok(self.root.to != self.committed.to && body(&self.root)? != body(&self.committed)?)
    }

    /// Shows `read` the last write to `key` that is not in the tree yet, unless that erases it.
    /// `None` if the tree has the answer.
    #[inline]
    pub fn find<T>(
        &mut self,
        pager: &Pager,
        key: &[u8],
        read: impl Fn(Body<'_>) -> Result<T>,
    ) -> Result<Option<Option<T>>> {
        let answer = |body: Body<'_>| match body.kind {
            Kind::Keep => Ok(None),
            Kind::Erase => Ok(Some(None)),
            _ => read(body).map(|found| Some(Some(found))),
        };
        match self.buffer.get(key, pager.width) {
            Some(item) => answer(item.body),
            None if self.runs.list.is_empty() => Ok(None),
            None => self.runs.find(pager, key, |item| answer(item.body))?.unwrap_or(Ok(None)),
        }
    }

    /// Returns how much more memory the writes take for it.
    pub fn prepare_scan(&mut self) -> usize {
        let before = self.memory_bytes();
        self.buffer.index_in_order();
        self.memory_bytes() - before
    }

    /// Whether a batch of writes is waiting that only lengthens the tree. Merging those at once
    /// costs no more than later, and finds them still in the processor's cache.
    #[inline]
    pub fn has_appended(&self, pager: &Pager) -> Result<bool> {
        if self.buffer.len() != APPENDED_WRITES || !self.buffer.is_ascending() {
            return Ok(false);
        }
        let first = self.buffer.bytes_at(0).map_or(&[][..], Item::decode_key);
        let mut root = self.root.clone();
        while self.runs.list.is_empty() && !root.is_empty() {
            let page = pager.page(root.link(), root.level, Purpose::Scan)?;
            if page.is_leaf() {
                return Ok(page.compare(page.len() - 1, first).is_lt());
            }
            root = page.child(page.len() - 1);
        }
        Ok(self.runs.list.is_empty())
    }

    /// Labels the buffered writes, and drops those that later ones have replaced.
    pub fn sweep(&mut self, output: &mut Output) -> Result<()> {
        self.unswept_bytes = 0;
        self.buffer.label(output.pager());
        self.buffer.sort(output.pager().width, |item| {
            self.replaced += 1;
            output.free_value(item.body)
        })
    }

    /// Makes the room that a sweep has freed usable.
    pub fn squeeze(&mut self, width: usize) {
        self.buffer.squeeze(width);
    }

    /// Empties the buffer, which has been swept, in the cheaper of the two ways.
    pub fn spill(&mut self, output: &mut Output) -> Result<()> {
        // Ascending writes touch one stretch of the tree, and a tiny tree costs what a run does.
        let tiny = self.root.level == 0 && self.buffer.memory_bytes() < PAGE_BYTES;
        if self.runs.list.is_empty() && (self.buffer.is_ascending() || tiny) {
            self.apply(output)?;
        } else if self.runs.memory_bytes().saturating_sub(output.buffer_bytes)
            > self.runs_memory_bytes
        {
            self.runs_memory_bytes = self.runs_memory_bytes.saturating_mul(2);
            self.apply(output)?;
        } else if self.buffer.len() > 0 {
            output.is_scattered = true;
            self.replaced += self.runs.spill(&self.buffer, output)?;
            self.buffer.clear();
        }
        output.flush()
    }

    /// Gives back the memory that an empty buffer keeps.
    pub fn shrink(&mut self) {
        debug_assert_eq!(self.buffer.len(), 0);
        self.buffer = Buffer::default();
    }

    /// Merges all writes into the tree. Its new pages are readable once `output` is flushed.
    pub fn apply(&mut self, output: &mut Output) -> Result<()> {
        if self.is_applied() {
            return Ok(());
        }
        self.sweep(output)?;
        output.is_scattered = !(self.runs.list.is_empty() && self.buffer.is_ascending());
        self.merge(&[], output)
    }

    /// Merges the runs and the sorted buffer. If those are logged writes, `arrivals` has their commits.
    pub(super) fn merge(&mut self, arrivals: &[CommitNo], output: &mut Output) -> Result<()> {
        let runs = std::mem::take(&mut self.runs);
        let count = self.buffer.len() + runs.writes();
        // Each write needs at most a new path, and the catalog needs a page too.
        let large_pages = self.buffer.memory_bytes() / PAGE_BYTES;
        output.expect_pages((count * (usize::from(self.root.level) + 1) + large_pages) as u64 + 1);
        let writes = Writes::new(runs.list, &self.buffer, output)?;
        let log = self.log.as_deref().filter(|_| arrivals.is_empty());
        let merge = Merge::new(writes, output, self.tag, &self.committed).under(log, arrivals);
        let Merged { root, replaced, unlogged } = merge.run(&self.root)?;
        self.root = root;
        self.replaced += replaced;
        unlogged.into_iter().for_each(|key| self.unlog_keys(key.clone(), key));
        self.buffer.clear();
        Ok(())
    }
}

/// Gives a value of more than a page in parts, so that it need not be in memory.
pub trait ValueSource {
    /// The length of the value.
    fn bytes(&self) -> usize;

    /// Fills `part` with the next bytes.
    fn fill(&mut self, part: &mut [u8]) -> Result<()>;

    /// Once all are given, what the monoid makes of the entry. `None` gives the write up.
    fn label(&mut self) -> Option<Vec<u8>>;
}
