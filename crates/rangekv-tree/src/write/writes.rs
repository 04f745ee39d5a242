//! Reading spilled runs and the buffer back as one sorted stream. A run's pages are freed as they
//! are read, so that what is being built takes their place.

use super::Output;
use super::buffer::Buffer;
use super::item::Item;
use super::run::Run;
use crate::Result;
use crate::page::Kind;

/// So that the pages that come free are enough for a long write.
const BLOCKS_AT_ONCE: usize = 8;

struct RunReader {
    run: Run,
    block: Vec<u8>,
    at: usize,
}

impl RunReader {
    fn refill(&mut self, output: &mut Output) -> Result<()> {
        if self.at == self.block.len() {
            self.block.clear();
            self.at = 0;
            for (_, blob) in self.run.blocks.drain(..self.run.blocks.len().min(BLOCKS_AT_ONCE)) {
                self.block.extend_from_slice(&output.pager().blob(blob)?);
                output.free_blob(blob)?;
            }
        }
        Ok(())
    }
}

/// The last write to each key, in ascending order. Sources are numbered by age: the runs, and then
/// the sorted buffer.
pub(super) struct Writes<'a> {
    runs: Vec<RunReader>,
    buffer: &'a Buffer,
    buffer_index: usize,
    /// The sources that have writes left, by their next key, and newest first for equal keys.
    order: Vec<usize>,
    width: usize,
    /// The writes passed over for a later one.
    pub replaced: u64,
}

impl<'a> Writes<'a> {
    pub fn new(runs: Vec<Run>, buffer: &'a Buffer, output: &mut Output) -> Result<Self> {
        let mut runs: Vec<_> =
            runs.into_iter().map(|run| RunReader { run, block: Vec::new(), at: 0 }).collect();
        runs.iter_mut().try_for_each(|reader| reader.refill(output))?;
        let width = output.pager().width;
        let mut writes =
            Self { runs, buffer, buffer_index: 0, order: Vec::new(), width, replaced: 0 };
        for source in 0..=writes.runs.len() {
            writes.order.insert(0, source);
            writes.reorder(0);
        }
        Ok(writes)
    }

    #[inline]
    fn bytes_of(&self, source: usize) -> Option<&[u8]> {
        match self.runs.get(source) {
            Some(reader) => Some(&reader.block[reader.at..]).filter(|rest| !rest.is_empty()),
            None => self.buffer.bytes_at(self.buffer_index),
        }
    }

    #[inline]
    fn item_at(&self, place: usize) -> Option<Item<'_>> {
        Some(Item::decode(self.bytes_of(*self.order.get(place)?)?, self.width))
    }

    #[inline]
    pub fn peek(&self) -> Option<Item<'_>> {
        self.item_at(0)
    }

    /// Goes on to the next write that changes anything.
    #[inline]
    pub fn advance(&mut self, output: &mut Output) -> Result<()> {
        self.next_key(output)?;
        self.skip_cancelled(output)
    }

    #[inline]
    pub fn skip_cancelled(&mut self, output: &mut Output) -> Result<()> {
        while self.peek().is_some_and(|item| item.body.kind == Kind::Keep) {
            self.next_key(output)?;
        }
        Ok(())
    }

    /// Drops the write that [`peek`](Self::peek) showed, and older ones to its key.
    #[inline]
    pub fn next_key(&mut self, output: &mut Output) -> Result<()> {
        while let Some(older) =
            self.item_at(1).filter(|older| self.peek().is_some_and(|item| item.key == older.key))
        {
            output.free_value(older.body)?;
            self.replaced += 1;
            self.step(1, output)?;
        }
        self.step(0, output)
    }

    #[inline]
    fn step(&mut self, place: usize, output: &mut Output) -> Result<()> {
        match self.runs.get_mut(self.order[place]) {
            Some(reader) => {
                reader.at += Item::decode(&reader.block[reader.at..], self.width).encoded_bytes();
                reader.refill(output)?;
            }
            None => {
                self.buffer_index += 1;
                self.buffer.prefetch_after(self.buffer_index);
            }
        }
        self.reorder(place);
        Ok(())
    }

    /// Moves the source at `place` back to where its next key belongs, or out if it has none.
    #[inline]
    fn reorder(&mut self, place: usize) {
        let rank = |source: usize| {
            Some((Item::decode_key(self.bytes_of(source)?), std::cmp::Reverse(source)))
        };
        match rank(self.order[place]) {
            None => drop(self.order.remove(place)),
            moved => {
                let passed = self.order[place + 1..].partition_point(|&other| rank(other) < moved);
                self.order[place..=place + passed].rotate_left(1);
            }
        }
    }
}
