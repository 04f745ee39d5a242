//! The page cache: a set-associative table of checked pages, of bounded size.
//!
//! A page is found by its number and checksum together, so nothing has to be invalidated when any
//! process reuses a page. The lock is sharded by thread: a lookup takes it once, borrows the pages
//! on its way down, and writes to no cache line that another reader uses.
//!
//! A long scan does not fill the cache or evict from it. Its pages get a place only if they were
//! scanned before, and one is free.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};

use super::sharded::{Reading, Sharded};
use crate::page::{Blob, Page, PageRef, Pointer};

const WAYS: usize = 4;
const FIRST_SETS: usize = 64;

/// About how much of a page's start a search reads.
const SEARCH_BYTES: usize = 320;

const MAX_SCANNED_PAGES: usize = 1 << 20;

pub(crate) struct Cache {
    table: Sharded<Table>,
    /// How many pages it can hold.
    pub pages: usize,
    /// By page number, some bits of the checksums of the pages that scans have read last. It has
    /// no more entries than the cache, so a scan that could not fit forgets its own start.
    scanned: OnceLock<Box<[AtomicU16]>>,
}

/// What a page that is not in the cache is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Lookup,
    Scan,
}

pub(crate) struct Table {
    sets: Vec<Set>,
    /// The table starts small and doubles up to this size, so a large cache is free until used.
    max_sets: usize,
}

/// One cache line.
#[derive(Default)]
#[repr(align(64))]
struct Set([Way; WAYS]);

/// The low bits of a page's number and checksum, to tell the ways apart without leaving the set.
#[derive(Default)]
struct Way {
    number: u32,
    checksum: u16,
    /// Set on a hit, and cleared when eviction passes the page over.
    used: AtomicBool,
    page: Option<PageRef>,
}

impl Way {
    fn new(at: Pointer, page: PageRef) -> Self {
        let (number, checksum) = (at.page.0 as u32, at.checksum as u16);
        Self { number, checksum, used: AtomicBool::new(false), page: Some(page) }
    }

    #[inline]
    fn is_for(&self, at: Pointer) -> bool {
        (self.number, self.checksum) == (at.page.0 as u32, at.checksum as u16)
    }
}

/// A quarter of the address space, which on a 32-bit system is 1 GiB.
const MAX_BYTES: usize = usize::MAX / 4;

impl Cache {
    pub fn new(bytes: usize) -> Self {
        let set_bytes = size_of::<Set>() + WAYS * (size_of::<Page>() + 32);
        let max_sets = (bytes.min(MAX_BYTES) / set_bytes).clamp(1, u32::MAX as usize);
        let table = Sharded::new(Table::new(FIRST_SETS.min(max_sets), max_sets));
        Self { table, pages: max_sets * WAYS, scanned: OnceLock::new() }
    }

    #[inline]
    pub fn read(&self) -> Reading<'_, Table> {
        self.table.read()
    }

    pub fn insert(&self, at: Pointer, page: PageRef) {
        self.put(Way::new(at, page), Purpose::Lookup);
    }

    /// Gives a page that was just read a place, if it deserves one.
    pub fn offer(&self, at: Pointer, page: &PageRef, purpose: Purpose) {
        if purpose == Purpose::Lookup || self.was_scanned(at) {
            self.put(Way::new(at, page.clone()), purpose);
        }
    }

    /// Notes that a scan has read the page, and returns whether one had before.
    fn was_scanned(&self, at: Pointer) -> bool {
        let entries = self.pages.min(MAX_SCANNED_PAGES);
        let scanned = self.scanned.get_or_init(|| (0..entries).map(|_| 0.into()).collect());
        let tag = at.checksum as u16 | 1;
        scanned[at.page.0 as usize % entries].swap(tag, Relaxed) == tag
    }

    fn put(&self, way: Way, purpose: Purpose) {
        let evicted = self.table.change(|table| table.insert(way, purpose));
        // Freed outside the lock.
        drop(evicted);
    }

    pub fn remove(&self, at: Pointer) -> Option<PageRef> {
        let removed = self.table.change(|table| {
            let index = table.set_of(at.page.0 as u32);
            let ways = &mut table.sets[index].0;
            let place = ways.iter().position(|way| way.is_for(at))?;
            ways[place..].rotate_left(1);
            std::mem::take(&mut ways[WAYS - 1]).page
        });
        removed.filter(|page| page.answers_to(at))
    }
}

impl Table {
    fn new(sets: usize, max_sets: usize) -> Self {
        Self { sets: std::iter::repeat_with(Set::default).take(sets).collect(), max_sets }
    }

    /// Page numbers are dense, so a file that fits the cache fills the sets evenly.
    #[inline]
    fn set_of(&self, number: u32) -> usize {
        (number % self.sets.len() as u32) as usize
    }

    /// The way that very likely holds the page. Finding it does not touch the page's memory.
    #[inline]
    fn way(&self, at: Pointer) -> Option<&Way> {
        self.sets[self.set_of(at.page.0 as u32)].0.iter().find(|way| way.is_for(at))
    }

    #[inline]
    pub fn get(&self, at: Pointer) -> Option<&PageRef> {
        self.touch(at).filter(|page| page.answers_to(at))
    }

    #[inline]
    pub fn value(&self, blob: Blob) -> Option<&PageRef> {
        self.touch(blob.at).filter(|page| page.holds(blob))
    }

    #[inline]
    fn touch(&self, at: Pointer) -> Option<&PageRef> {
        let way = self.way(at)?;
        let page = way.page.as_ref()?;
        page.prefetch(0..SEARCH_BYTES);
        if !way.used.load(Relaxed) {
            way.used.store(true, Relaxed);
        }
        Some(page)
    }

    /// A page that is very likely the one at `at`: good enough to prefetch, and no more.
    #[inline]
    pub fn peek(&self, at: Pointer) -> Option<&PageRef> {
        self.way(at)?.page.as_ref()
    }

    /// Returns the way that made room, or `way` itself if none did.
    fn insert(&mut self, way: Way, purpose: Purpose) -> Way {
        loop {
            let (index, can_grow) = (self.set_of(way.number), self.sets.len() < self.max_sets);
            let ways = &mut self.sets[index].0;
            // Ways fill in order, so an older page of this number comes before any empty way.
            if let Some(room) =
                ways.iter_mut().find(|old| old.page.is_none() || old.number == way.number)
            {
                return std::mem::replace(room, way);
            }
            if !can_grow && purpose == Purpose::Scan {
                return way;
            }
            if !can_grow {
                // Second chance: the oldest page that was not used since it was last passed over.
                let victim = ways
                    .iter_mut()
                    .position(|old| !std::mem::take(old.used.get_mut()))
                    .unwrap_or(0);
                ways.rotate_left((victim + 1) % WAYS);
                return std::mem::replace(&mut ways[WAYS - 1], way);
            }
            self.grow();
        }
    }

    fn grow(&mut self) {
        let sets = (self.sets.len() * 2).min(self.max_sets);
        let old = std::mem::replace(self, Self::new(sets, self.max_sets));
        for way in old.sets.into_iter().flat_map(|set| set.0).filter(|way| way.page.is_some()) {
            self.insert(way, Purpose::Lookup);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::page::{CommitNo, PageNo, PagePool};

    #[test]
    fn a_reused_page_whose_checksum_ends_alike_is_not_taken_for_the_cached_one() {
        let cache = Cache::new(1 << 20);
        let cached = Pointer { page: PageNo(5), birth: CommitNo(0), checksum: 0 };
        let reused = Pointer { checksum: 1 << u16::BITS, ..cached };
        cache.insert(cached, PagePool::new(0).take().unwrap());

        assert!(cache.read().get(cached).is_some());
        assert!(cache.read().peek(reused).is_some(), "the two should share a way");
        assert!(cache.read().get(reused).is_none());
        // The same bytes from a later commit: an old leaf's arrival numbers are its birth.
        assert!(cache.read().get(Pointer { birth: CommitNo(1), ..cached }).is_none());
        assert!(cache.remove(reused).is_none());
    }
}
