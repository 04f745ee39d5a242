//! The pages that a transaction writes: where they go, and getting them there in long writes.
//! It writes only to pages that no commit still in use can reach.

use std::sync::Arc;

use super::stream::Stream;
use crate::codec::checksum;
use crate::file::{Head, Pager, Shared};
use crate::mutex::lock;
use crate::page::{Arrays, Blob, Block, Body, CommitNo, PageNo, Pointer, RawPage};
use crate::space::{Extent, SavedSpace, Space};
use crate::{PAGE_BYTES, Result};

/// The most pages that are reserved at once.
const MAX_RUN_PAGES: u64 = 128;

/// A commit's branches beyond this many are written apart from its leaves. The next large commit
/// replaces most of them, which then frees a run instead of single pages.
const BRANCHES_TOGETHER: u64 = 16;

/// A transaction caches only this many of its pages, so that a bulk load evicts little.
const MAX_CACHED_PAGES: u64 = 4096;

/// Where new pages go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    /// Where they can be written together.
    Runs,
    /// After all others.
    End,
    /// As early in the file as they fit.
    Lowest,
}

pub(crate) struct Output {
    shared: Arc<Shared>,
    base: Arc<Head>,
    /// Loaded when first needed, so that a transaction that writes nothing does not pay for it.
    space: Option<Space>,
    /// The file's size when the free space was loaded, before any write.
    first_size: u64,
    placement: Placement,
    expected_pages: u64,
    /// For everything but the branches of a large commit.
    main: Stream,
    branches: Stream,
    branches_written: u64,
    pub pages_written: u64,
}

impl Output {
    pub fn new(shared: Arc<Shared>, base: Arc<Head>) -> Self {
        Self {
            shared,
            base,
            space: None,
            first_size: u64::MAX,
            placement: Placement::Runs,
            expected_pages: 1,
            main: Stream::default(),
            branches: Stream::default(),
            branches_written: 0,
            pages_written: 0,
        }
    }

    #[inline]
    pub fn pager(&self) -> &Pager {
        &self.shared.pager
    }

    /// The commit being written.
    pub fn number(&self) -> CommitNo {
        self.base.commit.number.next()
    }

    pub fn place(&mut self, placement: Placement) {
        self.placement = placement;
    }

    /// Says how many tree pages, at most, are about to be written.
    pub fn expect_pages(&mut self, pages: u64) {
        self.expected_pages = pages;
    }

    /// Changes the free space. `None` from `change` means that it contradicts the trees.
    fn with_space<T>(&mut self, change: impl FnOnce(&mut Space) -> Option<T>) -> Result<T> {
        let changed = match &mut self.space {
            Some(space) => change(space),
            None => self.load_space()?.and_then(|space| change(self.space.insert(space))),
        };
        changed.ok_or_else(|| {
            self.pager().file.corrupt("its list of free pages contradicts its trees")
        })
    }

    fn load_space(&mut self) -> Result<Option<Space>> {
        self.first_size = self.pager().file.size()?;
        let base = &self.base;
        let mut space = match lock(&self.shared.space).take() {
            Some((identity, space)) if identity == base.identity => space,
            _ => base.commit.free_space(self.pager())?,
        };
        let mut pins = self.shared.pinned_before(base.commit.number)?;
        pins.extend([base.commit.number, base.durable().0]);
        Ok(space.release(pins).map(|()| space))
    }

    /// Takes `pages` pages, or with `exact` off, as many of them as suits.
    fn allocate(&mut self, pages: u64, exact: bool) -> Result<Extent> {
        let placement = self.placement;
        self.with_space(|space| {
            let extent = match placement {
                Placement::Runs if exact => space.find_exact(pages),
                Placement::Runs => space.find_run(pages),
                // One at a time, so that no hole is left before the large values.
                Placement::End => {
                    Extent { start: space.end(), pages: if exact { pages } else { 1 } }
                }
                Placement::Lowest => space.find_lowest(if exact { pages } else { 1 }),
            };
            space.take(extent).map(|()| extent)
        })
    }

    /// Takes pages, to keep what follows away from them. They are to be freed before the commit.
    pub fn reserve_gap(&mut self, pages: u64) -> Result<Extent> {
        self.allocate(pages, true)
    }

    fn stream(&mut self, for_branches: bool) -> &mut Stream {
        if for_branches { &mut self.branches } else { &mut self.main }
    }

    pub fn write_page(&mut self, arrays: &Arrays<'_>) -> Result<Pointer> {
        self.branches_written += u64::from(arrays.level > 0);
        let many = self.branches_written > BRANCHES_TOGETHER && self.placement == Placement::Runs;
        let apart = many && arrays.level > 0;
        let mut run = self.stream(apart).reserved;
        if run.pages == 0 {
            run = self.allocate(self.expected_pages.clamp(1, MAX_RUN_PAGES), false)?;
        }
        self.stream(apart).reserved = Extent { start: run.start.plus(1), pages: run.pages - 1 };
        self.expected_pages = self.expected_pages.saturating_sub(1);

        let mut at = Pointer { page: run.start, birth: self.number(), checksum: 0 };
        let cached = self.pages_written < MAX_CACHED_PAGES;
        let slot = cached.then(|| self.pager().blank_page()).transpose()?;
        let mut encode = |block: &mut Block| {
            let checksum = arrays.encode(at.page, block);
            at.checksum =
                checksum.ok_or_else(|| self.pager().file.corrupt("entries that fit no page"))?;
            self.write(apart, at.page, &block.0)
        };
        let Some(slot) = slot else { return encode(&mut Block::default()).map(|()| at) };
        if let Some(page) = RawPage::new(slot, encode)?.trust(self.pager().width) {
            self.pager().cache.insert(at, page);
        }
        Ok(at)
    }

    pub fn write_blob(&mut self, bytes: &[u8]) -> Result<Blob> {
        let page = self.allocate(bytes.len().div_ceil(PAGE_BYTES) as u64, true)?.start;
        self.write(false, page, bytes)?;
        let at = Pointer { page, birth: self.number(), checksum: checksum(bytes, 0) };
        Ok(Blob { at, len: bytes.len() })
    }

    fn write(&mut self, for_branches: bool, page: PageNo, bytes: &[u8]) -> Result<()> {
        self.pages_written += bytes.len().div_ceil(PAGE_BYTES) as u64;
        if for_branches && !self.branches.continues_at(page) {
            self.flush()?;
        }
        let stream = if for_branches { &mut self.branches } else { &mut self.main };
        stream.write(&self.shared.pager.file, page, bytes)
    }

    /// Hands all pages to the operating system, so that they can be read.
    pub fn flush(&mut self) -> Result<()> {
        // In this order: a branch may have taken the page of a value that was freed unwritten.
        self.main.flush(&self.shared.pager.file)?;
        self.branches.flush(&self.shared.pager.file)
    }

    pub fn free(&mut self, extent: Extent, birth: CommitNo) -> Result<()> {
        self.with_space(|space| space.free(extent, birth))
    }

    pub fn free_page(&mut self, at: Pointer) -> Result<()> {
        self.free(Extent { start: at.page, pages: 1 }, at.birth)
    }

    pub fn free_blob(&mut self, blob: Blob) -> Result<()> {
        self.free(Extent { start: blob.at.page, pages: blob.pages() }, blob.at.birth)
    }

    /// Frees the pages of a value, if it has any.
    #[inline]
    pub fn free_value(&mut self, body: Body<'_>) -> Result<()> {
        body.blob().map_or(Ok(()), |blob| self.free_blob(blob))
    }

    /// Writes what is left, and the free space. Returns that, and the end of the pages in use.
    pub fn finish(&mut self) -> Result<(SavedSpace, PageNo)> {
        for for_branches in [false, true] {
            let unused = std::mem::take(&mut self.stream(for_branches).reserved);
            if unused.pages > 0 {
                self.free(unused, self.number())?;
            }
        }
        let moving = self.placement != Placement::Runs;
        if self.with_space(|space| Some(space.log_is_full()))? || moving {
            // The new base describes the space as it is now. The changes that storing it makes are
            // the start of the new log.
            let (old, steps) = self.with_space(|space| Some((space.saved.base, space.rebase())))?;
            let new = steps.map(|steps| self.write_blob(&steps)).transpose()?;
            old.map_or(Ok(()), |old| self.free_blob(old))?;
            self.with_space(|space| Some(std::mem::replace(&mut space.saved.base, new)))?;
        }
        self.flush()?;
        self.with_space(|space| Some((space.saved.clone(), space.end())))
    }

    /// Keeps the free space for the transaction that builds on `head`.
    pub fn committed(&mut self, head: &Head) {
        *lock(&self.shared.space) = self.space.take().map(|space| (head.identity, space));
    }

    /// Gives back what a large transaction that was not committed has added to the file, and no
    /// more: the last durable commit may end after a deferred one.
    pub fn abandon(&self) {
        if self.pages_written >= MAX_RUN_PAGES
            && let Err(error) = self.pager().file.trim(self.first_size)
        {
            tracing::warn!(%error, "a rolled-back transaction has left the file longer");
        }
    }
}
