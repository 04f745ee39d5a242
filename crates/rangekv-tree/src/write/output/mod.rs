//! The pages that a transaction writes, and getting them to the file in long writes.
//! It writes only to pages that no commit still in use can reach.

mod room;
mod stream;

use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3Default;

use self::room::Room;
pub(crate) use self::room::{Change, Placement, reserve_pages};
use self::stream::Stream;
use crate::codec::checksum;
use crate::commit::{Format, Head, History};
use crate::file::Pager;
use crate::file::walk::Place;
use crate::handle::Shared;
use crate::log::{FILLER, Ring};
use crate::mutex::lock;
use crate::page::{Arrays, Blob, Block, Body, CommitNo, PageNo, PageRef, Pointer, RawPage};
use crate::space::{Extent, SavedSpace};
use crate::{PAGE_BYTES, Result};

/// The bounds on the memory for pending writes, which is otherwise a quarter of the cache's size.
const BUFFER_BYTES: (usize, usize) = (256 << 10, 64 << 20);

/// The most pages that are reserved at once.
const MAX_RUN_PAGES: u64 = 128;

/// A commit's branches beyond this many are written apart from its leaves. The next large commit
/// replaces most of them, which then frees a run instead of single pages.
const BRANCHES_TOGETHER: u64 = 16;

/// A transaction caches only this many of its pages, so that a bulk load evicts little.
const MAX_CACHED_PAGES: u64 = 4096;

/// Pages that will be synced are sent to the drive in batches, so that it works while the next ones
/// are made. A batch is a sixteenth of the pages so far, within these bounds.
const SENT_TOGETHER: (u64, u64) = (64, 2048);

pub(crate) struct Output {
    shared: Arc<Shared>,
    base: Arc<Head>,
    pub room: Room,
    /// The format of the commit being written.
    pub format: Format,
    /// Write the older history anew, without what is damaged.
    pub rewrites_history: bool,
    /// The memory for pending writes.
    pub buffer_bytes: usize,
    /// Keep tree pages in memory: they are made for a read, and later writes may replace them.
    pub holds_back: bool,
    has_held_back: bool,
    /// The keys came in no order, so small commits are likely to replace these pages one by one.
    pub is_scattered: bool,
    /// Whether the commit is expected to be durable.
    pub will_sync: bool,
    /// The end of the pages that spilled writes have taken.
    spilled_end: PageNo,
    expected_pages: u64,
    /// For everything but the branches of a large commit.
    main: Stream,
    branches: Stream,
    branches_written: u64,
    pub pages_written: u64,
    pages_sent: u64,
    /// Pages of this transaction that it has spilled to, plus those that it has freed again.
    passing_pages: u64,
    /// Pages taken, less the pages freed that no durable commit has.
    unsynced_gain: i64,
}

/// What a commit's slot needs to know of its pages.
pub(crate) struct Finished {
    pub space: SavedSpace,
    pub history: History,
    pub end: PageNo,
    /// How many pages recovery would have to check, as far as this handle has written them.
    pub unsynced_pages: u64,
    /// Whether the disk had room for the whole reserve.
    pub has_reserve: bool,
}

impl Output {
    pub fn new(shared: Arc<Shared>, base: Arc<Head>) -> Self {
        Self {
            room: Room::new(Arc::clone(&shared), Arc::clone(&base)),
            buffer_bytes: (shared.config.cache_bytes / 4).clamp(BUFFER_BYTES.0, BUFFER_BYTES.1),
            will_sync: !shared.config.deferred,
            format: base.commit.format,
            rewrites_history: false,
            shared,
            base,
            holds_back: false,
            has_held_back: false,
            is_scattered: false,
            spilled_end: PageNo::default(),
            expected_pages: 1,
            main: Stream::default(),
            branches: Stream::default(),
            branches_written: 0,
            pages_written: 0,
            pages_sent: 0,
            passing_pages: 0,
            unsynced_gain: 0,
        }
    }

    #[inline]
    pub fn pager(&self) -> &Pager {
        &self.shared.pager
    }

    /// The commit being written.
    pub fn number(&self) -> CommitNo {
        self.base.number().next()
    }

    /// Says how many tree pages, at most, are about to be written.
    pub fn expect_pages(&mut self, pages: u64) {
        self.expected_pages = pages;
    }

    /// The page for the next leaf or branch, and whether it is for the stream of branches.
    fn next_page(&mut self, level: u8) -> Result<(PageNo, bool)> {
        self.branches_written += u64::from(level > 0 && !self.holds_back);
        let apart = level > 0
            && self.branches_written > BRANCHES_TOGETHER
            && !self.holds_back
            && self.room.is_ample();
        let stream = if apart { &mut self.branches } else { &mut self.main };
        if stream.reserved.pages == 0 {
            let pages = if apart { self.branches_written } else { self.expected_pages };
            let pages = pages.clamp(1, MAX_RUN_PAGES);
            stream.reserved = self.room.take_some(pages, apart)?;
        }
        self.expected_pages = self.expected_pages.saturating_sub(1);
        self.unsynced_gain += 1;
        Ok((stream.reserved.split_off_start(1), apart))
    }

    pub fn write_page(&mut self, arrays: &Arrays<'_>) -> Result<Pointer> {
        let (page, apart) = self.next_page(arrays.level)?;
        let mut at = Pointer { page, birth: self.number(), checksum: 0 };
        let in_memory = self.holds_back || self.pages_written < MAX_CACHED_PAGES;
        let slot = in_memory.then(|| self.pager().blank_page()).transpose()?;
        let unfit = |output: &Self| output.pager().file.corrupt("entries that fit no page");
        let mut encode = |block: &mut Block| {
            at.checksum = arrays.encode(page, block).ok_or_else(|| unfit(self))?;
            if self.holds_back { Ok(()) } else { self.write(apart, page, &block.0, true) }
        };
        let Some(slot) = slot else { return encode(&mut Block::default()).map(|()| at) };
        let page = RawPage::new(slot, encode)?.trust(self.pager().width, at.birth);
        let page = page.ok_or_else(|| unfit(self))?;
        if self.holds_back {
            self.has_held_back = true;
            let mut unwritten = lock(&self.shared.pager.unwritten);
            unwritten.insert(at.page, page.clone());
            let too_many = unwritten.len() * PAGE_BYTES > self.buffer_bytes;
            drop(unwritten);
            if too_many {
                self.write_held_back()?;
            }
        }
        self.pager().cache.insert(at, page);
        Ok(at)
    }

    fn write_held_back(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.has_held_back) {
            return Ok(());
        }
        let pages = std::mem::take(&mut *lock(&self.pager().unwritten));
        pages
            .into_iter()
            .try_for_each(|(number, page)| self.write(false, number, page.bytes(), true))?;
        // The merge under way may be about to read them.
        self.flush()
    }

    pub fn write_blob(&mut self, bytes: &[u8]) -> Result<Blob> {
        self.write_run(bytes, false)
    }

    /// Writes spilled writes, whose pages the tree will reuse.
    pub fn write_block(&mut self, bytes: &[u8]) -> Result<Blob> {
        let block = self.write_run(bytes, true)?;
        self.spilled_end = self.spilled_end.max(block.at.page.plus(block.pages()));
        self.passing_pages += block.pages();
        Ok(block)
    }

    /// Writes a blob of `len` bytes that `fill` gives in order, a part at a time.
    pub fn write_blob_from(
        &mut self,
        len: usize,
        mut fill: impl FnMut(&mut [u8]) -> Result<()>,
    ) -> Result<Blob> {
        const PART_BYTES: usize = 256 * PAGE_BYTES;
        let (page, mut hasher) = (self.take_run(len)?, Xxh3Default::new());
        let mut buffer = vec![0; len.min(PART_BYTES)];
        for offset in (0..len).step_by(PART_BYTES) {
            let part = &mut buffer[..PART_BYTES.min(len - offset)];
            fill(part)?;
            hasher.update(part);
            self.write(false, page.plus((offset / PAGE_BYTES) as u64), part, false)?;
        }
        Ok(Blob { at: Pointer { page, birth: self.number(), checksum: hasher.digest() }, len })
    }

    fn write_run(&mut self, bytes: &[u8], for_tree: bool) -> Result<Blob> {
        let page = self.take_run(bytes.len())?;
        self.write(false, page, bytes, for_tree)?;
        let at = Pointer { page, birth: self.number(), checksum: checksum(bytes, 0) };
        Ok(Blob { at, len: bytes.len() })
    }

    fn take_run(&mut self, bytes: usize) -> Result<PageNo> {
        let pages = bytes.div_ceil(PAGE_BYTES) as u64;
        let page = if self.main.reserved.pages >= pages {
            self.main.reserved.split_off_start(pages)
        } else {
            self.unreserve(false)?;
            self.room.take_exact(pages)?.start
        };
        self.unsynced_gain += pages as i64;
        Ok(page)
    }

    /// Frees the ring of the log, and makes one of so many `pages`, or none.
    pub fn replace_ring(&mut self, pages: u64) -> Result<Option<Ring>> {
        if let Some((ring, pages)) = self.base.commit.ring.zip(self.base.commit.ring_pages()) {
            self.room.free(pages, ring.birth)?;
            ring.erase_label(&self.pager().file)?;
        }
        if pages == 0 {
            return Ok(None);
        }
        let all = Ring::all_pages(pages);
        let page = self.take_run(all as usize * PAGE_BYTES)?;
        let ring = Ring {
            page,
            pages,
            birth: self.number(),
            start: 0,
            end: Default::default(),
            is_dispensable: false,
        };
        self.room.will_write(Extent { start: page, pages: all })?;
        // The first write to a block that was only allocated makes its sync dearer.
        let mut bytes = ring.first_page();
        for index in 0..all {
            self.main.write_by_the_page(&self.shared.pager.file, page.plus(index), &bytes)?;
            bytes.fill(FILLER);
        }
        Ok(Some(ring))
    }

    fn unreserve(&mut self, for_branches: bool) -> Result<()> {
        let stream = if for_branches { &mut self.branches } else { &mut self.main };
        match std::mem::take(&mut stream.reserved) {
            Extent { pages: 0, .. } => Ok(()),
            unused => self.room.free(unused, self.number()),
        }
    }

    fn write(
        &mut self,
        for_branches: bool,
        page: PageNo,
        bytes: &[u8],
        for_tree: bool,
    ) -> Result<()> {
        let pages = bytes.len().div_ceil(PAGE_BYTES) as u64;
        self.send_ahead()?;
        self.pages_written += pages;
        if for_branches && !self.branches.continues_at(page) {
            self.flush()?;
        }
        self.room.will_write(Extent { start: page, pages })?;
        let stream = if for_branches { &mut self.branches } else { &mut self.main };
        let file = &self.shared.pager.file;
        // Linux caches a part of a file in units as long as the first write to it, and each later
        // write of one page pays for its whole unit.
        let is_first = page >= self.base.commit.end.max(self.spilled_end);
        if for_tree && self.is_scattered && is_first {
            return stream.write_by_the_page(file, page, bytes);
        }
        stream.write(file, page, bytes)
    }

    fn send_ahead(&mut self) -> Result<()> {
        let batch = (self.pages_written / 16).clamp(SENT_TOGETHER.0, SENT_TOGETHER.1);
        let is_due = self.will_sync && self.pages_written - self.pages_sent >= batch;
        // The whole file is sent. Passing pages should be overwritten in the kernel's cache, and a
        // deferred commit synced only by way of a slot, so that recovery mends what a failure drops.
        if is_due && self.passing_pages <= self.pages_written / 8 && !self.base.is_deferred() {
            self.pages_sent = self.pages_written;
            self.pager().file.start_sync()?;
        }
        Ok(())
    }

    /// Makes all pages readable.
    pub fn flush(&mut self) -> Result<()> {
        // In this order: a branch may have taken the page of a value that was freed unwritten.
        self.main.flush(&self.shared.pager.file)?;
        self.branches.flush(&self.shared.pager.file)
    }

    fn free(&mut self, at: Pointer, pages: u64) -> Result<()> {
        if at.birth == self.number() {
            self.passing_pages += pages;
        }
        if at.birth > self.base.durable().0 {
            self.unsynced_gain -= pages as i64;
        }
        self.room.free(Extent { start: at.page, pages }, at.birth)
    }

    /// Reads the page at `place`, and frees it.
    pub fn open(&mut self, place: &Place<'_>) -> Result<PageRef> {
        let page = self.pager().page_to_replace(place.root.link(), place.root.level)?;
        if !page.lies_within(place.lower, place.upper) {
            return Err(self.pager().misplaced(place.root.to));
        }
        self.free_page(place.root.to).map(|()| page)
    }

    pub fn free_page(&mut self, at: Pointer) -> Result<()> {
        if self.has_held_back {
            lock(&self.pager().unwritten).remove(&at.page);
        }
        self.free(at, 1)
    }

    pub fn free_blob(&mut self, blob: Blob) -> Result<()> {
        self.free(blob.at, blob.pages())
    }

    /// Frees the pages of a value, if it has any.
    #[inline]
    pub fn free_value(&mut self, body: Body<'_>) -> Result<()> {
        body.blob().map_or(Ok(()), |blob| self.free_blob(blob))
    }

    /// Writes what is left, and the free space.
    pub fn finish(&mut self, change: Change) -> Result<Finished> {
        self.write_held_back()?;
        self.unreserve(false)?;
        self.unreserve(true)?;
        let moving = self.room.placement != Placement::Runs;
        let history = self.write_history(moving || self.rewrites_history)?;
        if self.room.space()?.log_is_full() || moving {
            self.write_free_space(moving)?;
        }
        self.flush()?;
        let has_reserve = self.room.keep_reserve(change)?;
        let (durable, before) = lock(&self.shared.space).unsynced_pages;
        let before = if durable == self.base.durable().0 { before } else { 0 };
        let unsynced_pages = before.saturating_add_signed(self.unsynced_gain);
        let space = self.room.space()?;
        Ok(Finished {
            space: space.saved.clone(),
            history,
            end: space.end(),
            unsynced_pages,
            has_reserve,
        })
    }

    /// The history up to this commit. Its older part is written when it grows, or is to move.
    fn write_history(&mut self, moving: bool) -> Result<History> {
        let mut history = self.base.commit.history.clone();
        let begins = self.format == Format::Three && !self.shared.may_extend_epoch(&self.base);
        let grows = begins && history.is_full();
        if grows || (moving && history.older.is_some()) {
            let bytes = history.gather(self.pager(), grows)?;
            let new = (!bytes.is_empty()).then(|| self.write_blob(&bytes)).transpose()?;
            let old = std::mem::replace(&mut history.older, new);
            old.map_or(Ok(()), |old| self.free_blob(old))?;
        }
        if begins {
            history.begin_epoch(self.number());
        }
        Ok(history)
    }

    /// The new base describes the space as it is. The changes that storing it makes are the start
    /// of the new log.
    fn write_free_space(&mut self, afresh: bool) -> Result<()> {
        let space = self.room.space()?;
        let (old, steps) = (space.saved.base, space.rebase(afresh));
        let new = (!steps.is_empty()).then(|| self.write_blob(&steps)).transpose()?;
        old.map_or(Ok(()), |old| self.free_blob(old))?;
        self.room.space()?.set_base(new, steps);
        Ok(())
    }

    /// Keeps what the next transaction can use.
    pub fn committed(&mut self, unsynced_pages: u64) {
        self.room.committed();
        lock(&self.shared.space).unsynced_pages = (self.base.durable().0, unsynced_pages);
    }

    /// Forgets the pages of a transaction that was not committed.
    pub fn abandon(&mut self) {
        if self.pager().file.check_process().is_ok() {
            lock(&self.pager().unwritten).clear();
            self.room.abandon();
        }
    }
}
