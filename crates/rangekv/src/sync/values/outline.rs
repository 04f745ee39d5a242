//! A value cut into chunks by its content, so that an edit changes only the chunks that it touches.
//!
//! Small leaves make a small delta, but a large value has too many to name. So leaves are grouped,
//! again by content, into a tree, and only the groups that differ are opened.

use std::ops::Range;

use fastcdc::v2020::FastCDC;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::Result;
use crate::store::replica::{PART_BYTES, Source};
use crate::sync::wire::{ChunkName, MAX_CHILDREN};

/// A shorter value gains less from a delta than the names of its chunks cost.
pub(crate) const DELTA_BYTES: usize = 2048;
/// Where the peer may well have a record, a longer value is offered first.
pub(crate) const UNOFFERED_BYTES: usize = 48;

/// Leaves are about this long, or as long as it takes for a value to have about so many.
const LEAF_BYTES: usize = 256;
const LEAVES: usize = 1 << 15;
/// A group has at least so many children, and ends after a further one with a chance of 1 in 12.
const MIN_CHILDREN: usize = 4;
const END_ODDS: u64 = 12;

/// The streams that are under way in one direction weigh no more than this together.
pub(super) const MAX_WEIGHT: usize = 4 * (LEAVES + STREAM_WEIGHT);
const STREAM_WEIGHT: usize = 16;

/// What a value of this length takes in memory while it travels, counted in leaves.
pub(super) fn weight(value_bytes: usize) -> usize {
    value_bytes / leaf_bytes(value_bytes) + STREAM_WEIGHT
}

/// The most leaves that it can have.
pub(super) fn max_leaves(value_bytes: usize) -> usize {
    4 * weight(value_bytes)
}

fn leaf_bytes(value_bytes: usize) -> usize {
    value_bytes.div_ceil(LEAVES).next_power_of_two().max(LEAF_BYTES)
}

/// Names a record in every sync alike, and gives nothing away of its label.
pub(crate) fn tag_of(label: &[u8]) -> [u8; 16] {
    let hash = blake3::hash(label);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

pub(super) struct Chunk {
    pub at: u32,
    pub bytes: u32,
    hash: u64,
    /// The lowest hash of a leaf in it. A value that has this leaf is likely to have others.
    probe: u32,
    /// Empty for a leaf.
    pub children: Range<u32>,
}

impl Chunk {
    pub fn name(&self) -> ChunkName {
        let probe = (!self.children.is_empty()).then_some(self.probe);
        ChunkName { bytes: self.bytes, hash: self.hash as u32, probe }
    }
}

pub(super) struct Outline {
    /// Level after level, from the leaves up.
    pub chunks: Vec<Chunk>,
    /// The lowest level that is short enough to be named at once.
    pub top: Range<u32>,
}

impl Outline {
    /// Of the first `bytes` of `source`, cut as a value of `value_bytes` is.
    pub fn of(source: &mut Source, bytes: usize, value_bytes: usize, seed: u64) -> Result<Self> {
        let mut chunks = leaves(source, bytes, leaf_bytes(value_bytes), seed)?;
        let (mut level, mut top) = (0..chunks.len(), None);
        loop {
            if level.len() <= MAX_CHILDREN {
                top.get_or_insert(level.start as u32..level.end as u32);
            }
            if level.len() <= 1 {
                return Ok(Self { chunks, top: top.unwrap_or_default() });
            }
            let mut first = level.start;
            for end in level.start + 1..=level.end {
                let may_end = end - first >= MIN_CHILDREN
                    && (chunks[end - 1].hash >> 32).is_multiple_of(END_ODDS);
                if may_end || end - first == MAX_CHILDREN || end == level.end {
                    chunks.push(group(&chunks, std::mem::replace(&mut first, end)..end, seed));
                }
            }
            level = level.end..chunks.len();
        }
    }
}

/// It reads in order, so damage to a value that is read to its end is noticed.
fn leaves(source: &mut Source, bytes: usize, usual: usize, seed: u64) -> Result<Vec<Chunk>> {
    let (mut leaves, mut window, mut start) = (Vec::new(), Vec::new(), 0);
    while start + window.len() < bytes {
        let (kept, read) = (window.len(), start + window.len());
        window.resize(kept + PART_BYTES.min(bytes - read), 0);
        source.read(read, &mut window[kept..])?;
        let (is_last, mut used) = (start + window.len() == bytes, 0);
        for leaf in FastCDC::new(&window, usual / 4, usual, usual * 8) {
            // With more bytes in view, the cut might fall elsewhere.
            if !is_last && leaf.offset + usual * 8 >= window.len() {
                break;
            }
            used = leaf.offset + leaf.length;
            let hash = xxh3_64_with_seed(&window[leaf.offset..used], seed);
            let (at, bytes) = ((start + leaf.offset) as u32, leaf.length as u32);
            leaves.push(Chunk { at, bytes, hash, probe: hash as u32, children: 0..0 });
        }
        window.drain(..used);
        start += used;
    }
    Ok(leaves)
}

fn group(chunks: &[Chunk], children: Range<usize>, seed: u64) -> Chunk {
    let members = &chunks[children.clone()];
    let hashes = Vec::from_iter(members.iter().flat_map(|chunk| chunk.hash.to_le_bytes()));
    Chunk {
        at: members[0].at,
        bytes: members.iter().map(|chunk| chunk.bytes).sum(),
        hash: xxh3_64_with_seed(&hashes, seed),
        probe: members.iter().map(|chunk| chunk.probe).min().unwrap_or_default(),
        children: children.start as u32..children.end as u32,
    }
}
