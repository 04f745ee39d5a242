//! Reading spilled runs and the buffer back as one sorted stream. A run's pages are freed as they
//! are read, so that what is being built takes their place.

use std::cmp::Reverse;

use prefetch_index::prefetch_index;

use super::run::Run;
use crate::Result;
use crate::page::{Kind, long_head};
use crate::write::Output;
use crate::write::buffer::Buffer;
use crate::write::item::Item;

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

/// A source, with the start of its next key, which settles most comparisons.
#[derive(Clone, Copy)]
struct Next {
    head: u128,
    source: usize,
}

/// The last write to each key, in ascending order. Sources are numbered by age: the runs, and then
/// the sorted buffer.
pub(crate) struct Writes<'a> {
    runs: Vec<RunReader>,
    buffer: &'a Buffer,
    buffer_index: usize,
    /// The sources that have writes left, by their next key, and newest first for equal keys.
    order: Vec<Next>,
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
            writes.order.insert(0, Next { head: 0, source });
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
        Some(Item::decode(self.bytes_of(self.order.get(place)?.source)?, self.width))
    }

    #[inline]
    pub fn peek(&self) -> Option<Item<'_>> {
        self.item_at(0)
    }

    /// Where the next write is in the buffer, if there are no runs.
    pub fn index(&self) -> usize {
        self.buffer_index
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
        while let [first, second, ..] = self.order[..]
            && first.head == second.head
            && let (Some(item), Some(older)) = (self.peek(), self.item_at(1))
            && item.key == older.key
        {
            output.free_value(older.body)?;
            self.replaced += 1;
            self.step(1, output)?;
        }
        self.step(0, output)
    }

    #[inline]
    fn step(&mut self, place: usize, output: &mut Output) -> Result<()> {
        match self.runs.get_mut(self.order[place].source) {
            Some(reader) => {
                reader.at += Item::decode(&reader.block[reader.at..], self.width).encoded_bytes();
                reader.refill(output)?;
                // The processor does not follow so many runs by itself.
                (1..5).for_each(|line| prefetch_index(&reader.block, reader.at + 64 * line));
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
        let key_of = |source| self.bytes_of(source).map(Item::decode_key);
        let source = self.order[place].source;
        let Some(key) = key_of(source) else {
            self.order.remove(place);
            return;
        };
        let head = long_head(key);
        let passed = self.order[place + 1..].partition_point(|other| {
            if other.head != head {
                return other.head < head;
            }
            (key_of(other.source), Reverse(other.source)) < (Some(key), Reverse(source))
        });
        if passed > 0 {
            self.order.copy_within(place + 1..=place + passed, place);
        }
        self.order[place + passed] = Next { head, source };
    }
}
