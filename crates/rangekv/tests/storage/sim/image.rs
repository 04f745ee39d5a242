//! The bytes of one file: sparse, and cheap to copy because copies share their blocks.
//!
//! Every byte at or past the size is zero, so that growing never uncovers old data.

use std::ops::Range;
use std::sync::Arc;

pub const BLOCK_BYTES: usize = 4096;
const ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];

#[derive(Clone, Default)]
enum Block {
    /// It takes no room on the disk.
    #[default]
    Hole,
    /// It takes room on the disk, but no memory.
    Zeros,
    Data(Arc<[u8; BLOCK_BYTES]>),
}

#[derive(Clone, Default)]
pub struct Image {
    blocks: Vec<Block>,
    size_bytes: u64,
}

impl Image {
    pub fn size_bytes(&self) -> u64 {
        self.size_bytes
    }

    pub fn is_hole(&self, block: u64) -> bool {
        matches!(self.blocks.get(block as usize), None | Some(Block::Hole))
    }

    pub fn holes(&self) -> u64 {
        self.blocks.iter().filter(|block| matches!(block, Block::Hole)).count() as u64
    }

    pub fn used_blocks(&self) -> u64 {
        self.blocks.len() as u64 - self.holes()
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) {
        for (block, start, part) in pieces(offset, buffer.len(), BLOCK_BYTES) {
            let source = match self.blocks.get(block as usize) {
                Some(Block::Data(bytes)) => bytes,
                _ => &ZEROS,
            };
            buffer[part.clone()].copy_from_slice(&source[start..][..part.len()]);
        }
    }

    pub fn write(&mut self, bytes: &[u8], offset: u64) {
        self.allocate(offset..offset + bytes.len() as u64);
        for (block, start, part) in pieces(offset, bytes.len(), BLOCK_BYTES) {
            let (block, piece) = (&mut self.blocks[block as usize], &bytes[part]);
            if matches!(block, Block::Zeros) && *piece != ZEROS[..piece.len()] {
                *block = Block::Data(Arc::new(ZEROS));
            }
            if let Block::Data(block) = block {
                Arc::make_mut(block)[start..][..piece.len()].copy_from_slice(piece);
            }
        }
    }

    /// Fills the holes among `bytes`, and grows to cover them.
    pub fn allocate(&mut self, bytes: Range<u64>) {
        if bytes.end > self.size_bytes {
            self.resize(bytes.end);
        }
        let blocks = (bytes.start / BLOCK_BYTES as u64) as usize..blocks_for(bytes.end);
        let holes = self.blocks[blocks].iter_mut().filter(|block| matches!(block, Block::Hole));
        holes.for_each(|block| *block = Block::Zeros);
    }

    /// Makes holes of the blocks that hold only zeros, as a sparse copy does.
    pub fn dig_holes(&mut self) {
        for block in &mut self.blocks {
            if !matches!(block, Block::Data(bytes) if **bytes != ZEROS) {
                *block = Block::Hole;
            }
        }
    }

    pub fn resize(&mut self, size_bytes: u64) {
        self.blocks.resize(blocks_for(size_bytes), Block::Hole);
        let in_last = (size_bytes % BLOCK_BYTES as u64) as usize;
        if let (Some(Block::Data(last)), 1..) = (self.blocks.last_mut(), in_last) {
            Arc::make_mut(last)[in_last..].fill(0);
        }
        self.size_bytes = size_bytes;
    }
}

fn blocks_for(bytes: u64) -> usize {
    bytes.div_ceil(BLOCK_BYTES as u64) as usize
}

/// Cuts `bytes` bytes at `offset` on multiples of `unit_bytes`. Yields each unit's number, where the
/// piece starts in that unit, and where it lies in the caller's buffer.
pub fn pieces(
    offset: u64,
    bytes: usize,
    unit_bytes: usize,
) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let at = offset + done as u64;
        let start = (at % unit_bytes as u64) as usize;
        let part = done..bytes.min(done + unit_bytes - start);
        done = part.end;
        (!part.is_empty()).then_some((at / unit_bytes as u64, start, part))
    })
}
