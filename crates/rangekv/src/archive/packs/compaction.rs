//! Merging packs into one. The result is made from the packs alone, and never from a store, which may be
//! partial or purged. It keeps every tombstone, since a replica may come back after any time.

use super::merged::{Merged, Reading};
use super::reader::PackReader;
use super::rules::Rules;
use super::writer::PackWriter;
use crate::archive::files::Visit;
use crate::archive::format::{Lineage, Pack, Record};
use crate::error::Result;
use crate::store::replica::split_item;

/// An archive gets a new *base*, which is a merge of all its packs, once those beside the largest have
/// this share of its size. So a newcomer reads less than twice the data.
const BASE_PERCENT: u64 = 70;
const MIN_BASE_BYTES: u64 = 32 << 10;
/// Each pack costs a newcomer a request, and every later manifest about so many bytes.
const LISTING_BYTES: u64 = 24;
const FEWEST_PACKS: usize = 16;
const MOST_PACKS: usize = 96;

/// Those of an archive's `packs` that should now become one. A `metered` writer rather leaves a new base
/// to others.
pub(in crate::archive) fn due_for_merging(packs: &[Pack], metered: bool) -> Vec<Pack> {
    let mut packs = packs.to_vec();
    packs.sort_by_key(|pack| pack.bytes);
    let bytes = |count: usize| packs[..count].iter().map(|pack| pack.bytes).sum::<u64>();
    let (count, percent) = (packs.len(), if metered { 4 * BASE_PERCENT } else { BASE_PERCENT });
    let largest = packs.last().map_or(0, |pack| pack.bytes);
    let due = if count > 2
        && bytes(count) >= MIN_BASE_BYTES
        && bytes(count - 1) >= largest * percent / 100
    {
        count
    } else if count > MOST_PACKS {
        // No record is written again until its pack would at least double.
        (MOST_PACKS / 2..count).find(|&at| packs[at].bytes > bytes(at)).unwrap_or(count)
    } else {
        // Small ones, once listing them has cost as much as merging them will.
        let has_paid = |&count: &usize| bytes(count) <= (count * count / 2) as u64 * LISTING_BYTES;
        (FEWEST_PACKS..=count).rfind(has_paid).unwrap_or(0)
    };
    packs.truncate(due);
    packs
}

/// The new pack also covers the `redundant` ones, which have nothing that `packs` do not.
pub(in crate::archive) fn merge(
    rules: &Rules,
    packs: &[Pack],
    redundant: &[Pack],
    generation: u64,
) -> Result<Pack> {
    merge_leaving_out(rules, packs, redundant, generation, |_| false)
}

/// Likewise, without the records that are `unwanted`.
pub(in crate::archive) fn merge_leaving_out(
    rules: &Rules,
    packs: &[Pack],
    redundant: &[Pack],
    generation: u64,
    mut unwanted: impl FnMut(&Record) -> bool,
) -> Result<Pack> {
    let visit = &rules.visit;
    let lineages = packs.iter().chain(redundant).map(|&pack| {
        let reading = if packs.contains(&pack) { Reading::All } else { Reading::Remains };
        Ok((pack, reading.admit(PackReader::new(visit, pack).lineage())?.unwrap_or_default()))
    });
    let lineage = Lineage::of(lineages.collect::<Result<_>>()?);
    let (mut merged, mut writer) =
        (Merged::open(visit, packs, Reading::All)?, PackWriter::new(visit, generation)?);
    while let Some(item) = merged.item().map(<[u8]>::to_vec) {
        let mut records = merged.take(&item, None)?;
        records.retain(|record| !unwanted(record));
        let (tree, key) = split_item(&item)?;
        match &rules.reduce((tree, key), records)?[..] {
            // A document's tombstone also ends edits of higher versions, so every reader needs it.
            [only] if rules.is_buried(tree, key, only) && rules.policy(tree).is_none() => {
                writer.bury(&item, only.version)?
            }
            records => records.iter().try_for_each(|record| writer.add(&item, record))?,
        }
    }
    writer.finish(Some(&lineage))
}

/// A pack of what can still be read of a `damaged` one, if that is anything.
pub(in crate::archive) fn remains_of(
    visit: &Visit,
    damaged: Pack,
    generation: u64,
) -> Result<Option<Pack>> {
    let mut merged = Merged::open(visit, &[damaged], Reading::Remains)?;
    let mut writer = PackWriter::new(visit, generation)?;
    while let Some(item) = merged.item().map(<[u8]>::to_vec) {
        for record in merged.take(&item, None)? {
            Reading::Remains.admit(writer.add(&item, &record))?;
        }
    }
    (writer.records() > 0).then(|| writer.finish(None)).transpose()
}
