//! Sorted runs of writes that were spilled to the file, and finding a key in them.
//!
//! Without them, a load in random order would rewrite most leaves each time the buffer filled.
//! Of each run, memory holds a filter of its keys and the first key of each block.

use std::collections::VecDeque;

use super::Output;
use super::buffer::Buffer;
use super::item::Item;
use super::sketch::{Filter, NetBytes};
use super::writes::Writes;
use crate::codec::checksum;
use crate::file::Pager;
use crate::page::Blob;
use crate::{PAGE_BYTES, Result};

/// A lookup reads one block.
const BLOCK_BYTES: usize = 4 * PAGE_BYTES;

/// This many runs of a tier are merged into one of the next.
const TIER_RUNS: usize = 128;

/// Writes with distinct, ascending keys. No write straddles two blocks.
pub(super) struct Run {
    /// Each with its first key.
    pub blocks: VecDeque<(Box<[u8]>, Blob)>,
    filter: Filter,
    tier: u8,
    writes: usize,
    /// With the large values that it points at.
    bytes: u64,
    memory_bytes: usize,
}

struct RunWriter {
    run: Run,
    block: Vec<u8>,
}

impl RunWriter {
    fn new(most_writes: usize, tier: u8) -> Self {
        let filter = Filter::for_keys(most_writes);
        let (blocks, memory_bytes) = (VecDeque::new(), filter.memory_bytes());
        let run = Run { blocks, filter, tier, writes: 0, bytes: 0, memory_bytes };
        Self { run, block: Vec::with_capacity(BLOCK_BYTES) }
    }

    /// Returns the hash of the key, and what the write takes in the file.
    #[inline]
    fn push(&mut self, item: Item<'_>, output: &mut Output) -> Result<(u64, u64)> {
        if self.block.len() + item.encoded_bytes() > BLOCK_BYTES {
            self.write_block(output)?;
        }
        Item::encode(&mut self.block, item.key, item.body.kind, [item.body.bytes, &[]], item.label);
        let outside_bytes = item.body.blob().map_or(0, |blob| blob.pages() * PAGE_BYTES as u64);
        let (hash, bytes) = (hash_of(item.key), item.encoded_bytes() as u64 + outside_bytes);
        self.run.filter.insert(hash);
        self.run.writes += 1;
        self.run.bytes += bytes;
        Ok((hash, bytes))
    }

    fn write_block(&mut self, output: &mut Output) -> Result<()> {
        let block =
            (Box::<[u8]>::from(Item::decode_key(&self.block)), output.write_blob(&self.block)?);
        self.run.memory_bytes += size_of_val(&block) + block.0.len();
        self.run.blocks.push_back(block);
        self.block.clear();
        Ok(())
    }

    /// There must have been a write.
    fn finish(mut self, output: &mut Output) -> Result<Run> {
        self.write_block(output)?;
        output.flush().map(|()| self.run)
    }
}

/// One tree's runs, oldest first.
#[derive(Default)]
pub(super) struct Runs {
    pub list: Vec<Run>,
    net_bytes: NetBytes,
}

impl Runs {
    pub fn writes(&self) -> usize {
        self.list.iter().map(|run| run.writes).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.list.iter().map(|run| run.memory_bytes).sum()
    }

    /// Adds the writes of `buffer`, which must be sorted and not empty. Returns how many older
    /// writes it found to be replaced, and dropped.
    pub fn spill(&mut self, buffer: &Buffer, output: &mut Output) -> Result<u64> {
        let (mut run, width) = (RunWriter::new(buffer.len(), 0), output.pager().width);
        for bytes in (0..).map_while(|index| buffer.bytes_at(index)) {
            let item = Item::decode(bytes, width);
            let (hash, bytes) = item.for_leaf(output, |item, output| run.push(item, output))?;
            self.net_bytes.add(hash, bytes);
        }
        self.list.push(run.finish(output)?);

        // A merge that drops two thirds keeps the file near the net change, and all of them
        // together write half as much as was spilled.
        let bytes: u64 = self.list.iter().map(|run| run.bytes).sum();
        if self.list.len() > 1 && bytes > 3 * self.net_bytes.estimate() {
            return self.merge_from(0, self.list[0].tier, output);
        }
        let mut replaced = 0;
        while let Some(first) = self.list.len().checked_sub(TIER_RUNS)
            && self.list.last().is_some_and(|last| last.tier == self.list[first].tier)
        {
            replaced += self.merge_from(first, self.list[first].tier + 1, output)?;
        }
        Ok(replaced)
    }

    fn merge_from(&mut self, first: usize, tier: u8, output: &mut Output) -> Result<u64> {
        let (runs, empty) = (self.list.split_off(first), Buffer::default());
        let mut merged = RunWriter::new(runs.iter().map(|run| run.writes).sum(), tier);
        let mut writes = Writes::new(runs, &empty, output)?;
        while let Some(item) = writes.peek() {
            merged.push(item, output)?;
            writes.next_key(output)?;
        }
        self.list.push(merged.finish(output)?);
        Ok(writes.replaced)
    }

    /// Shows `read` the last write to `key`.
    pub fn find<T>(
        &self,
        pager: &Pager,
        key: &[u8],
        read: impl FnOnce(Item<'_>) -> T,
    ) -> Result<Option<T>> {
        let hash = hash_of(key);
        for run in self.list.iter().rev().filter(|run| run.filter.may_hold(hash)) {
            let above = run.blocks.partition_point(|(first, _)| **first <= *key);
            let Some(index) = above.checked_sub(1) else { continue };
            let block = pager.blob(run.blocks[index].1)?;
            if let Some((_, item)) = items(&block, pager.width).find(|(_, item)| item.key == key) {
                return Ok(Some(read(item)));
            }
        }
        Ok(None)
    }
}

/// The writes in a block, and where each starts.
pub(super) fn items(block: &[u8], width: usize) -> impl Iterator<Item = (usize, Item<'_>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let at = next;
        let item = (at < block.len()).then(|| Item::decode(&block[at..], width))?;
        next += item.encoded_bytes();
        Some((at, item))
    })
}

#[inline]
fn hash_of(key: &[u8]) -> u64 {
    checksum(key, 0)
}
