//! Scans inside a transaction. They merge the tree with the pending writes as they go, so a scan
//! writes nothing, and the writes around it cost no more for it.

use std::collections::BinaryHeap;
use std::fmt;

use super::gaps::just_above;
use super::item::Item;
use super::pending::Pending;
use super::spill::items;
use crate::file::{Pager, Purpose};
use crate::page::{Blob, Kind};
use crate::{Bytes, Cursor, Result, Tree};

/// Stepping over this many entries that are not live makes their range worth remembering.
const GAP_ENTRIES: usize = 4;

/// The live entries of a range, with a transaction's writes, from either end.
/// Made by [`Transaction::scan`](crate::Transaction::scan).
pub struct Scan<'a> {
    pending: &'a mut Pending,
    tree: Tree,
    /// What neither end has passed.
    from: Bytes,
    to: Option<Bytes>,
    /// For going back and forward. Each is set up when it is first used.
    ends: [Option<End>; 2],
}

struct End {
    /// Oldest first.
    sources: Vec<Source>,
    next: BinaryHeap<Next>,
}

/// A source's next entry. The greatest is the one that the scan meets first, from the latest source.
struct Next {
    found: Found,
    source: usize,
    forward: bool,
}

impl Ord for Next {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let order = self.found.key.cmp(&other.found.key);
        (if self.forward { order.reverse() } else { order }).then(self.source.cmp(&other.source))
    }
}

impl PartialOrd for Next {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Next {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Next {}

impl<'a> Scan<'a> {
    pub(crate) fn new(
        pending: &'a mut Pending,
        tree: Tree,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> Self {
        Self { pending, tree, from: from.into(), to: to.map(Bytes::from), ends: [None, None] }
    }

    /// The next live key at the low end if `forward`, or else at the high end. With `read_value`
    /// it comes with its value, or else with no bytes.
    pub fn step(&mut self, forward: bool, read_value: bool) -> Result<Option<(Bytes, Bytes)>> {
        self.tree.pager().file.check_process()?;
        let mut start = if forward { Some(self.from.clone()) } else { self.to.clone() };
        let mut passed = 0;
        let found = loop {
            let Some(found) = self.take(forward)? else { break None };
            if found.kind.is_live() {
                break Some(found);
            }
            // A scan from the very end has no other key to start a gap at.
            start.get_or_insert_with(|| just_above(&found.key));
            passed += 1;
            let gap = self.pending.gaps.around(&found.key);
            self.pass(forward, &found.key);
            if let Some((from, to)) = gap {
                if forward {
                    self.from = to
                } else {
                    self.to = Some(from)
                }
                self.ends[usize::from(forward)] = None;
            }
        };
        if passed >= GAP_ENTRIES
            && let Some(start) = start
        {
            match (forward, self.to.clone()) {
                (true, _) => self.pending.gaps.add(start, self.from.clone()),
                (false, Some(reached)) => self.pending.gaps.add(reached, start),
                (false, None) => {}
            }
        }
        let Some(found) = found else { return Ok(None) };
        self.pass(forward, &found.key);
        let value = if read_value { found.value(self.tree.pager())? } else { Bytes::default() };
        Ok(Some((found.key, value)))
    }

    fn pass(&mut self, forward: bool, key: &Bytes) {
        if forward { self.from = just_above(key) } else { self.to = Some(key.clone()) }
    }

    /// What stands for the next key of the range, live or not.
    fn take(&mut self, forward: bool) -> Result<Option<Found>> {
        let (pending, pager) = (&*self.pending, self.tree.pager());
        let end = match &mut self.ends[usize::from(forward)] {
            Some(end) => end,
            unused => {
                let start = if forward { Some(&self.from) } else { self.to.as_ref() };
                let mut sources = Source::all(pending, &self.tree, start, forward)?;
                let mut next = BinaryHeap::with_capacity(sources.len());
                for (source, entries) in sources.iter_mut().enumerate() {
                    let found = entries.step(pending, pager, forward)?;
                    next.extend(found.map(|found| Next { found, source, forward }));
                }
                unused.insert(End { sources, next })
            }
        };
        let in_range =
            |key: &Bytes| *key >= self.from && self.to.as_ref().is_none_or(|to| key < to);
        let mut standing: Option<Found> = None;
        while let Some(top) = end.next.peek()
            && standing.as_ref().map_or(in_range(&top.found.key), |it| it.key == top.found.key)
            && let Some(Next { found, source, .. }) = end.next.pop()
        {
            let after = end.sources[source].step(pending, pager, forward)?;
            end.next.extend(after.map(|found| Next { found, source, forward }));
            // A write that only cancels earlier ones leaves the word to the tree.
            if standing.as_ref().is_none_or(|latest| latest.kind == Kind::Keep && source == 0) {
                standing = Some(found);
            }
        }
        Ok(standing)
    }
}

impl fmt::Debug for Scan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").field("from", &self.from).field("to", &self.to).finish()
    }
}

/// One source's entry or write.
struct Found {
    key: Bytes,
    kind: Kind,
    /// What follows the stamp.
    payload: Bytes,
}

impl Found {
    fn of(item: Item<'_>) -> Self {
        Self { key: item.key.into(), kind: item.body.kind, payload: item.body.payload().into() }
    }

    fn value(&self, pager: &Pager) -> Result<Bytes> {
        match self.kind {
            Kind::Outside => pager.large_value(Blob::decode(&self.payload), Purpose::Scan),
            _ => Ok(self.payload.clone()),
        }
    }
}

/// What a scan merges: the tree, a run or the buffer, read one way.
enum Source {
    Tree(Box<Cursor>),
    Run {
        run: usize,
        /// The blocks that are still to be read.
        blocks: std::ops::Range<usize>,
        block: Vec<u8>,
        /// Where the block's remaining writes start, the next one last.
        starts: Vec<usize>,
        /// The gap between keys that the scan starts at.
        edge: Option<Bytes>,
    },
    /// The gap just below this key, or after all keys.
    Buffer(Option<Bytes>),
}

impl Source {
    /// Oldest first, each at the gap just below `start`, or after all keys.
    fn all(
        pending: &Pending,
        tree: &Tree,
        start: Option<&Bytes>,
        forward: bool,
    ) -> Result<Vec<Self>> {
        let mut cursor = Box::new(tree.cursor());
        match start {
            Some(key) => cursor.seek(key)?,
            None => cursor.seek_end(),
        }
        let runs = pending.runs.list.iter().enumerate().map(|(index, run)| {
            let below =
                run.blocks.partition_point(|(first, _)| start.is_none_or(|key| **first < **key));
            let blocks = if forward { below.saturating_sub(1)..run.blocks.len() } else { 0..below };
            let (block, starts) = Default::default();
            Self::Run { run: index, blocks, block, starts, edge: start.cloned() }
        });
        Ok([Self::Tree(cursor)]
            .into_iter()
            .chain(runs)
            .chain([Self::Buffer(start.cloned())])
            .collect())
    }

    fn step(&mut self, pending: &Pending, pager: &Pager, forward: bool) -> Result<Option<Found>> {
        match self {
            Self::Tree(cursor) => next_live(cursor, forward),
            Self::Buffer(edge) => {
                let found =
                    pending.buffer.beside(edge.as_deref(), forward, pager.width).map(Found::of);
                if let Some(Found { key, .. }) = &found {
                    *edge = Some(if forward { just_above(key) } else { key.clone() });
                }
                Ok(found)
            }
            Self::Run { run, blocks, block, starts, edge } => loop {
                if let Some(at) = starts.pop() {
                    return Ok(Some(Found::of(Item::decode(&block[at..], pager.width))));
                }
                let next = if forward { blocks.next() } else { blocks.next_back() };
                let Some(index) = next else { return Ok(None) };
                *block = pager.blob(pending.runs.list[*run].blocks[index].1)?;
                let is_below = |key: &[u8]| edge.as_ref().is_none_or(|edge| *key < **edge);
                let ahead =
                    items(block, pager.width).filter(|(_, item)| is_below(item.key) != forward);
                starts.extend(ahead.map(|(at, _)| at));
                if forward {
                    starts.reverse();
                }
            },
        }
    }
}

/// The tree is the oldest source, so its entries without a value hide nothing and can be skipped.
fn next_live(cursor: &mut Cursor, forward: bool) -> Result<Option<Found>> {
    loop {
        let Some(entry) = (if forward { cursor.next()? } else { cursor.prev()? }) else {
            return Ok(None);
        };
        let body = entry.cell.body;
        let payload = match body.kind {
            Kind::Inline => entry.value()?,
            Kind::Outside => Some(body.payload().into()),
            _ => None,
        };
        if let Some(payload) = payload {
            return Ok(Some(Found { key: entry.key(), kind: body.kind, payload }));
        }
        match (forward, cursor.live_rank()) {
            (true, rank) => cursor.seek_live_rank(rank)?,
            (false, 0) => return Ok(None),
            (false, rank) => {
                cursor.seek_live_rank(rank - 1)?;
                cursor.next()?;
            }
        }
    }
}
