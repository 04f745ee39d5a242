//! Sorted runs of writes that were spilled to the file, and finding a key in them.
//!
//! Without them, a load in random order would rewrite most leaves each time the buffer filled.

mod run;
mod sketch;
mod writes;

pub(super) use self::run::items;
use self::run::{Run, RunWriter, hash_of};
use self::sketch::NetBytes;
pub(super) use self::writes::Writes;
use super::Output;
use super::buffer::Buffer;
use super::item::Item;
use crate::Result;
use crate::file::Pager;

/// This many runs of a tier are merged into one of the next.
const TIER_RUNS: usize = 128;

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
        for (index, bytes) in (0..).map_while(|index| buffer.bytes_at(index)).enumerate() {
            buffer.prefetch_after(index);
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
