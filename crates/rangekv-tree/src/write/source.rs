//! What a scan inside a transaction merges: the tree, each run and the buffer, read one way.

use super::item::Item;
use super::pending::Pending;
use super::run::items;
use crate::file::{Pager, Purpose};
use crate::page::{Blob, Kind};
use crate::{Bytes, Cursor, Result, Tree};

/// One source's entry or write.
pub(super) struct Found {
    pub key: Bytes,
    pub kind: Kind,
    /// What follows the stamp.
    payload: Bytes,
}

impl Found {
    fn of(item: Item<'_>) -> Self {
        Self { key: item.key.into(), kind: item.body.kind, payload: item.body.payload().into() }
    }

    pub fn value(&self, pager: &Pager) -> Result<Bytes> {
        match self.kind {
            Kind::Outside => pager.large_value(Blob::decode(&self.payload), Purpose::Scan),
            _ => Ok(self.payload.clone()),
        }
    }
}

pub(super) enum Source {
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
    pub fn all(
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

    pub fn step(
        &mut self,
        pending: &Pending,
        pager: &Pager,
        forward: bool,
    ) -> Result<Option<Found>> {
        match self {
            Self::Tree(cursor) => next_live(cursor, forward),
            Self::Buffer(edge) => {
                let found =
                    pending.buffer.beside(edge.as_deref(), forward, pager.width).map(Found::of);
                if let Some(Found { key, .. }) = &found {
                    *edge = Some(if forward { super::gaps::just_above(key) } else { key.clone() });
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
