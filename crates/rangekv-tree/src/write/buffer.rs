//! One tree's latest writes, in memory and in the order made. They are indexed only if someone
//! reads them back, and sorted only once, so a bulk load pays one copy for each.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::Range;

use hashbrown::HashTable;
use prefetch_index::prefetch_index;

use super::item::Item;
use crate::codec::checksum;
use crate::file::Pager;
use crate::page::{Kind, common_prefix};
use crate::{Bytes, Entry, MAX_LABEL_BYTES};

/// What a write takes beside its bytes: its place in the order, and in the index if one is built.
const OVERHEAD_BYTES: usize = size_of::<Slot>() + 12;

/// What it takes on top of that once there has been a scan.
const IN_ORDER_BYTES: usize = 3 * size_of::<(Bytes, u32)>() / 2;

/// Enough for a monoid to work on many at once, and few enough to be in the processor's cache.
const LABELLED_TOGETHER: usize = 64;

#[derive(Default)]
pub(super) struct Buffer {
    bytes: Vec<u8>,
    slots: Vec<Slot>,
    /// Where the writes lie whose labels are still zeros.
    unlabelled: Vec<Range<usize>>,
    /// For each key of the first `indexed` slots, its hash and the position of its last write.
    /// With the hash at hand, growing the table reads no key.
    index: HashTable<(u32, u32)>,
    indexed: usize,
    /// Random, so that no one can choose keys whose hashes collide.
    seed: Option<u64>,
    /// The same in key order, for the first `ordered` slots.
    in_order: BTreeMap<Bytes, u32>,
    ordered: usize,
    out_of_order: bool,
    /// How many slots there were when they were last sorted, if they have stayed so.
    sorted: usize,
    /// The bytes of writes that have no slot any more.
    dropped_bytes: usize,
    /// How long a prefix all keys share.
    shared: usize,
}

#[derive(Clone, Copy)]
struct Slot {
    /// While sorting: the key's first eight bytes after the shared prefix.
    head: u64,
    at: u32,
}

impl Buffer {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn memory_bytes(&self) -> usize {
        let in_order_bytes = if self.ordered > 0 { IN_ORDER_BYTES } else { 0 };
        self.bytes.len() - self.dropped_bytes + self.slots.len() * (OVERHEAD_BYTES + in_order_bytes)
    }

    /// Whether each key came after the one before.
    pub fn is_ascending(&self) -> bool {
        !self.out_of_order
    }

    #[inline]
    pub fn push(&mut self, key: &[u8], kind: Kind, body: [&[u8]; 2], label: &[u8]) {
        match self.slots.last() {
            Some(last) => {
                let last = key_at(&self.bytes, last.at);
                self.shared = common_prefix(&last[..self.shared], key);
                self.out_of_order = self.out_of_order || key <= last;
            }
            None => self.shared = key.len(),
        }
        self.slots.push(Slot { head: 0, at: self.bytes.len() as u32 });
        Item::encode(&mut self.bytes, key, kind, body, label);
    }

    /// Adds a write of `Kind::Inline` or `Kind::Void`. Its label is right only after
    /// [`label`](Self::label).
    #[inline]
    pub fn push_unlabelled(&mut self, key: &[u8], kind: Kind, body: [&[u8]; 2], pager: &Pager) {
        let start = self.bytes.len();
        self.push(key, kind, body, &[0; MAX_LABEL_BYTES][..pager.width]);
        self.unlabelled.push(start..self.bytes.len());
        if self.unlabelled.len() == LABELLED_TOGETHER {
            self.label(pager);
        }
    }

    /// Gives their labels to the writes that lack them.
    pub fn label(&mut self, pager: &Pager) {
        let entries = self.unlabelled.iter().map(|write| {
            let Item { key, body, .. } = Item::decode(&self.bytes[write.clone()], pager.width);
            let value = (body.kind == Kind::Inline).then(|| body.payload());
            Entry { key, stamp: body.stamp(), value }
        });
        let mut labels = vec![0; entries.len() * pager.width];
        pager.monoid.lift_all(&entries.collect::<Vec<_>>(), &mut labels);
        for (write, label) in self.unlabelled.drain(..).zip(labels.chunks_exact(pager.width)) {
            self.bytes[write.end - label.len()..write.end].copy_from_slice(label);
        }
    }

    /// The last write to `key`.
    pub fn get(&mut self, key: &[u8], width: usize) -> Option<Item<'_>> {
        if self.slots.is_empty() {
            return None;
        }
        let seed = *self.seed.get_or_insert_with(|| RandomState::new().hash_one(0));
        let hash_of = |key| checksum(key, seed) as u32;
        let is_for = |key, hash| {
            let bytes = &self.bytes;
            move |found: &(u32, u32)| found.0 == hash && key_at(bytes, found.1) == key
        };
        for slot in &self.slots[self.indexed..] {
            let key = key_at(&self.bytes, slot.at);
            let hash = hash_of(key);
            let entry = self.index.entry(widen(hash), is_for(key, hash), |found| widen(found.0));
            entry.insert((hash, slot.at));
        }
        self.indexed = self.slots.len();
        let hash = hash_of(key);
        let &(_, at) = self.index.find(widen(hash), is_for(key, hash))?;
        Some(Item::decode(&self.bytes[at as usize..], width))
    }

    /// Prepares for [`beside`](Self::beside).
    pub fn index_in_order(&mut self) {
        let new = self.slots[self.ordered..].iter();
        self.in_order.extend(new.map(|slot| (key_at(&self.bytes, slot.at).into(), slot.at)));
        self.ordered = self.slots.len();
    }

    /// The last write to the key after or before a gap: that just below `edge`, or after all keys.
    pub fn beside(&self, edge: Option<&[u8]>, after: bool, width: usize) -> Option<Item<'_>> {
        let (_, &at) = if after {
            self.in_order.range::<[u8], _>((Included(edge?), Unbounded)).next()?
        } else {
            self.in_order
                .range::<[u8], _>((Unbounded, edge.map_or(Unbounded, Excluded)))
                .next_back()?
        };
        Some(Item::decode(&self.bytes[at as usize..], width))
    }

    /// Sorts by key and keeps the last write to each. `replaced` sees the others.
    pub fn sort<E>(
        &mut self,
        width: usize,
        mut replaced: impl FnMut(Item<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.is_ascending() || self.sorted == self.len() {
            return Ok(());
        }
        self.drop_indexes();
        let bytes = &self.bytes;
        for slot in &mut self.slots {
            let rest = &key_at(bytes, slot.at)[self.shared..];
            let mut head = [0; 8];
            head[..rest.len().min(8)].copy_from_slice(&rest[..rest.len().min(8)]);
            slot.head = u64::from_be_bytes(head);
        }
        self.slots.sort_unstable_by_key(|slot| slot.head);
        let mut kept = 0;
        let mut start = 0;
        while let Some(first) = self.slots.get(start) {
            let end = start
                + self.slots[start..].iter().take_while(|slot| slot.head == first.head).count();
            self.slots[start..end].sort_unstable_by_key(|slot| (key_at(bytes, slot.at), slot.at));
            for index in start..end {
                let slot = self.slots[index];
                if index + 1 < end
                    && key_at(bytes, slot.at) == key_at(bytes, self.slots[index + 1].at)
                {
                    let item = Item::decode(&bytes[slot.at as usize..], width);
                    self.dropped_bytes += item.encoded_bytes();
                    replaced(item)?;
                } else {
                    self.slots[kept] = slot;
                    kept += 1;
                }
            }
            start = end;
        }
        self.slots.truncate(kept);
        self.sorted = kept;
        Ok(())
    }

    /// Closes the gaps that sorting has left between the writes.
    pub fn squeeze(&mut self, width: usize) {
        debug_assert!(self.unlabelled.is_empty());
        if std::mem::take(&mut self.dropped_bytes) == 0 {
            return;
        }
        self.slots.sort_unstable_by_key(|slot| slot.at);
        let mut end = 0;
        for slot in &mut self.slots {
            let start = slot.at as usize;
            let len = Item::decode(&self.bytes[start..], width).encoded_bytes();
            self.bytes.copy_within(start..start + len, end);
            (slot.at, end) = (end as u32, end + len);
        }
        self.bytes.truncate(end);
        self.sorted = 0;
    }

    fn drop_indexes(&mut self) {
        self.index.clear();
        self.in_order.clear();
        (self.indexed, self.ordered) = (0, 0);
    }

    /// The bytes from write `index` on.
    #[inline]
    pub fn bytes_at(&self, index: usize) -> Option<&[u8]> {
        Some(&self.bytes[self.slots.get(index)?.at as usize..])
    }

    /// Asks the processor for a write that comes soon after `index`: sorted ones lie scattered.
    #[inline]
    pub fn prefetch_after(&self, index: usize) {
        if let Some(slot) = self.slots.get(index + 8).filter(|_| self.out_of_order) {
            (0..3).for_each(|line| prefetch_index(&self.bytes, slot.at as usize + 64 * line));
        }
    }

    /// Keeps the memory, which the next writes would otherwise have to fault in again.
    pub fn clear(&mut self) {
        debug_assert!(self.unlabelled.is_empty());
        self.bytes.clear();
        self.slots.clear();
        self.drop_indexes();
        (self.out_of_order, self.sorted, self.dropped_bytes) = (false, 0, 0);
    }
}

#[inline]
fn key_at(bytes: &[u8], at: u32) -> &[u8] {
    Item::decode_key(&bytes[at as usize..])
}

/// The table uses both ends of a hash.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}
