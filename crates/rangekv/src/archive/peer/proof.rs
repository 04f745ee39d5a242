//! Where a store stands after a pass, and whether it has the fingerprints that the archive claims.
//!
//! Others may write to the store all the while. A snapshot is *settled* if it has all that the pass has
//! taken, and nothing that the pass has not seen. Only such a one can be compared, or make claims of its own.

use super::meeting::{Meeting, summand};
use super::plan::{Depth, Stretch};
use super::terms::is_alike;
use crate::archive::claims::Span;
use crate::archive::format::Manifest;
use crate::error::Result;
use crate::store::Checkpoint;
use crate::store::replica::{Arrivals, Forest, Inventory, Place};

pub(super) struct Standing {
    /// A settled snapshot, or else the one that the pass has read.
    pub forest: Forest,
    pub is_settled: bool,
}

/// How a store stands to an archive's claims.
#[derive(Default)]
pub(super) struct Verdict {
    /// The ranges that differ for no reason, and have to be read in full.
    pub doubted: Vec<Span>,
    /// Whether some differ that have been, so that the claims must be wrong.
    pub is_disputed: bool,
}

impl Standing {
    /// Once the meeting has committed. It takes the meeting's snapshot.
    pub fn after(meeting: &mut Meeting<'_>) -> Result<Self> {
        let first = std::mem::take(meeting.solo.forest());
        if let Some((_, since)) = first.place().filter(|_| meeting.findings.has_taken) {
            let (forest, _) = snapshot(meeting)?;
            if gains(&forest, since, meeting)? == Some(meeting.findings.gained) {
                return Ok(Self { forest, is_settled: true });
            }
        }
        Ok(Self { forest: first, is_settled: !meeting.findings.has_taken })
    }

    pub fn place(&self) -> Option<Place> {
        self.forest.place().map(|(place, _)| place)
    }

    /// Compares the store, once it has adopted the archive's horizons, with what that has `claimed`.
    pub fn check(
        &mut self,
        meeting: &Meeting<'_>,
        claimed: &Manifest,
        plan: &[Stretch],
    ) -> Result<Verdict> {
        if plan.iter().all(|stretch| stretch.claim.is_none() || stretch.depth == Depth::Equal) {
            return Ok(Verdict::default());
        }
        let (mut forest, ours) = snapshot(meeting)?;
        if !is_alike(&ours, &meeting.solo, claimed) {
            return Ok(Verdict::default());
        }
        let mut differing = Vec::new();
        for stretch in plan {
            if let Some(claim) = stretch.claim
                && stretch.span.fingerprint(&mut forest)?.0 != claim
            {
                differing.push(stretch);
            }
        }
        if differing.is_empty() && plan.iter().all(|stretch| stretch.claim.is_some()) {
            *self = Self { forest, is_settled: true };
            return Ok(Verdict::default());
        }
        // Another writer of the store is reason enough to differ.
        let since = self.forest.place().filter(|_| self.is_settled);
        if since.map(|(_, since)| gains(&forest, since, meeting)).transpose()? != Some(Some(0)) {
            return Ok(Verdict::default());
        }
        let unread = differing.iter().filter(|stretch| stretch.depth == Depth::Recent);
        let doubted = Vec::from_iter(unread.map(|stretch| stretch.span.clone()));
        Ok(Verdict { is_disputed: doubted.is_empty() && !differing.is_empty(), doubted })
    }
}

fn snapshot(meeting: &Meeting<'_>) -> Result<(Forest, Inventory)> {
    let (mut forest, inventory) = Forest::open(meeting.store, meeting.solo.scopes(), true)?;
    forest.leave_out(|tree| meeting.solo.left_out().contains(tree));
    Ok((forest, inventory))
}

/// The sum of the labels that have arrived after `since`, unless the store has also changed in other ways.
fn gains(forest: &Forest, since: Checkpoint, meeting: &Meeting<'_>) -> Result<Option<u128>> {
    let (mut arrivals, mut sum) = (Arrivals::since(since), 0);
    while arrivals.visit_next(forest, |item, label| sum ^= summand(item, label))? {}
    Ok((!forest.has_gaps(since, meeting.solo.scopes())?).then_some(sum))
}
