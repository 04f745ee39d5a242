//! The names of the trees that were dropped with records in them.
//!
//! A tree that is made again under such a name has forgotten those records, like one that evicted
//! them. The names go into a Bloom filter, which stops growing at 64 KiB however many there are.
//! When it takes another name for one of them, that tree only does without a horizon until it has
//! been pulled whole.
//!
//! The filter lies in the notes of internal trees, which can be written even on a full disk.

use rangekv_tree::{Catalog, Result, Snapshot, Transaction};

use crate::record::EvictionMark;

/// The tree of this name has the mark of the latest drop, and then one more byte if every name
/// counts as dropped. Those whose names go on with one byte each have a block of the filter.
pub(in crate::store::coverage) const TREES: &[u8] = b"dropped";

const BLOCK_BYTES: usize = 256;
const BITS_PER_NAME: usize = 6;

/// Where a name lies in the filter.
struct FilterPlace {
    block: Vec<u8>,
    /// Each bit's byte and mask.
    bits: [(usize, u8); BITS_PER_NAME],
}

impl FilterPlace {
    fn of(name: &[u8]) -> Self {
        let hash = *blake3::hash(name).as_bytes();
        let bit = |index| (usize::from(hash[1 + 2 * index]), 1u8 << (hash[2 + 2 * index] % 8));
        Self { block: [TREES, &hash[..1]].concat(), bits: std::array::from_fn(bit) }
    }
}

/// The filter's latest mark, and whether it holds every name.
fn decode(note: &[u8]) -> (Option<EvictionMark>, bool) {
    let mark = note.get(..EvictionMark::BYTES).and_then(EvictionMark::decode);
    (mark, note.len() > EvictionMark::BYTES)
}

/// The mark of the latest drop, if a tree called `name` may have been dropped.
pub(super) fn mark(snapshot: &Snapshot, name: &[u8]) -> Result<Option<EvictionMark>> {
    let (mark, all) = decode(snapshot.tree_in(Catalog::Internal, TREES)?.note());
    if mark.is_none() || all {
        return Ok(mark);
    }
    let place = FilterPlace::of(name);
    let block = snapshot.tree_in(Catalog::Internal, &place.block)?;
    let is_set =
        |(byte, mask): (usize, u8)| block.note().get(byte).is_some_and(|it| it & mask != 0);
    Ok(mark.filter(|_| place.bits.into_iter().all(is_set)))
}

/// Adds the name of a tree whose own mark was `earlier`. Returns the mark that it has from here on.
pub(in crate::store::coverage) fn remember(
    txn: &mut Transaction,
    name: &[u8],
    earlier: Option<EvictionMark>,
) -> Result<EvictionMark> {
    txn.require_format_2()?;
    let place = FilterPlace::of(name);
    let tree = txn.open_in(Catalog::Internal, &place.block)?;
    let mut block = txn.tree_note(tree).to_vec();
    block.resize(BLOCK_BYTES, 0);
    place.bits.iter().for_each(|&(byte, mask)| block[byte] |= mask);
    txn.set_tree_note(tree, &block)?;
    advance(txn, earlier, false)
}

/// Makes every name count as dropped, for a store that may have lost track of its trees.
pub(crate) fn note_lost_trees(txn: &mut Transaction) -> Result<()> {
    if txn.base().is_format_2() { advance(txn, None, true).map(drop) } else { Ok(()) }
}

fn advance(
    txn: &mut Transaction,
    earlier: Option<EvictionMark>,
    all: bool,
) -> Result<EvictionMark> {
    let filter = txn.open_in(Catalog::Internal, TREES)?;
    let (latest, had_all) = decode(txn.tree_note(filter));
    let mark = EvictionMark::after(txn.base().commit(), latest.max(earlier));
    let mut note = mark.encode();
    note.extend((all || had_all).then_some(1));
    txn.set_tree_note(filter, &note).map(|()| mark)
}
