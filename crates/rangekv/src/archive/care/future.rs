//! Taking out the records that a writer with a wrong clock has dated in the future. No store takes them, and no
//! later write beats them, so every sync would hold them back for as long as they stay.

use crate::archive::files::Visit;
use crate::archive::packs::{Rules, merge_leaving_out};
use crate::archive::states::{Lineages, MAX_SKEW, View, check_undamaged};
use crate::error::{ArchiveError, Result};
use crate::record::Version;

/// Of more records than this, over half being in the future rather shows that this clock is behind.
const FEW_RECORDS: u64 = 100;

/// Gives how many they were.
pub(in crate::archive) fn drop_future(visit: &Visit, now: Version) -> Result<u64> {
    visit.check_writable()?;
    let mut view = View::look_through(visit, &mut Lineages::default(), None)?;
    check_undamaged(&view.damage)?;
    if view.state.packs.is_empty() {
        return Ok(0);
    }
    let (mut manifest, rules) =
        (view.next_manifest(now)?, Rules::new(visit, &view.state, now.saturating_add(MAX_SKEW)));
    let mut dropped = 0;
    let merged =
        merge_leaving_out(&rules, &view.state.packs, &[], manifest.link.generation, |record| {
            dropped += u64::from(record.version > rules.latest);
            record.version > rules.latest
        })?;
    if dropped == 0 || dropped > merged.records.max(FEW_RECORDS) {
        merged.parts().try_for_each(|(part, _)| visit.remove(&merged.part_name(part)))?;
        return if dropped == 0 {
            Ok(0)
        } else {
            Err(ArchiveError::MostlyFuture { records: dropped }.into())
        };
    }
    (manifest.packs, manifest.horizons, manifest.claims) =
        (vec![merged], rules.horizons, Vec::new());
    view.publish(visit, manifest).map(|()| dropped)
}
