//! Reading pages and large values. Nothing whole leaves here that does not match its pointer's
//! checksum.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::StoreFile;
use super::cache::{Cache, Purpose};
use crate::codec::checksum_matches;
use crate::mutex::lock;
use crate::page::{Blob, Block, Body, Kind, Link, PageNo, PagePool, PageRef, Pointer, RawPage};
use crate::{Bytes, CommitNo, Error, Label, Monoid, PAGE_BYTES, Result};

/// Beyond this, a lack of memory for a blob is an error and not an abort.
const LARGE_BLOB_BYTES: usize = 32 << 20;

pub(crate) struct Pager {
    pub file: Arc<StoreFile>,
    pub cache: Cache,
    pub monoid: Arc<dyn Monoid>,
    pub width: usize,
    /// The label of an empty range.
    pub identity: Label,
    /// Whether the monoid allows a log.
    pub has_inverses: bool,
    /// Pages of the open transaction that the file does not have yet.
    pub unwritten: Mutex<BTreeMap<PageNo, PageRef>>,
    /// After the cache, so that it gives back all of that's memory at once when they are dropped.
    pool: PagePool,
    pages_read: AtomicU64,
}

impl Pager {
    pub fn new(file: StoreFile, monoid: Arc<dyn Monoid>, cache_bytes: usize) -> Self {
        let (cache, width) = (Cache::new(cache_bytes), monoid.width());
        let identity = Label::identity(&*monoid);
        Self {
            file: Arc::new(file),
            pool: PagePool::new(cache.pages),
            cache,
            has_inverses: monoid.invert(&mut identity.clone()),
            monoid,
            width,
            identity,
            unwritten: Mutex::default(),
            pages_read: AtomicU64::new(0),
        }
    }

    pub fn pages_read(&self) -> u64 {
        self.pages_read.load(Relaxed)
    }

    /// The page that `link` leads to, through the cache.
    pub fn page(&self, link: Link, level: u8, purpose: Purpose) -> Result<PageRef> {
        self.file.check_process()?;
        let cached = self.cache.read().get(link.to).cloned();
        let page = cached.map_or_else(|| self.load(link.to, purpose), Ok)?;
        self.check_place(page, link, level)
    }

    /// A page that is about to be replaced, and so is not worth a place in the cache. A leaf gives
    /// up its place, and the next new page gets its memory while that is still warm. Branches stay
    /// for the readers of the last commit.
    pub fn page_to_replace(&self, link: Link, level: u8) -> Result<PageRef> {
        self.file.check_process()?;
        let cached = match level {
            0 => self.cache.remove(link.to),
            _ => self.cache.read().get(link.to).cloned(),
        };
        cached.iter().for_each(|page| page.prefetch(0..PAGE_BYTES));
        self.check_place(cached.map_or_else(|| self.read_page(link.to), Ok)?, link, level)
    }

    /// The page that `link` leads to, as the file has it now.
    pub fn page_from_file(&self, link: Link, level: u8) -> Result<PageRef> {
        self.check_place(self.read_page(link.to)?, link, level)
    }

    /// Levels fall by one on every step down, so no path can loop.
    fn check_place(&self, page: PageRef, link: Link, level: u8) -> Result<PageRef> {
        if page.level() != level || page.counts() != link.counts {
            return Err(self.misplaced(link.to));
        }
        Ok(page)
    }

    #[cold]
    pub fn misplaced(&self, at: Pointer) -> Error {
        self.file.corrupt(format!("{} does not fit its place in the tree", at.page))
    }

    /// Reads a page, and offers it to the cache.
    pub fn load(&self, at: Pointer, purpose: Purpose) -> Result<PageRef> {
        let page = self.read_page(at)?;
        self.cache.offer(at, &page, purpose);
        Ok(page)
    }

    fn read_page(&self, at: Pointer) -> Result<PageRef> {
        self.file.check_process()?;
        if let Some(page) = lock(&self.unwritten).get(&at.page).filter(|page| page.answers_to(at)) {
            return Ok(page.clone());
        }
        let raw = self.read_raw(at.page)?;
        if !raw.is_at(at) {
            return Err(self.file.corrupt(format!("{} fails its checksum", at.page)));
        }
        raw.check(self.width, at.birth)
            .ok_or_else(|| self.file.corrupt(format!("{} is malformed", at.page)))
    }

    pub fn blank_page(&self) -> Result<PageRef> {
        self.file.check_process()?;
        self.pool.take().map_err(self.file.failed("get memory for a page of"))
    }

    pub fn read_raw(&self, number: PageNo) -> Result<RawPage> {
        self.pages_read.fetch_add(1, Relaxed);
        RawPage::new(self.blank_page()?, |block| self.file.read(&mut block.0, number.offset()))
    }

    /// The leaf that was written as page `number`, if that is what lies there.
    pub fn intact_leaf(&self, number: PageNo) -> Option<PageRef> {
        let raw = self.read_raw(number).ok().filter(|raw| raw.is_intact(number))?;
        raw.check(self.width, CommitNo::default()).filter(|page| page.is_leaf())
    }

    /// A value that lies outside its leaf, through the cache if it fits one page.
    pub fn large_value(&self, blob: Blob, purpose: Purpose) -> Result<Bytes> {
        if !(1..=PAGE_BYTES).contains(&blob.len) {
            return Ok(self.blob(blob)?.into());
        }
        self.file.check_process()?;
        if let Some(page) = self.cache.read().value(blob) {
            return Ok(Bytes::in_page(page, 0..blob.len));
        }
        self.pages_read.fetch_add(1, Relaxed);
        let read =
            |block: &mut Block| self.file.read(&mut block.0[..blob.len], blob.at.page.offset());
        let page = RawPage::new(self.blank_page()?, read)?.check_value(blob);
        let page = page.ok_or_else(|| self.damaged_data(blob))?;
        self.cache.offer(blob.at, &page, purpose);
        Ok(Bytes::in_page(&page, 0..blob.len))
    }

    /// Bytes of a blob, which only its whole checksum can vouch for.
    pub fn part_of_blob(&self, blob: Blob, offset: usize, part: &mut [u8]) -> Result<()> {
        self.file.check_process()?;
        self.pages_read.fetch_add(part.len().div_ceil(PAGE_BYTES) as u64, Relaxed);
        self.file.read(part, blob.at.page.offset() + offset as u64)
    }

    pub fn damaged_data(&self, blob: Blob) -> Error {
        self.file.corrupt(format!("the data at {} fails its checksum", blob.at.page))
    }

    /// The bytes that `blob` points at, as the file has them now.
    pub fn blob(&self, blob: Blob) -> Result<Vec<u8>> {
        self.pages_read.fetch_add(blob.pages(), Relaxed);
        if blob.len > LARGE_BLOB_BYTES {
            self.file.room_for::<u8>(blob.len as u64)?;
        }
        let mut bytes = vec![0; blob.len];
        self.file.read(&mut bytes, blob.at.page.offset())?;
        if !checksum_matches(&bytes, 0, blob.at.checksum) {
            return Err(self.damaged_data(blob));
        }
        Ok(bytes)
    }

    /// A copy of the value that `body` holds or points at.
    pub fn value(&self, body: Body<'_>) -> Result<Option<Bytes>> {
        match body.blob() {
            Some(blob) => Ok(Some(self.blob(blob)?.into())),
            None => Ok((body.kind == Kind::Inline).then(|| body.payload().into())),
        }
    }
}
