//! Fetching and opening the chunks of one pack.

use std::borrow::Cow;
use std::ops::Range;

use crate::archive::files::Visit;
use crate::archive::format::{CUT, Extent, Index, Lineage, Pack, Seal, Value, changed};
use crate::error::{DamagedFile, Result};

/// A pack up to this size is fetched whole, with its index.
const SMALL_PACK_BYTES: u64 = 64 << 10;
/// A large value is stored in chunks of this much, each after its stored length.
pub(super) const PIECE_BYTES: usize = 1 << 20;

pub(in crate::archive) struct PackReader {
    visit: Visit,
    pub pack: Pack,
    /// What was fetched last, and with the index, each with its offset.
    windows: [(u64, Vec<u8>); 2],
}

impl PackReader {
    pub fn new(visit: &Visit, pack: Pack) -> Self {
        Self { visit: visit.clone(), pack, windows: Default::default() }
    }

    pub fn index(&mut self) -> Result<Index> {
        let Pack { bytes, index_bytes, skipped_bytes, .. } = self.pack;
        if bytes <= SMALL_PACK_BYTES && skipped_bytes < SMALL_PACK_BYTES / 64 {
            self.fetch(0..bytes, bytes)?;
        }
        // Each block has cost the pack some bytes of its own, and has two items in the index.
        let most = usize::try_from(bytes * 256).unwrap_or(usize::MAX);
        let index = self.chunk(bytes - index_bytes..bytes, 0, Index::MAX_BYTES.min(most))?;
        self.windows.swap(0, 1);
        Index::decode(&index, bytes).map_err(changed(&self.pack.name_at(bytes)))
    }

    pub fn lineage(&mut self) -> Result<Lineage> {
        if !self.pack.is_merged {
            return Ok(Lineage::default());
        }
        let place = self.index()?.lineage;
        let lineage = self.chunk(place.clone(), 0, Lineage::MAX_BYTES)?;
        Lineage::decode(&lineage).map_err(changed(&self.pack.name_at(place.start)))
    }

    /// The content of a chunk, which has up to `most` bytes. If it has to ask, it asks up to `ahead`.
    pub fn chunk(&mut self, place: Range<u64>, ahead: u64, most: usize) -> Result<Vec<u8>> {
        let names = [place.start, place.end.saturating_sub(1)].map(|at| self.pack.name_at(at));
        if place.end - place.start > (most + Seal::OVERHEAD_BYTES) as u64 {
            return Err(changed(&names[0])(()));
        }
        let chunk = self.fetch(place.clone(), ahead)?;
        let opened = self.visit.seal.open((&self.pack.id.to_string(), place.start), &chunk, most);
        opened.ok_or(()).map_err(|()| match names {
            [first, last] if first == last => changed(&first)(()),
            [name, _] => {
                DamagedFile { name, problem: "or the next part of its pack is damaged" }.into()
            }
        })
    }

    fn fetch(&mut self, place: Range<u64>, ahead: u64) -> Result<Vec<u8>> {
        if place.end > self.pack.bytes {
            return Err(changed(&self.pack.name_at(place.start))(()));
        }
        let mut bytes = Vec::new();
        while let at = place.start + bytes.len() as u64
            && at < place.end
        {
            let has =
                |(start, it): &(u64, Vec<u8>)| (*start..start + it.len() as u64).contains(&at);
            if !self.windows.iter().any(has) {
                let (name, base) = (self.pack.name_at(at), at - at % Pack::PART_BYTES);
                let end = place.end.max(ahead).min(base + Pack::PART_BYTES).min(self.pack.bytes);
                let (offset, mut read) = self.visit.read(&name, Some(at - base..end - base))?;
                let offset = offset.min(Pack::PART_BYTES);
                read.truncate((Pack::PART_BYTES - offset) as usize);
                self.windows[0] = (base + offset, read);
            }
            let Some((start, window)) = self.windows.iter().find(|it| has(it)) else {
                return Err(DamagedFile { name: self.pack.name_at(at), problem: CUT }.into());
            };
            let end = (place.end - start).min(window.len() as u64);
            bytes.extend_from_slice(&window[(at - start) as usize..end as usize]);
        }
        Ok(bytes)
    }
}

/// Reads a large value from its start to its end.
pub(in crate::archive) struct LargeValue {
    reader: PackReader,
    extent: Extent,
    /// Of the next chunk.
    offset: u64,
    hasher: blake3::Hasher,
    /// The last chunk's content, and how much of it has been given out.
    piece: (Vec<u8>, usize),
}

impl LargeValue {
    pub fn new(visit: &Visit, extent: Extent) -> Self {
        let (reader, hasher) = (PackReader::new(visit, extent.pack), blake3::Hasher::new());
        Self { reader, extent, offset: extent.offset, hasher, piece: Default::default() }
    }

    /// Fills `buffer` with the next bytes. The last of them come only if all make the right hash.
    pub fn fill(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        while !buffer.is_empty() {
            if self.piece.1 == self.piece.0.len() {
                self.piece = (self.next_piece()?, 0);
            }
            let (piece, taken) = &mut self.piece;
            let (now, rest) = buffer.split_at_mut(buffer.len().min(piece.len() - *taken));
            now.copy_from_slice(&piece[*taken..][..now.len()]);
            (*taken, buffer) = (*taken + now.len(), rest);
        }
        Ok(())
    }

    /// Shows `take` all of the value, part by part.
    pub fn each_part(mut self, mut take: impl FnMut(&[u8])) -> Result<()> {
        while self.hasher.count() < self.extent.bytes as u64 {
            take(&self.next_piece()?);
        }
        Ok(())
    }

    fn next_piece(&mut self) -> Result<Vec<u8>> {
        let Extent { pack, offset, stored_bytes, bytes, hash } = self.extent;
        let (at, end) = (self.offset.min(pack.bytes), offset.saturating_add(stored_bytes));
        let length = self.reader.fetch(at..at + 4, end)?;
        self.offset =
            at + 4 + u64::from(length.first_chunk().map_or(0, |it| u32::from_le_bytes(*it)));
        let piece = self.reader.chunk(at + 4..self.offset, end, PIECE_BYTES)?;
        let expected = PIECE_BYTES.min(bytes - self.hasher.count() as usize);
        let is_last = self.hasher.update(&piece).count() == bytes as u64;
        let is_right =
            expected > 0 && piece.len() == expected && (!is_last || self.hasher.finalize() == hash);
        is_right.then_some(piece).ok_or(()).map_err(changed(&pack.name_at(at)))
    }
}

impl Value {
    /// All of it, in memory.
    pub fn load(&self, visit: &Visit) -> Result<Cow<'_, [u8]>> {
        match self {
            Self::Bytes(bytes) => Ok(bytes.into()),
            Self::Large(extent) => {
                let mut bytes = Vec::new();
                LargeValue::new(visit, *extent).each_part(|part| bytes.extend_from_slice(part))?;
                Ok(bytes.into())
            }
        }
    }
}
