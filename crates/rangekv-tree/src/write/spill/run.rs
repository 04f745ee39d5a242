//! One sorted run of spilled writes. Memory holds a filter of its keys and the first key of each
//! block.

use std::collections::VecDeque;

use super::sketch::Filter;
use crate::codec::checksum;
use crate::page::Blob;
use crate::write::Output;
use crate::write::item::Item;
use crate::{PAGE_BYTES, Result};

/// A lookup reads one block.
const BLOCK_BYTES: usize = 4 * PAGE_BYTES;

/// Writes with distinct, ascending keys. No write straddles two blocks.
pub(crate) struct Run {
    /// Each with its first key.
    pub blocks: VecDeque<(Box<[u8]>, Blob)>,
    pub filter: Filter,
    pub tier: u8,
    pub writes: usize,
    /// With the large values that it points at.
    pub bytes: u64,
    pub memory_bytes: usize,
}

pub(super) struct RunWriter {
    run: Run,
    block: Vec<u8>,
    /// Of the block's keys. They enter the filter together, so that their cache misses overlap.
    hashes: Vec<u64>,
}

impl RunWriter {
    pub fn new(most_writes: usize, tier: u8) -> Self {
        let filter = Filter::for_keys(most_writes);
        let (blocks, memory_bytes) = (VecDeque::new(), filter.memory_bytes());
        let run = Run { blocks, filter, tier, writes: 0, bytes: 0, memory_bytes };
        Self { run, block: Vec::with_capacity(BLOCK_BYTES), hashes: Vec::new() }
    }

    /// Returns the hash of the key, and what the write takes in the file.
    #[inline]
    pub fn push(&mut self, item: Item<'_>, output: &mut Output) -> Result<(u64, u64)> {
        if self.block.len() + item.encoded_bytes() > BLOCK_BYTES {
            self.write_block(output)?;
        }
        Item::encode(&mut self.block, item.key, item.body.kind, [item.body.bytes, &[]], item.label);
        let outside_bytes = item.body.blob().map_or(0, |blob| blob.pages() * PAGE_BYTES as u64);
        let (hash, bytes) = (hash_of(item.key), item.encoded_bytes() as u64 + outside_bytes);
        self.hashes.push(hash);
        self.run.writes += 1;
        self.run.bytes += bytes;
        Ok((hash, bytes))
    }

    fn write_block(&mut self, output: &mut Output) -> Result<()> {
        let block =
            (Box::<[u8]>::from(Item::decode_key(&self.block)), output.write_block(&self.block)?);
        self.run.memory_bytes += size_of_val(&block) + block.0.len();
        self.run.blocks.push_back(block);
        self.block.clear();
        self.hashes.drain(..).for_each(|hash| self.run.filter.insert(hash));
        Ok(())
    }

    /// There must have been a write.
    pub fn finish(mut self, output: &mut Output) -> Result<Run> {
        self.write_block(output)?;
        output.flush().map(|()| self.run)
    }
}

/// The writes in a block, and where each starts.
pub(crate) fn items(block: &[u8], width: usize) -> impl Iterator<Item = (usize, Item<'_>)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let at = next;
        let item = (at < block.len()).then(|| Item::decode(&block[at..], width))?;
        next += item.encoded_bytes();
        Some((at, item))
    })
}

#[inline]
pub(super) fn hash_of(key: &[u8]) -> u64 {
    checksum(key, 0)
}
