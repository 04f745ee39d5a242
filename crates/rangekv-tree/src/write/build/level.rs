//! The items of one level that are waiting for a page: how many fit one, and the page's arrays.

use std::ops::Range;

use crate::label::Counts;
use crate::page::{
    Arrays, CAPACITY, CommitNo, ITEM_OVERHEAD, KIND_SHIFT, Kind, Link, MAX_ARRIVAL_BITS, Packing,
    common_prefix, head,
};
use crate::read::first_gap;

pub(super) struct Level {
    level: u8,
    pub width: usize,
    /// Each item's key, and in a leaf its body.
    bytes: Vec<u8>,
    items: Vec<Placed>,
    /// In a branch, each item's link.
    links: Vec<u8>,
    labels: Vec<u8>,
    /// In a leaf of format 3, each item's arrival number.
    arrivals: Vec<CommitNo>,
}

#[derive(Clone, Copy)]
struct Placed {
    start: u32,
    key_len: u16,
    kind: Kind,
}

/// Room to lay out one page, kept between pages.
#[derive(Default)]
pub(super) struct Scratch {
    heads: Vec<u32>,
    ends: Vec<u16>,
    links: Vec<u8>,
    cells: Vec<u8>,
}

impl Level {
    pub fn new(level: u8, width: usize) -> Self {
        let links = Vec::with_capacity(if level == 0 { 0 } else { CAPACITY });
        let (bytes, items, labels) = (
            Vec::with_capacity(CAPACITY),
            Vec::with_capacity(128),
            Vec::with_capacity(CAPACITY / 2),
        );
        Self { level, width, bytes, items, links, labels, arrivals: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Adds an item's key and body. Its label, and in a branch its link, must follow.
    #[inline]
    pub fn push(&mut self, key: [&[u8]; 2], kind: Kind, body: &[u8]) {
        let key_len = (key[0].len() + key[1].len()) as u16;
        self.items.push(Placed { start: self.bytes.len() as u32, key_len, kind });
        if !key[0].is_empty() {
            self.bytes.extend_from_slice(key[0]);
        }
        self.bytes.extend_from_slice(key[1]);
        if !body.is_empty() {
            self.bytes.extend_from_slice(body);
        }
    }

    #[inline]
    pub fn push_link(&mut self, link: Link) {
        self.links.extend_from_slice(&link.encode());
    }

    #[inline]
    pub fn push_labels(&mut self, labels: &[u8]) {
        self.labels.extend_from_slice(labels);
    }

    #[inline]
    pub fn push_arrivals(&mut self, arrivals: impl IntoIterator<Item = CommitNo>) {
        self.arrivals.extend(arrivals);
    }

    fn arrivals(&self, items: Range<usize>) -> &[CommitNo] {
        self.arrivals.get(items).unwrap_or_default()
    }

    #[inline]
    fn start(&self, index: usize) -> usize {
        self.items.get(index).map_or(self.bytes.len(), |item| item.start as usize)
    }

    #[inline]
    pub fn key(&self, index: usize) -> &[u8] {
        let item = self.items[index];
        &self.bytes[item.start as usize..][..item.key_len.into()]
    }

    pub fn link(&self, index: usize) -> Link {
        Link::decode(&self.links[index * Link::BYTES..])
    }

    pub fn labels(&self, items: Range<usize>) -> &[u8] {
        &self.labels[items.start * self.width..items.end * self.width]
    }

    fn link_bytes(&self) -> usize {
        if self.level == 0 { 0 } else { Link::BYTES }
    }

    /// The memory taken, which is also the size of all items without a shared prefix.
    #[inline]
    pub fn plain_bytes(&self) -> usize {
        self.bytes.len() + self.links.len() + self.labels.len() + self.len() * ITEM_OVERHEAD
    }

    /// The items that keep their keys in a page, and the prefix of those keys.
    fn keyed(&self, items: Range<usize>) -> (Range<usize>, &[u8]) {
        let keyed = (items.start + usize::from(self.level > 0)).min(items.end)..items.end;
        if keyed.is_empty() {
            return (keyed, &[]);
        }
        let first = self.key(keyed.start);
        let prefix = &first[..common_prefix(first, self.key(keyed.end - 1))];
        (keyed, prefix)
    }

    /// The room that `items` would take in one page, but for their arrival numbers. It grows with the range.
    pub fn page_bytes(&self, items: Range<usize>) -> usize {
        let fixed = items.len() * (ITEM_OVERHEAD + self.width + self.link_bytes());
        let (keyed, prefix) = self.keyed(items);
        fixed + prefix.len() + self.start(keyed.end)
            - self.start(keyed.start)
            - keyed.len() * prefix.len()
    }

    /// The end of the fullest page that begins at `start`.
    pub fn fit(&self, start: usize) -> usize {
        self.fit_leaving(start, |_| 0)
    }

    /// The same, less `spare` of the items that fit if the page cannot take all that wait.
    #[inline]
    pub fn fit_leaving(&self, start: usize, spare: impl Fn(usize) -> usize) -> usize {
        let (len, bytes) = (self.len(), self.page_bytes(start..self.len()));
        if bytes <= CAPACITY {
            let end = self.make_room_for_arrivals(start..len, || bytes);
            return if end < len { end - spare(end - start) } else { end };
        }
        let end = first_gap(start + 2, len, |end| self.page_bytes(start..end) > CAPACITY) - 1;
        let end = end - spare(end - start);
        self.make_room_for_arrivals(start..end, || self.page_bytes(start..end))
    }

    /// Where `items`, which take `bytes`, must end for their arrival numbers to fit too.
    #[inline]
    fn make_room_for_arrivals(&self, items: Range<usize>, bytes: impl Fn() -> usize) -> usize {
        if self.arrivals.is_empty() || bytes() + items.len() * MAX_ARRIVAL_BITS / 8 <= CAPACITY {
            return items.end;
        }
        let (packing, Range { start, mut end }) =
            (Packing::of(self.arrivals(items.clone())), items);
        while end > start + 1 && self.page_bytes(start..end) + packing.bytes(end - start) > CAPACITY
        {
            end -= 1;
        }
        end
    }

    /// The arrays of a page of `items`, and the entries under it.
    pub fn arrays<'a>(
        &'a self,
        items: Range<usize>,
        tree_tag: u64,
        scratch: &'a mut Scratch,
    ) -> (Arrays<'a>, Counts) {
        let (keyed, prefix) = self.keyed(items.clone());
        let Scratch { heads, ends, links, cells } = scratch;
        heads.clear();
        ends.clear();
        cells.clear();
        let mut counts = Counts::default();
        for index in items.clone() {
            let item = self.items[index];
            let dropped = if index < keyed.start { item.key_len.into() } else { prefix.len() };
            let rest = &self.bytes[item.start as usize + dropped..self.start(index + 1)];
            let suffix_len = usize::from(item.key_len) - dropped;
            heads.push(head(&rest[..suffix_len]));
            cells.extend_from_slice(&(suffix_len as u16).to_le_bytes());
            cells.extend_from_slice(rest);
            ends.push(cells.len() as u16 | (item.kind as u16) << KIND_SHIFT);
            counts = counts + Counts { all: 1, live: item.kind.is_live().into() };
        }
        links.clear();
        let packing = Packing::of(self.arrivals(items.clone()));
        packing.pack(self.arrivals(items.clone()), links);
        if self.level > 0 {
            links
                .extend_from_slice(&self.links[items.start * Link::BYTES..items.end * Link::BYTES]);
            counts = Counts::default();
            for link in links.as_chunks_mut::<{ Link::BYTES }>().0 {
                counts = counts + Link::counts(link);
                Link::set_counts(link, counts);
            }
        }
        let (labels, level, packing) = (self.labels(items), self.level, packing.encode());
        let mut arrays =
            Arrays { tree_tag, prefix, heads, ends, links, labels, cells: &[], level, packing };
        cells.resize(arrays.room_for_cells(), 0);
        arrays.cells = cells;
        (arrays, counts)
    }

    /// Forgets the first `count` items.
    pub fn drain(&mut self, count: usize) {
        let bytes = self.start(count);
        self.bytes.drain(..bytes);
        self.links.drain(..count * self.link_bytes());
        self.labels.drain(..count * self.width);
        self.arrivals.drain(..count.min(self.arrivals.len()));
        self.items.drain(..count);
        self.items.iter_mut().for_each(|item| item.start -= bytes as u32);
    }
}
