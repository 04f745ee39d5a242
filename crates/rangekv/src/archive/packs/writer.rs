//! Making a pack. It writes each file as soon as that is full, and so holds one at most.

use super::reader::{LargeValue, PIECE_BYTES};
use crate::archive::files::Visit;
use crate::archive::format::{
    BLOCK_BYTES, BlockPlace, BlockWriter, Extent, Id, Index, Lineage, Pack, Record, Value,
};
use crate::error::{ArchiveError, Result};
use crate::record::Version;

pub(in crate::archive) struct PackWriter {
    visit: Visit,
    pack: Pack,
    /// Its end, which is in no file yet.
    part: Vec<u8>,
    /// The block that is being filled, and that of buried tombstones.
    blocks: [BlockWriter; 2],
    index: Index,
}

impl PackWriter {
    pub fn new(visit: &Visit, generation: u64) -> Result<Self> {
        Ok(Self {
            visit: visit.clone(),
            pack: Pack { generation, id: Id::random()?, ..Pack::default() },
            part: Vec::new(),
            blocks: Default::default(),
            index: Index { oldest_live: Version::from_micros(u64::MAX), ..Index::default() },
        })
    }

    /// Items must not descend. A large value is copied from its pack.
    pub fn add(&mut self, item: &[u8], record: &Record) -> Result<()> {
        match &record.value {
            Some(Value::Large(extent)) => {
                let mut value = LargeValue::new(&self.visit, *extent);
                self.add_large(item, record.version, extent.bytes, |part| value.fill(part))
            }
            Some(Value::Bytes(value)) if value.len() > BLOCK_BYTES => {
                let mut rest = &value[..];
                self.add_large(item, record.version, value.len(), |part| {
                    part.copy_from_slice(rest.split_off(..part.len()).unwrap_or_default());
                    Ok(())
                })
            }
            _ => self.push(false, item, record),
        }
    }

    /// Adds a tombstone that is older than the archive's horizon.
    pub fn bury(&mut self, item: &[u8], version: Version) -> Result<()> {
        self.index.newest_buried = self.index.newest_buried.max(version);
        self.push(true, item, &Record { version, value: None })
    }

    /// Adds a record whose value has so many `bytes`, which `fill` gives in order.
    pub fn add_large(
        &mut self,
        item: &[u8],
        version: Version,
        bytes: usize,
        mut fill: impl FnMut(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let (offset, mut hasher, mut piece) = (self.pack.bytes, blake3::Hasher::new(), Vec::new());
        for start in (0..bytes).step_by(PIECE_BYTES) {
            piece.resize(PIECE_BYTES.min(bytes - start), 0);
            fill(&mut piece)?;
            hasher.update(&piece);
            let chunk = self.close(self.pack.bytes + 4, &piece)?;
            self.append(&(chunk.len() as u32).to_le_bytes())?;
            self.append(&chunk)?;
        }
        let (stored_bytes, hash) = (self.pack.bytes - offset, hasher.finalize().into());
        let extent = Extent { pack: self.pack, offset, stored_bytes, bytes, hash };
        self.push(false, item, &Record { version, value: Some(Value::Large(extent)) })
    }

    pub fn records(&self) -> u64 {
        self.pack.records
    }

    /// Nothing may be added after it. A merged pack has a `lineage`.
    pub fn finish(&mut self, lineage: Option<&Lineage>) -> Result<Pack> {
        self.end_block(false)?;
        self.end_block(true)?;
        if let Some(lineage) = lineage {
            (self.index.lineage, self.pack.is_merged) = (self.put(&lineage.encode())?, true);
        }
        let index = self.index.encode();
        if index.len() > Index::MAX_BYTES {
            let (name, source) = (self.pack.part_name(0), std::io::ErrorKind::FileTooLarge.into());
            return Err(ArchiveError::Io { action: "index", name, source }.into());
        }
        self.pack.index_bytes = self.put(&index).map(|place| place.end - place.start)?;
        self.end_part()?;
        Ok(self.pack)
    }

    fn push(&mut self, is_buried: bool, item: &[u8], record: &Record) -> Result<()> {
        if record.value.is_some() {
            self.index.oldest_live = self.index.oldest_live.min(record.version);
        }
        let block = &mut self.blocks[usize::from(is_buried)];
        block.push(item, record);
        self.pack.records += 1;
        if block.bytes() >= BLOCK_BYTES { self.end_block(is_buried) } else { Ok(()) }
    }

    fn end_block(&mut self, is_buried: bool) -> Result<()> {
        let block = std::mem::take(&mut self.blocks[usize::from(is_buried)]);
        if block.bytes() > 0 {
            let bytes = self.put(&block.encode())?;
            let places = if is_buried { &mut self.index.buried } else { &mut self.index.blocks };
            places.push(BlockPlace { first: block.first, last: block.last, bytes });
        }
        Ok(())
    }

    fn close(&self, offset: u64, content: &[u8]) -> Result<Vec<u8>> {
        self.visit.seal.close((&self.pack.id.to_string(), offset), content)
    }

    /// Appends a chunk, and gives its place.
    fn put(&mut self, content: &[u8]) -> Result<std::ops::Range<u64>> {
        let start = self.pack.bytes;
        self.append(&self.close(start, content)?)?;
        Ok(start..self.pack.bytes)
    }

    fn append(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (now, rest) =
                bytes.split_at(bytes.len().min(Pack::PART_BYTES as usize - self.part.len()));
            self.part.extend_from_slice(now);
            (self.pack.bytes, bytes) = (self.pack.bytes + now.len() as u64, rest);
            if self.part.len() as u64 == Pack::PART_BYTES {
                self.end_part()?;
            }
        }
        Ok(())
    }

    fn end_part(&mut self) -> Result<()> {
        if !self.part.is_empty() {
            self.visit.write(&self.pack.name_at(self.pack.bytes), &self.part)?;
            self.part.clear();
        }
        Ok(())
    }
}
