//! A value that is put together from parts of others.
//!
//! The parts are not trusted: they were found by short names, read without a checksum, or left by
//! another sync. Only the hash of the whole record lets the value into the store.

use std::cmp::Ordering;
use std::collections::VecDeque;

use rangekv_tree::{Result, Tree, ValueReader, ValueSource};

use super::PART_BYTES;
use crate::record::Labelling;

/// Bytes that can be read at any offset. Those that are not there read as zeros.
pub(crate) struct Source(Kind);

enum Kind {
    Value(Option<ValueReader>),
    /// A leftover's tree, and the piece that was last read, with its offset.
    Pieces(Tree, Option<(usize, ValueReader)>),
    Memory(Vec<u8>),
    /// It gives the next bytes, and so can be read only once and in order.
    Stream(Fill),
}

type Fill = Box<dyn FnMut(&mut [u8]) + Send + Sync>;

impl Source {
    pub(in crate::store::replica) fn of_value(reader: Option<ValueReader>) -> Self {
        Self(Kind::Value(reader))
    }

    pub(super) fn of_pieces(tree: Tree) -> Self {
        Self(Kind::Pieces(tree, None))
    }

    pub fn of_bytes(bytes: Vec<u8>) -> Self {
        Self(Kind::Memory(bytes))
    }

    pub fn of_stream(fill: impl FnMut(&mut [u8]) + Send + Sync + 'static) -> Self {
        Self(Kind::Stream(Box::new(fill)))
    }

    /// Damage to a value fails a pass over all of it, in order, at the latest.
    pub fn read(&mut self, mut offset: usize, mut part: &mut [u8]) -> Result<()> {
        let end = offset + part.len();
        match &mut self.0 {
            Kind::Value(Some(reader)) if end <= reader.bytes() => reader.read(offset, part)?,
            Kind::Memory(bytes) if end <= bytes.len() => part.copy_from_slice(&bytes[offset..end]),
            Kind::Stream(fill) => fill(part),
            Kind::Pieces(tree, piece) => {
                while !part.is_empty() {
                    let has =
                        |(at, it): &(usize, ValueReader)| (*at..at + it.bytes()).contains(&offset);
                    if !piece.as_ref().is_some_and(has) {
                        *piece = piece_at(tree, offset)?.filter(has);
                    }
                    let Some((at, reader)) = piece else { break };
                    let (now, rest) =
                        part.split_at_mut(part.len().min(*at + reader.bytes() - offset));
                    reader.read(offset - *at, now)?;
                    (offset, part) = (offset + now.len(), rest);
                }
                part.fill(0);
            }
            _ => part.fill(0),
        }
        Ok(())
    }
}

pub(super) fn piece_key(offset: usize) -> [u8; 8] {
    (offset as u64).to_be_bytes()
}

/// The last piece that starts at or before `offset`.
fn piece_at(tree: &Tree, offset: usize) -> Result<Option<(usize, ValueReader)>> {
    let mut cursor = tree.cursor();
    cursor.seek(&piece_key(offset + 1))?;
    let Some(key) = cursor.prev()?.map(|piece| piece.key()) else { return Ok(None) };
    let start = key.first_chunk().map(|key| u64::from_be_bytes(*key) as usize);
    Ok(start.zip(tree.open_value(&key)?))
}

/// A stretch of one of the sources.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub source: usize,
    pub at: usize,
    pub bytes: usize,
}

/// Whether a label is that of the record that is awaited.
type Check = Box<dyn Fn(&[u8]) -> bool + Send>;

pub(crate) struct Gathered {
    sources: Vec<Source>,
    parts: VecDeque<Part>,
    bytes: usize,
    labelling: Labelling,
    check: Check,
}

impl Gathered {
    pub fn new(sources: Vec<Source>, parts: Vec<Part>, labelling: Labelling, check: Check) -> Self {
        let bytes = parts.iter().map(|part| part.bytes).sum();
        Self { sources, parts: parts.into(), bytes, labelling, check }
    }

    pub fn has_label(&self, label: &[u8]) -> bool {
        (self.check)(label)
    }

    /// How it sorts against `other`, unless it is not the one that is awaited. It can be read again.
    pub fn compare(&mut self, mut other: ValueReader) -> Result<Option<Ordering>> {
        let (start, mut order) = ((self.parts.clone(), self.labelling.clone()), Ordering::Equal);
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        // Both are read to their ends, as only that checks them.
        for offset in (0..self.bytes.max(other.bytes())).step_by(PART_BYTES) {
            ours.resize(PART_BYTES.min(self.bytes.saturating_sub(offset)), 0);
            theirs.resize(PART_BYTES.min(other.bytes().saturating_sub(offset)), 0);
            self.fill(&mut ours)?;
            if !theirs.is_empty() {
                other.read(offset, &mut theirs)?;
            }
            order = order.then_with(|| ours.cmp(&theirs));
        }
        let order = self.label().map(|_| order);
        (self.parts, self.labelling) = start;
        Ok(order)
    }

    /// The whole value, unless it is not the one that is awaited.
    pub fn into_bytes(mut self) -> Result<Option<Vec<u8>>> {
        let mut value = vec![0; self.bytes];
        self.fill(&mut value)?;
        Ok(self.label().map(|_| value))
    }
}

impl ValueSource for Gathered {
    fn bytes(&self) -> usize {
        self.bytes
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        let mut rest = &mut *buffer;
        while let Some(part) = self.parts.front_mut().filter(|_| !rest.is_empty()) {
            let (now, later) = rest.split_at_mut(rest.len().min(part.bytes));
            match self.sources[part.source].read(part.at, now) {
                // The value then fails its check, and is fetched whole.
                Err(rangekv_tree::Error::Corrupt { .. }) => now.fill(0),
                read => read?,
            }
            (part.at, part.bytes, rest) = (part.at + now.len(), part.bytes - now.len(), later);
            self.parts.pop_front_if(|part| part.bytes == 0);
        }
        self.labelling.update(buffer);
        Ok(())
    }

    fn label(&mut self) -> Option<Vec<u8>> {
        Some(self.labelling.finish()).filter(|label| self.has_label(label))
    }
}
