//! Reading several packs as one, in the order of their items. It only moves forward, and fetches a block
//! only when a record of it is wanted.

use super::reader::PackReader;
use crate::archive::files::Visit;
use crate::archive::format::{Block, BlockPlace, MAX_BLOCK_BYTES, Pack, Record, Value, changed};
use crate::error::{ArchiveError, Error, Result};

/// All runs together fetch about this much ahead.
const AHEAD_BYTES: u64 = 8 << 20;
/// The most records of one key in one pack, and the most bytes of their values. Only a tree whose merge
/// function was not at hand has more than two.
const MAX_SIBLINGS: usize = 1 << 12;
const MAX_SIBLING_BYTES: usize = 64 << 20;

/// One of a pack's two lists of blocks.
struct Run {
    reader: PackReader,
    places: Vec<BlockPlace>,
    /// The block that has the next record.
    at: usize,
    /// That block and that record, once they are fetched.
    open: Option<(Block, Record)>,
    /// How many blocks it has read one after another.
    streak: u32,
}

/// How far a run may fetch ahead: in bytes, and up to which item.
type Reach<'a> = (u64, Option<&'a [u8]>);

impl Run {
    fn item(&self) -> Option<&[u8]> {
        let first = || self.places.get(self.at).map(|place| &place.first[..]);
        self.open.as_ref().map(|(block, _)| &block.item[..]).or_else(first)
    }

    fn damage(&self) -> Error {
        changed(&self.reader.pack.name_at(self.places[self.at].bytes.start))(())
    }

    fn load(&mut self, (most_bytes, end): Reach<'_>) -> Result<(Block, Record)> {
        if let Some(open) = self.open.take() {
            return Ok(open);
        }
        let BlockPlace { first, bytes, .. } = &self.places[self.at];
        let mut ahead = bytes.end;
        for next in self.places[self.at + 1..].iter().take((1 << self.streak.min(8)) - 1) {
            let is_wanted = end.is_none_or(|end| *next.first < *end);
            if !is_wanted || next.bytes.start != ahead || next.bytes.end - bytes.start > most_bytes
            {
                break;
            }
            ahead = next.bytes.end;
        }
        self.streak = self.streak.saturating_add(1);
        let block = Block::new(self.reader.chunk(bytes.clone(), ahead, MAX_BLOCK_BYTES)?);
        let open = block
            .ok()
            .and_then(|mut it| it.next(self.reader.pack).ok()?.map(|record| (it, record)));
        open.filter(|(block, _)| block.item == *first).ok_or_else(|| self.damage())
    }

    fn pop(&mut self, reach: Reach<'_>) -> Result<Record> {
        let (mut block, record) = self.load(reach)?;
        let last = &self.places[self.at].last;
        match block.next(self.reader.pack) {
            Ok(Some(next)) if block.item <= *last => self.open = Some((block, next)),
            Ok(None) if block.item == *last => self.at += 1,
            _ => return Err(self.damage()),
        }
        Ok(record)
    }

    fn seek(&mut self, item: &[u8], reach: Reach<'_>) -> Result<()> {
        let skipped = self.places[self.at..].partition_point(|place| *place.last < *item);
        if skipped > 0 {
            (self.at, self.open, self.streak) = (self.at + skipped, None, 0);
        }
        while self.item().is_some_and(|next| next < item) {
            self.pop(reach)?;
        }
        Ok(())
    }
}

/// Which records are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::archive) enum Reading {
    All,
    /// For a reader with no records: not the buried tombstones that beat nothing in these packs.
    AsNewcomer,
    /// Those that are not damaged. One of them may have been beaten by one that is.
    Remains,
}

impl Reading {
    /// `None` for damage that it passes over.
    pub fn admit<T>(self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Archive(ArchiveError::Damaged { .. })) if self == Self::Remains => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

pub(in crate::archive) struct Merged {
    reading: Reading,
    runs: Vec<Run>,
    /// Those that have records left, the one with the lowest item last.
    order: Vec<usize>,
    ahead_bytes: u64,
}

impl Merged {
    pub fn open(visit: &Visit, packs: &[Pack], reading: Reading) -> Result<Self> {
        let mut opened = Vec::new();
        for pack in packs {
            let mut reader = PackReader::new(visit, *pack);
            opened.extend(reading.admit(reader.index())?.map(|index| (index, reader)));
        }
        let oldest = Vec::from_iter(opened.iter().map(|(index, _)| index.oldest_live));
        let mut runs = Vec::new();
        for (own, (index, reader)) in opened.into_iter().enumerate() {
            let beats = |(other, oldest): (_, &_)| other != own && *oldest <= index.newest_buried;
            let run = |reader, places| Run { reader, places, at: 0, open: None, streak: 0 };
            if !index.buried.is_empty()
                && (reading != Reading::AsNewcomer || oldest.iter().enumerate().any(beats))
            {
                runs.push(run(PackReader::new(visit, reader.pack), index.buried));
            }
            runs.push(run(reader, index.blocks));
        }
        let largest = runs.iter().filter(|run| run.places.len() > 1).count().max(1);
        let mut merged =
            Self { reading, runs, order: Vec::new(), ahead_bytes: AHEAD_BYTES / largest as u64 };
        (0..merged.runs.len()).for_each(|run| merged.enqueue(run));
        Ok(merged)
    }

    /// The lowest item that is left.
    pub fn item(&self) -> Option<&[u8]> {
        self.runs[*self.order.last()?].item()
    }

    /// Passes over the items below `item`. Nothing from `end` on is wanted soon.
    pub fn seek(&mut self, item: &[u8], end: Option<&[u8]>) -> Result<()> {
        while let Some(run) = self.order.pop_if(|run| self.runs[*run].item() < Some(item)) {
            if self.reading.admit(self.runs[run].seek(item, (self.ahead_bytes, end)))?.is_none() {
                self.runs[run].at += 1;
            }
            self.enqueue(run);
        }
        Ok(())
    }

    /// All records of `item`, which must be above those that were asked for before.
    pub fn take(&mut self, item: &[u8], end: Option<&[u8]>) -> Result<Vec<Record>> {
        self.seek(item, end)?;
        let mut records = Vec::new();
        while let Some(index) = self.order.pop_if(|run| self.runs[*run].item() == Some(item)) {
            let (run, earlier, mut bytes) = (&mut self.runs[index], records.len(), 0);
            while run.item() == Some(item) {
                if records.len() - earlier == MAX_SIBLINGS || bytes > MAX_SIBLING_BYTES {
                    return Err(run.damage());
                }
                let Some(record) = self.reading.admit(run.pop((self.ahead_bytes, end)))? else {
                    run.at += 1;
                    continue;
                };
                bytes +=
                    if let Some(Value::Bytes(value)) = &record.value { value.len() } else { 0 };
                records.push(record);
            }
            self.enqueue(index);
        }
        Ok(records)
    }

    fn enqueue(&mut self, run: usize) {
        if let item @ Some(_) = self.runs[run].item() {
            let at = self.order.partition_point(|other| self.runs[*other].item() > item);
            self.order.insert(at, run);
        }
    }
}
