//! What tells of a pack: its entry in a manifest, the index of its blocks, and the packs that it was
//! merged from.

use std::collections::HashSet;
use std::ops::Range;

use rangekv_reconcile::codec::{Input, put_bound, put_string, put_varint};
use rangekv_reconcile::{MAX_ITEM_BYTES, Violation};

use super::{Id, PACKS, put_list, take_list};
use crate::record::Version;
use crate::store::replica::split_item;

/// A lineage forgets its oldest entries beyond so many.
const MAX_ANCESTORS: usize = 1 << 14;
/// And those that were merged so many times over.
const MAX_DEPTH: usize = 1 << 12;

/// A string of chunks that ends with its [`Index`]. It is cut into files of [`PART_BYTES`](Self::PART_BYTES).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::archive) struct Pack {
    /// That of the manifest which added it. It is above those of all that it was merged from.
    pub generation: u64,
    pub id: Id,
    pub bytes: u64,
    pub index_bytes: u64,
    /// Those of its buried tombstones and its lineage, which a newcomer does not read.
    pub skipped_bytes: u64,
    pub records: u64,
    pub is_merged: bool,
}

impl Pack {
    pub const PART_BYTES: u64 = 4 << 20;
    /// Four tebibytes.
    const MAX_BYTES: u64 = Self::PART_BYTES << 20;

    pub fn part_name(&self, part: u64) -> String {
        format!("{PACKS}/{}-{part}", self.id)
    }

    /// That of the file which has the byte at `offset`.
    pub fn name_at(&self, offset: u64) -> String {
        self.part_name(offset.min(self.bytes.saturating_sub(1)) / Self::PART_BYTES)
    }

    /// The pack and the number of a file in the folder of packs, unless it is a strange one.
    pub fn parse_name(name: &str) -> Option<(Id, u64)> {
        let (id, part) = name.split_once('-')?;
        Some((Id::parse(id)?, part.parse().ok().filter(|it: &u64| it.to_string() == part)?))
    }

    /// The number and the size of each of its files.
    pub fn parts(self) -> impl Iterator<Item = (u64, u64)> {
        let size = move |part| (part, Self::PART_BYTES.min(self.bytes - part * Self::PART_BYTES));
        (0..self.bytes.div_ceil(Self::PART_BYTES)).map(size)
    }

    pub fn put(out: &mut Vec<u8>, pack: &Self) {
        out.extend_from_slice(&pack.id.0);
        let records = pack.records << 1 | u64::from(pack.is_merged);
        [pack.generation, pack.bytes, pack.index_bytes, pack.skipped_bytes, records]
            .into_iter()
            .for_each(|it| put_varint(out, it));
    }

    pub fn take(input: &mut Input<'_>) -> Result<Self, Violation> {
        let (id, mut number) = (Id::take(input)?, || input.varint("pack"));
        let (generation, bytes, index_bytes) = (number()?, number()?, number()?);
        let (skipped_bytes, records) = (number()?, number()?);
        let (records, is_merged) = (records >> 1, records & 1 == 1);
        (bytes <= Self::MAX_BYTES
            && index_bytes.max(skipped_bytes) <= bytes
            && records <= Self::MAX_BYTES)
            .then_some(Self {
                generation,
                id,
                bytes,
                index_bytes,
                skipped_bytes,
                records,
                is_merged,
            })
            .ok_or(Violation::Oversized("pack"))
    }
}

#[derive(Clone)]
pub(in crate::archive) struct BlockPlace {
    pub first: Vec<u8>,
    pub last: Vec<u8>,
    pub bytes: Range<u64>,
}

#[derive(Default)]
pub(in crate::archive) struct Index {
    pub blocks: Vec<BlockPlace>,
    /// Those of the tombstones that are older than the archive's horizon. A newcomer may not need them.
    pub buried: Vec<BlockPlace>,
    pub newest_buried: Version,
    /// No live record has a lower version.
    pub oldest_live: Version,
    /// Empty unless the pack is a merged one.
    pub lineage: Range<u64>,
}

impl Index {
    /// For its content. It holds some hundred gigabytes of records with keys of a usual length.
    pub const MAX_BYTES: usize = 64 << 20;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_range(&mut out, &self.lineage);
        put_varint(&mut out, self.oldest_live.as_micros());
        put_varint(&mut out, self.newest_buried.as_micros());
        for blocks in [&self.blocks, &self.buried] {
            put_list(&mut out, blocks, |out, block| {
                // Only the last is coded against the first, so that a short index cannot fill memory.
                put_string(out, &block.first);
                put_bound(out, &mut block.first.clone(), &block.last);
                put_range(out, &block.bytes);
            });
        }
        out
    }

    /// That of a pack of so many `pack_bytes`. Its blocks cannot be more than its checks have room for.
    pub fn decode(bytes: &[u8], pack_bytes: u64) -> Result<Self, Violation> {
        let input = &mut Input(bytes);
        let lineage = take_range(input)?;
        let oldest_live = Version::from_micros(input.varint("index")?);
        let newest_buried = Version::from_micros(input.varint("index")?);
        let mut take_blocks = || {
            let blocks = take_list(input, (pack_bytes / 16).min(1 << 21) as usize, |input| {
                let first = input.string(MAX_ITEM_BYTES, "index")?.to_vec();
                let mut last = first.clone();
                input.bound(&mut last)?;
                split_item(&first)?;
                Ok(BlockPlace { first, last, bytes: take_range(input)? })
            })?;
            let is_sorted = blocks.iter().flat_map(|it| [&it.first, &it.last]).is_sorted();
            let is_apart = blocks.iter().flat_map(|it| [it.bytes.start, it.bytes.end]).is_sorted();
            (is_sorted && is_apart).then_some(blocks).ok_or(Violation::OutOfOrder)
        };
        Ok(Self {
            blocks: take_blocks()?,
            buried: take_blocks()?,
            newest_buried,
            oldest_live,
            lineage,
        })
    }
}

fn put_range(out: &mut Vec<u8>, range: &Range<u64>) {
    put_varint(out, range.start);
    put_varint(out, range.end - range.start);
}

fn take_range(input: &mut Input<'_>) -> Result<Range<u64>, Violation> {
    let start = input.varint("index")?;
    Ok(start..start.checked_add(input.varint("index")?).ok_or(Violation::Oversized("index"))?)
}

/// The packs whose records a merged pack *covers*: it has each of them, or one that beats it.
///
/// It is a tree, written in preorder with each entry's depth. Below a merged pack are those that it
/// was merged from, where it comes for the first time.
#[derive(Clone, Default)]
pub(in crate::archive) struct Lineage {
    entries: Vec<(usize, Pack)>,
    /// Packs of a lower generation may have been forgotten.
    pub whole_from: u64,
}

impl Lineage {
    pub const MAX_BYTES: usize = 1 << 20;

    /// That of a merge of `inputs`, each with its own.
    pub fn of(inputs: Vec<(Pack, Self)>) -> Self {
        let mut new = Self::default();
        for (pack, own) in inputs {
            new.entries.push((0, pack));
            new.entries.extend(own.entries.into_iter().map(|(depth, it)| (depth + 1, it)));
            new.whole_from = new.whole_from.max(own.whole_from);
        }
        let mut met = HashSet::new();
        new.entries = Vec::from_iter(new.walk(|pack| met.insert(pack.id)).map(|it| it.0));
        // A pack keeps all of its inputs or none, so that one with some below it is just their merge.
        while new.entries.len() > MAX_ANCESTORS || new.entries.iter().any(|it| it.0 > MAX_DEPTH) {
            let parents = new.entries.windows(2).filter(|pair| pair[1].0 > pair[0].0);
            let mut generations = Vec::from_iter(parents.map(|pair| pair[0].1.generation));
            generations.sort_unstable();
            let Some(&cut) = generations.get(generations.len() / 4) else { break };
            new.entries = Vec::from_iter(new.walk(|pack| pack.generation > cut).map(|it| it.0));
            new.whole_from = new.whole_from.max(cut);
        }
        new
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.packs().map(|pack| pack.id)
    }

    pub fn packs(&self) -> impl Iterator<Item = Pack> {
        self.entries.iter().map(|(_, pack)| *pack)
    }

    /// The packs that hold what it has beyond the `known` ones.
    pub fn beyond(&self, known: &HashSet<Id>) -> Vec<Pack> {
        // Whatever lies below a known pack is known too, wherever else it comes.
        let (mut known, mut below) = (known.clone(), usize::MAX);
        for (depth, pack) in &self.entries {
            if *depth > below {
                known.insert(pack.id);
            } else {
                below = if known.contains(&pack.id) { *depth } else { usize::MAX };
            }
        }
        let mut met = HashSet::new();
        let unknown = self
            .walk(|pack| !known.contains(&pack.id))
            .filter(|((_, pack), _)| !known.contains(&pack.id));
        unknown
            .filter(|((_, pack), has_inputs)| met.insert(pack.id) && !has_inputs)
            .map(|it| it.0.1)
            .collect()
    }

    /// The entries, each with whether it has inputs. It goes only below those that `enters` allows.
    fn walk(
        &self,
        mut enters: impl FnMut(&Pack) -> bool,
    ) -> impl Iterator<Item = ((usize, Pack), bool)> {
        let mut deepest = usize::MAX;
        self.entries.iter().enumerate().filter_map(move |(at, &(depth, pack))| {
            if depth > deepest {
                return None;
            }
            deepest = if enters(&pack) { usize::MAX } else { depth };
            Some(((depth, pack), self.entries.get(at + 1).is_some_and(|next| next.0 > depth)))
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_varint(&mut out, self.whole_from);
        put_list(&mut out, &self.entries, |out, (depth, pack)| {
            put_varint(out, *depth as u64);
            Pack::put(out, pack);
        });
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Violation> {
        let input = &mut Input(bytes);
        let whole_from = input.varint("lineage")?;
        let entry =
            |input: &mut Input<'_>| Ok((input.count(MAX_DEPTH, "lineage")?, Pack::take(input)?));
        let entries = take_list(input, MAX_ANCESTORS, entry)?;
        (!entries.is_empty())
            .then_some(Self { entries, whole_from })
            .ok_or(Violation::Malformed("lineage"))
    }
}
