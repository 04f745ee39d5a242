//! The bytes of a tree page: a checksum, then an rkyv archive of flat arrays.
//!
//! rkyv checks the archive once, when a page enters memory. What it found is kept as offsets in a
//! [`Layout`], so that a search pays for no validation.

use std::ops::Range;

use rkyv::rancor::Failure;
use rkyv::ser::allocator::SubAllocator;
use rkyv::ser::writer::Buffer;
use rkyv::with::InlineAsBox;
use rkyv::{Archive, Serialize};

use super::{CommitNo, Link, MAX_ARRIVAL_BITS, Packing, PageNo};
use crate::PAGE_BYTES;
use crate::codec::{checksum, set_uint};

pub(super) const CHECKSUM_BYTES: usize = 8;
const ARRAY_BYTES: usize = PAGE_BYTES - CHECKSUM_BYTES - size_of::<ArchivedArrays<'static>>();

/// Where a page says how its arrival numbers are packed.
pub(super) const PACKING: Range<usize> = PAGE_BYTES - 7..PAGE_BYTES;

/// The room for the prefix and the items. Three bytes may go to aligning the heads.
pub(crate) const CAPACITY: usize = ARRAY_BYTES - 3;

/// What an item takes beside its key, body and label: its head, its end and its key's length.
pub(crate) const ITEM_OVERHEAD: usize = 8;

/// The position of an item's [`Kind`](super::Kind) in its end.
pub(crate) const KIND_SHIFT: u32 = 14;

/// A page's bytes, aligned for rkyv.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
pub(crate) struct Block(pub [u8; PAGE_BYTES]);

impl Default for Block {
    fn default() -> Self {
        Self([0; PAGE_BYTES])
    }
}

/// The arrays lie in the order of the fields, so that a search finds what it needs side by side.
#[derive(Archive, Serialize)]
pub(crate) struct Arrays<'a> {
    /// Tells the tree's pages from others when salvage finds them without a parent.
    pub tree_tag: u64,
    /// What all keys start with.
    #[rkyv(with = InlineAsBox)]
    pub prefix: &'a [u8],
    #[rkyv(with = InlineAsBox)]
    pub heads: &'a [u32],
    /// Where each cell ends, with its kind in the top two bits.
    #[rkyv(with = InlineAsBox)]
    pub ends: &'a [u16],
    /// In a branch, a [`Link`] to each child, with running totals for counts. In a leaf, the
    /// distances of its arrival numbers.
    #[rkyv(with = InlineAsBox)]
    pub links: &'a [u8],
    #[rkyv(with = InlineAsBox)]
    pub labels: &'a [u8],
    /// For each item: the length of its suffix, the suffix, and its body. Then zeros.
    #[rkyv(with = InlineAsBox)]
    pub cells: &'a [u8],
    /// 0 in a leaf.
    pub level: u8,
    /// A [`Packing`]. In formats 1 and 2 these bytes are padding, and so zeros.
    pub packing: [u8; 7],
}

impl Arrays<'_> {
    /// The length to which `cells` must be padded for the archive to end with the page.
    pub fn room_for_cells(&self) -> usize {
        let others = self.prefix.len().next_multiple_of(4) + 6 * self.heads.len();
        ARRAY_BYTES - others - self.links.len() - self.labels.len()
    }

    /// Writes the page and returns its checksum, or `None` if the arrays do not fill it exactly.
    pub fn encode(&self, number: PageNo, block: &mut Block) -> Option<u64> {
        let (sum_bytes, archive) = block.0.split_at_mut(CHECKSUM_BYTES);
        let (writer, no_scratch) = (Buffer::from(&mut *archive), SubAllocator::empty());
        let written =
            rkyv::api::low::to_bytes_in_with_alloc::<_, _, Failure>(self, writer, no_scratch);
        if written.ok()?.len() != PAGE_BYTES - CHECKSUM_BYTES {
            return None;
        }
        let sum = checksum(archive, number.0);
        set_uint::<CHECKSUM_BYTES>(sum_bytes, sum);
        Some(sum)
    }
}

/// Where the arrays start in the page. All of them lie inside it, and have `len` items.
#[derive(Clone, Copy, Default)]
pub(super) struct Layout {
    pub tree_tag: u64,
    pub level: u8,
    /// Whether each item has a value, which makes counting them trivial.
    pub all_live: bool,
    pub len: u16,
    pub width: u16,
    pub prefix: u16,
    pub prefix_len: u16,
    pub heads: u16,
    pub ends: u16,
    pub links: u16,
    pub labels: u16,
    pub cells: u16,
    pub cells_len: u16,
}

impl Layout {
    pub fn of(block: &Block, width: usize) -> Option<Self> {
        let arrays =
            rkyv::access::<ArchivedArrays<'_>, Failure>(&block.0[CHECKSUM_BYTES..]).ok()?;
        let len = arrays.heads.len();
        let packing = Packing::decode(&arrays.packing);
        let most_bits = if packing.base == CommitNo(0) { 0 } else { MAX_ARRIVAL_BITS };
        if usize::from(packing.bits) > most_bits {
            return None;
        }
        let links = if arrays.level == 0 { packing.bytes(len) } else { len * Link::BYTES };
        let lengths = (arrays.ends.len(), arrays.links.len(), arrays.labels.len());
        let offset = |start: *const u8| (start.addr() - block.0.as_ptr().addr()) as u16;
        (len > 0 && lengths == (len, links, len * width)).then(|| Self {
            tree_tag: arrays.tree_tag.to_native(),
            level: arrays.level,
            all_live: arrays.ends.iter().all(|end| end.to_native() >> 15 == 0),
            len: len as u16,
            width: width as u16,
            prefix: offset(arrays.prefix.as_ptr()),
            prefix_len: arrays.prefix.len() as u16,
            heads: offset(arrays.heads.as_ptr().cast()),
            ends: offset(arrays.ends.as_ptr().cast()),
            links: offset(arrays.links.as_ptr()),
            labels: offset(arrays.labels.as_ptr()),
            cells: offset(arrays.cells.as_ptr()),
            cells_len: arrays.cells.len() as u16,
        })
    }
}

/// The bytes of `items` in the array at `start`, whose items have `size` bytes each.
#[inline(always)]
pub(super) fn span(start: u16, size: usize, items: Range<usize>) -> Range<usize> {
    usize::from(start) + items.start * size..usize::from(start) + items.end * size
}
