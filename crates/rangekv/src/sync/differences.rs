//! The initiator's half of a diff: joins the peer's heads with our own surplus, key by key.
//!
//! A key that both sides have shows up in both. The peer's head of it comes just before the ranges
//! that show us our surplus, or just after our answer to them. So our surplus waits for one more
//! message of ranges, and what no head has claimed by then is only here.

use rangekv_reconcile::{Surplus, Violation};

use super::context::Context;
use super::fault::Fallible;
use super::forest::split_item;
use super::options::{Callback, Cancel, SyncOptions};
use super::receiver::same_value;
use super::records::{Arrival, Payload};
use crate::error::sync::SyncError;
use crate::record::version::Version;
use crate::report::{DiffReport, Difference, DifferenceKind, MAX_LISTED};

/// Differences are found out of order, and sorted in runs of about this much memory.
const RUN_BYTES: usize = 16 << 20;

pub(super) struct Differences {
    surplus: Vec<Surplus>,
    /// The ranks of our records that heads have claimed: before the last ranges, and since.
    claimed: [Vec<u64>; 2],
    run: Vec<Difference>,
    run_bytes: usize,
    callback: Option<Callback<Difference>>,
    cancel: Cancel,
}

impl Differences {
    pub fn new(options: &SyncOptions) -> Self {
        Self {
            surplus: Vec::new(),
            claimed: Default::default(),
            run: Vec::new(),
            run_bytes: 0,
            callback: options.on_difference.clone(),
            cancel: options.cancel.clone(),
        }
    }

    /// Takes the head of one of the peer's records, which is known to be in scope and asked for.
    pub fn accept(&mut self, context: &mut Context, head: Arrival<'_>) -> Fallible {
        let ours = match head.payload {
            Payload::Head(None) => None,
            Payload::Head(Some(_)) | Payload::Tombstone => {
                context.reconciler.set_mut().find(head.item)?
            }
            _ => return Err(Violation::Unasked("a value").into()),
        };
        let mut kind = DifferenceKind::OnlyThere;
        if let Some((rank, ours)) = ours {
            self.claimed[1].push(rank);
            let same = match head.payload {
                // Records that differ under one version can differ only in their values.
                _ if ours.stamp() == head.version.as_micros() => false,
                Payload::Head(Some(digest)) => {
                    same_value(&context.store, &context.terms, ours, head.version, &digest)?
                        .is_some()
                }
                _ => !ours.is_live(),
            };
            kind = if same { DifferenceKind::VersionOnly } else { DifferenceKind::Different };
        }
        let here = ours.map(|(_, ours)| Version::from_micros(ours.stamp()));
        self.note(&mut context.ledger.diff, head.item, kind, [here, Some(head.version)])
    }

    /// Takes the surplus that a message of ranges showed, and settles that of the one before.
    pub fn advance(&mut self, context: &mut Context, surplus: Vec<Surplus>) -> Fallible {
        let mut claimed = self.claimed.concat();
        claimed.sort();
        self.claimed = [std::mem::take(&mut self.claimed[1]), Vec::new()];
        let mut claimed = claimed.into_iter().peekable();
        for rank in
            std::mem::replace(&mut self.surplus, surplus).into_iter().flat_map(|run| run.ranks)
        {
            context.ledger.records += 1;
            while claimed.next_if(|&other| other < rank).is_some() {}
            if claimed.peek() == Some(&rank) {
                continue;
            }
            if !self.names_keys(&context.ledger.diff) {
                context.ledger.diff.only_here += 1;
            } else if let Some((item, ours)) = context.reconciler.set_mut().record(rank)? {
                let versions = [Some(Version::from_micros(ours.stamp())), None];
                self.note(&mut context.ledger.diff, item, DifferenceKind::OnlyHere, versions)?;
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, context: &mut Context) -> Fallible {
        self.advance(context, Vec::new())?;
        self.flush(&mut context.ledger.diff)
    }

    /// Whether anyone will see further keys, or only their number.
    fn names_keys(&self, report: &DiffReport) -> bool {
        self.callback.is_some() || report.differences.len() + self.run.len() < MAX_LISTED
    }

    fn note(
        &mut self,
        report: &mut DiffReport,
        item: &[u8],
        kind: DifferenceKind,
        [here, there]: [Option<Version>; 2],
    ) -> Fallible {
        *match kind {
            DifferenceKind::OnlyHere => &mut report.only_here,
            DifferenceKind::OnlyThere => &mut report.only_there,
            DifferenceKind::Different => &mut report.different,
            DifferenceKind::VersionOnly => &mut report.version_only,
        } += 1;
        if self.names_keys(report) {
            let (tree, key) = split_item(item)?;
            self.run.push(Difference { tree: tree.into(), key: key.into(), kind, here, there });
            self.run_bytes += size_of::<Difference>() + item.len();
        }
        if self.run_bytes >= RUN_BYTES {
            self.flush(report)?;
        }
        Ok(())
    }

    fn flush(&mut self, report: &mut DiffReport) -> Fallible {
        self.run.sort_by(|left, right| (&left.tree, &left.key).cmp(&(&right.tree, &right.key)));
        self.run_bytes = 0;
        for difference in self.run.drain(..) {
            if self.cancel.is_cancelled() {
                return Err(SyncError::Cancelled.into());
            }
            if let Some(callback) = &self.callback {
                callback(&difference);
            }
            if report.differences.len() < MAX_LISTED {
                report.differences.push(difference);
            }
        }
        Ok(())
    }
}
