//! A leaf or branch in memory. A [`Page`] is immutable, and has passed the checks that let every
//! accessor index it without failing.
//!
//! Item `i` of a branch leads to the keys from its own key up to that of item `i + 1`. Item 0 has
//! no key: its lower bound is the page's own.

mod arrivals;
mod bytes;
mod cell;
mod layout;
mod link;
mod pool;

use std::cmp::Ordering;
use std::ops::Range;

use prefetch_index::prefetch_index;

pub(crate) use arrivals::{MAX_ARRIVAL_BITS, Packing};
pub use bytes::Bytes;
pub(crate) use cell::{Body, Cell, Kind, STAMP_BYTES, common_prefix, head, long_head, separator};
pub(crate) use layout::{Arrays, Block, CAPACITY, ITEM_OVERHEAD, KIND_SHIFT};
use layout::{CHECKSUM_BYTES, Layout, PACKING, span};
pub use link::CommitNo;
pub(crate) use link::{Blob, FRONT_PAGES, Link, PageNo, Pointer, Root, Top};

use crate::codec::{Reader, checksum_matches, uint};
use crate::label::{Counts, Label};
use crate::{MAX_KEY_BYTES, MAX_VALUE_BYTES, PAGE_BYTES};

const CACHE_LINE_BYTES: usize = 64;

/// About where a leaf's labels end.
pub(crate) const LABELS_END: usize = 640;

/// About where the links of a full branch lie.
pub(crate) const LINKS: Range<usize> = 320..2400;

/// Every branch but those on the right edge has two children, and a file has under 2⁴⁸ pages.
const MAX_LEVEL: u8 = 49;

/// The fields come before the bytes, to be loaded along with the heads.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(crate) struct Page {
    layout: Layout,
    /// For a leaf or branch, the commit that wrote it, and 0. If the block holds a large value in
    /// their place, its checksum and its length. Such a page has no items.
    origin: (u64, usize),
    block: Block,
}

pub(crate) type PageRef = pool::Pooled<Page>;
pub(crate) type PagePool = pool::Pool<Page>;

/// A page's bytes before they are checked.
pub(crate) struct RawPage(PageRef);

impl RawPage {
    /// Lets `fill` write all of the bytes where they will stay.
    pub fn new<E>(
        mut slot: PageRef,
        fill: impl FnOnce(&mut Block) -> Result<(), E>,
    ) -> Result<Self, E> {
        slot.get_mut().map_or(Ok(()), |page| fill(&mut page.block))?;
        Ok(Self(slot))
    }

    /// Whether these bytes were once written, whole, as page `number`.
    pub fn is_intact(&self, number: PageNo) -> bool {
        checksum_matches(&self.0.block.0[CHECKSUM_BYTES..], number.0, self.0.checksum())
    }

    /// Whether these are the bytes that `pointer` was made for.
    pub fn is_at(&self, pointer: Pointer) -> bool {
        (cfg!(fuzzing) || self.0.checksum() == pointer.checksum) && self.is_intact(pointer.page)
    }

    /// Whether the first bytes, or else all the others, are those that `pointer` was made for.
    pub fn is_damaged_copy_of(&self, pointer: Pointer) -> bool {
        self.0.checksum() == pointer.checksum
            || checksum_matches(&self.0.block.0[CHECKSUM_BYTES..], pointer.page.0, pointer.checksum)
    }

    /// The page, if it is well formed. `birth` is the commit that wrote it, if that is known.
    pub fn check(self, width: usize, birth: CommitNo) -> Option<PageRef> {
        self.trust(width, birth).filter(|page| page.is_well_formed())
    }

    /// The page, for bytes that this process has just encoded.
    pub fn trust(mut self, width: usize, birth: CommitNo) -> Option<PageRef> {
        let page = self.0.get_mut()?;
        (page.layout, page.origin) = (Layout::of(&page.block, width)?, (birth.0, 0));
        Some(self.0)
    }

    /// The page, if it starts with the value that `blob` was made for.
    pub fn check_value(mut self, blob: Blob) -> Option<PageRef> {
        let page = self.0.get_mut()?;
        (page.layout, page.origin) = (Layout::default(), (blob.at.checksum, blob.len));
        checksum_matches(page.block.0.get(..blob.len)?, 0, blob.at.checksum).then_some(self.0)
    }
}

impl Page {
    #[inline]
    pub fn bytes(&self) -> &[u8; PAGE_BYTES] {
        &self.block.0
    }

    /// Asks the processor to load `bytes`, so that their cache misses overlap.
    #[inline]
    pub fn prefetch(&self, bytes: Range<usize>) {
        if bytes.start == 0 {
            // The fields, which lie in the line before.
            prefetch_index(std::slice::from_ref(self), 0);
        }
        bytes.step_by(CACHE_LINE_BYTES).for_each(|offset| prefetch_index(self.bytes(), offset));
    }

    #[inline]
    fn checksum(&self) -> u64 {
        uint::<CHECKSUM_BYTES>(self.bytes())
    }

    /// Exact in fuzzing builds too: the cache tells a page from its successors by this alone.
    #[inline]
    pub fn answers_to(&self, pointer: Pointer) -> bool {
        self.checksum() == pointer.checksum && self.origin == (pointer.birth.0, 0)
    }

    /// Whether this is the value that `blob` was made for.
    #[inline]
    pub fn holds(&self, blob: Blob) -> bool {
        self.origin == (blob.at.checksum, blob.len)
    }

    pub fn tree_tag(&self) -> u64 {
        self.layout.tree_tag
    }

    #[inline]
    pub fn level(&self) -> u8 {
        self.layout.level
    }

    #[inline]
    pub fn is_leaf(&self) -> bool {
        self.level() == 0
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.layout.len.into()
    }

    /// The first item that has a key.
    #[inline]
    fn first_keyed(&self) -> usize {
        usize::from(!self.is_leaf())
    }

    #[inline]
    fn prefix_span(&self) -> Range<usize> {
        span(self.layout.prefix, 1, 0..self.layout.prefix_len.into())
    }

    #[inline]
    pub fn prefix(&self) -> &[u8] {
        &self.bytes()[self.prefix_span()]
    }

    #[inline]
    fn heads(&self) -> &[[u8; 4]] {
        self.bytes()[span(self.layout.heads, 4, 0..self.len())].as_chunks().0
    }

    #[inline]
    fn ends(&self) -> &[[u8; 2]] {
        self.bytes()[span(self.layout.ends, 2, 0..self.len())].as_chunks().0
    }

    #[inline]
    pub fn labels(&self, items: Range<usize>) -> &[u8] {
        &self.bytes()[span(self.layout.labels, self.layout.width.into(), items)]
    }

    #[inline]
    fn link_bytes(&self, index: usize) -> &[u8] {
        &self.bytes()[span(self.layout.links, Link::BYTES, index..index + 1)]
    }

    /// Where cell `index` lies among the cells, and its kind.
    #[inline(always)]
    fn cell_span(&self, index: usize) -> (Range<usize>, Kind) {
        let ends = self.ends();
        let offset = |end: [u8; 2]| usize::from(u16::from_le_bytes(end) & ((1 << KIND_SHIFT) - 1));
        let start = if index == 0 { 0 } else { offset(ends[index - 1]) };
        let kind = Kind::from_bits((u16::from_le_bytes(ends[index]) >> KIND_SHIFT) as u8);
        (start..offset(ends[index]), kind)
    }

    #[inline(always)]
    pub fn cell(&self, index: usize) -> Cell<'_> {
        let (range, kind) = self.cell_span(index);
        let range = span(self.layout.cells, 1, range);
        let end = range.end;
        let (length, rest) = self.bytes()[range].split_at(2);
        let (suffix, bytes) = rest.split_at(uint::<2>(length) as usize);
        Cell { suffix, body: Body { kind, bytes }, end }
    }

    /// The bodies of a leaf. A branch has none.
    pub fn bodies(&self) -> impl Iterator<Item = Body<'_>> {
        let len = if self.is_leaf() { self.len() } else { 0 };
        (0..len).map(|index| self.cell(index).body)
    }

    /// The commits that last wrote these entries of a leaf. Without numbers of their own, they
    /// count as of the page's birth.
    #[inline]
    pub fn arrivals(&self, items: Range<usize>) -> impl Iterator<Item = CommitNo> {
        let mut packing = Packing::decode(&self.bytes()[PACKING]);
        if packing.base == CommitNo(0) {
            packing.base = CommitNo(self.origin.0);
        }
        // An array ends before the archive's root, which leaves the bytes that unpacking needs.
        let (page, start) = (self.bytes(), self.layout.links.into());
        items.map(move |index| packing.unpack(page, start, index))
    }

    #[inline]
    pub fn arrival(&self, index: usize) -> CommitNo {
        self.arrivals(index..index + 1).next().unwrap_or_default()
    }

    /// Whether the page was written with arrival numbers.
    pub fn has_arrivals(&self) -> bool {
        self.bytes()[PACKING].iter().any(|&byte| byte != 0)
    }

    pub fn key(&self, index: usize) -> Bytes {
        self.key_of(self.cell(index))
    }

    #[inline(always)]
    pub fn key_of(&self, cell: Cell<'_>) -> Bytes {
        let end = cell.end - cell.body.bytes.len();
        Bytes::join(self.bytes(), self.prefix_span(), end - cell.suffix.len()..end)
    }

    #[inline]
    pub fn prefetch_labels(&self, items: Range<usize>) {
        let bytes = span(self.layout.labels, self.layout.width.into(), items);
        self.prefetch(bytes.start..bytes.end + CACHE_LINE_BYTES - 1);
    }

    /// Prefetches `bytes` of the cells from `index` on. Returns how many of those the page lacks.
    #[inline]
    pub fn prefetch_cells(&self, index: usize, bytes: usize) -> usize {
        let end = self.cell_span(self.len() - 1).0.end;
        let start = if index < self.len() { self.cell_span(index).0.start } else { end };
        self.prefetch(span(self.layout.cells, 1, start..end.min(start + bytes)));
        bytes.saturating_sub(end - start)
    }

    #[inline]
    pub fn pointer(&self, index: usize) -> Pointer {
        Pointer::decode(self.link_bytes(index))
    }

    #[inline]
    pub fn link(&self, index: usize) -> Link {
        Link {
            to: self.pointer(index),
            counts: self.counts_before(index + 1) - self.counts_before(index),
        }
    }

    pub fn child(&self, index: usize) -> Root {
        Root::new(
            self.link(index),
            self.level() - 1,
            Label::from_bytes(self.labels(index..index + 1)),
        )
    }

    /// The number of entries under the items before `index`.
    #[inline]
    pub fn rank_of(&self, index: usize) -> u64 {
        if self.is_leaf() { index as u64 } else { self.counts_before(index).all }
    }

    /// The entries under the items before `index`.
    #[inline]
    pub fn counts_before(&self, index: usize) -> Counts {
        if self.is_leaf() && self.layout.all_live {
            Counts { all: index as u64, live: index as u64 }
        } else if self.is_leaf() {
            // The top bit of an end is set for the kinds without a value.
            let void: u16 =
                self.ends()[..index].iter().map(|end| u16::from_le_bytes(*end) >> 15).sum();
            Counts { all: index as u64, live: index as u64 - u64::from(void) }
        } else if index == 0 {
            Counts::default()
        } else {
            Link::counts(self.link_bytes(index - 1))
        }
    }

    #[inline]
    pub fn counts(&self) -> Counts {
        self.counts_before(self.len())
    }
}

/// Finding a key in a page: by its prefix, then by the heads, and only then in the cells.
impl Page {
    /// How the key of item `index` compares with `key`.
    #[inline]
    pub fn compare(&self, index: usize, key: &[u8]) -> Ordering {
        match self.strip_prefix(key) {
            Ok(rest) => {
                let heads = u32::from_le_bytes(self.heads()[index]).cmp(&head(rest));
                heads.then_with(|| self.cell(index).suffix.cmp(rest))
            }
            Err(order) => order,
        }
    }

    /// The rest of `key`, or else how all keys of the page compare with it.
    #[inline]
    fn strip_prefix<'k>(&self, key: &'k [u8]) -> Result<&'k [u8], Ordering> {
        let prefix = self.prefix();
        let common = common_prefix(prefix, key);
        if common == prefix.len() {
            return Ok(&key[common..]);
        }
        Err(prefix.get(common).cmp(&key.get(common)))
    }

    /// The items that the heads cannot tell from `key`, and the key without the prefix.
    #[inline(always)]
    fn candidates<'k>(&self, key: &'k [u8]) -> (Range<usize>, &'k [u8]) {
        let (first, heads) = (self.first_keyed(), self.heads());
        let rest = match self.strip_prefix(key) {
            Ok(rest) => rest,
            Err(Ordering::Greater) => return (first..first, key),
            Err(_) => return (heads.len()..heads.len(), key),
        };
        // Counting has no branch to mispredict, compiles to vector code, and lets all of the
        // heads' cache lines load at once.
        let wanted = head(rest);
        let count = |(below, equal): (u32, u32), head: &[u8; 4]| {
            let head = u32::from_le_bytes(*head);
            (below + u32::from(head < wanted), equal + u32::from(head == wanted))
        };
        let (below, equal) = heads[first..].iter().fold((0, 0), count);
        let start = first + below as usize;
        (start..start + equal as usize, rest)
    }

    /// Prefetches the cell that a search for `key` would compare first.
    pub fn prefetch_candidate(&self, key: &[u8]) {
        let (items, rest) = self.candidates(key);
        if !items.is_empty() {
            let start =
                span(self.layout.cells, 1, self.cell_span(items.start.midpoint(items.end)).0).start;
            [start, start + 1 + rest.len()].into_iter().for_each(|at| self.prefetch(at..at + 1));
        }
    }

    /// How many items the heads show to be below `key`.
    #[inline]
    pub fn surely_below(&self, key: &[u8]) -> usize {
        self.candidates(key).0.start
    }

    /// The item with this key, or else the first with a greater one.
    #[inline]
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        let (Range { start: mut low, end: mut high }, rest) = self.candidates(key);
        while low < high {
            let middle = low.midpoint(high);
            match self.cell(middle).suffix.cmp(rest) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// The child of a branch whose range holds `key`.
    #[inline]
    pub fn child_for(&self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|above| above - 1)
    }
}

/// The checks on a page beyond its checksum. A checksum catches accidents; these keep a file that
/// was made wrong, checksums and all, from causing a panic or a loop.
impl Page {
    fn is_well_formed(&self) -> bool {
        self.level() <= MAX_LEVEL
            && (0..self.len()).all(|index| self.cell_is_well_formed(index).unwrap_or(false))
            && self.keys_ascend()
            && (self.is_leaf() || self.counts_ascend())
    }

    fn cell_is_well_formed(&self, index: usize) -> Option<bool> {
        let cells = &self.bytes()[span(self.layout.cells, 1, 0..self.layout.cells_len.into())];
        let (range, kind) = self.cell_span(index);
        let mut cell = Reader(cells.get(range)?);
        let suffix = cell.field()?;
        if self.is_leaf() {
            cell.take(STAMP_BYTES)?;
        }
        let payload = cell.0;
        let payload_fits = match kind {
            _ if !self.is_leaf() => payload.is_empty(),
            Kind::Inline => true,
            Kind::Outside => {
                payload.len() == Blob::BYTES
                    && (1..=MAX_VALUE_BYTES).contains(&Blob::decode(payload).len)
            }
            Kind::Void => payload.is_empty(),
            Kind::Erase | Kind::Keep => false,
        };
        let key_fits = self.prefix().len() + suffix.len() <= MAX_KEY_BYTES;
        Some(payload_fits && key_fits && u32::from_le_bytes(self.heads()[index]) == head(suffix))
    }

    fn keys_ascend(&self) -> bool {
        let head = |index: usize| u32::from_le_bytes(self.heads()[index]);
        (self.first_keyed() + 1..self.len()).all(|index| {
            head(index - 1) < head(index) || self.cell(index - 1).suffix < self.cell(index).suffix
        })
    }

    fn counts_ascend(&self) -> bool {
        (0..self.len()).all(|index| {
            let (before, after) = (self.counts_before(index), self.counts_before(index + 1));
            before.all < after.all
                && (before.live..=before.live + after.all - before.all).contains(&after.live)
        })
    }

    /// Whether all keys are at least `lower`, and below `upper`.
    pub fn lies_within(&self, lower: &[u8], upper: Option<&[u8]>) -> bool {
        let (first, last) = (self.first_keyed(), self.len() - 1);
        if first > last {
            return true;
        }
        // A branch's first child needs room below the first key.
        let order = self.compare(first, lower);
        (order.is_gt() || order.is_eq() && self.is_leaf())
            && upper.is_none_or(|upper| self.compare(last, upper).is_lt())
    }
}
