//! The initiator's half of a diff: joins the peer's heads with our own surplus, key by key.

use rangekv_reconcile::{Surplus, Violation};

use super::context::Context;
use super::forest::split_item;
use super::options::{Callback, SyncOptions};
use super::receiver::same_value;
use super::records::{Arrival, Payload};
use super::unclaimed::Unclaimed;
use crate::cancel::Cancel;
use crate::error::{Result, SyncError};
use crate::record::{Precedence, Winner};
use crate::report::{DiffReport, Difference, DifferenceKind, MAX_LISTED, Side};

/// Differences are found out of order, and sorted in runs of about this much memory.
const RUN_BYTES: usize = 16 << 20;

pub(super) struct Differences {
    unclaimed: Unclaimed,
    run: Vec<Difference>,
    run_bytes: usize,
    callback: Option<Callback<Difference>>,
    cancel: Cancel,
}

impl Differences {
    pub fn new(options: &SyncOptions) -> Self {
        Self {
            unclaimed: Unclaimed::default(),
            run: Vec::new(),
            run_bytes: 0,
            callback: options.on_difference.clone(),
            cancel: options.cancel.clone(),
        }
    }

    /// Takes the head of one of the peer's records, which is known to be in scope and asked for.
    pub fn accept(&mut self, context: &mut Context, head: Arrival<'_>) -> Result<()> {
        let ours = match head.payload {
            Payload::Head(None) => None,
            Payload::Head(Some(_)) | Payload::Tombstone => {
                context.reconciler.set_mut().find(head.item)?
            }
            _ => return Err(Violation::Unasked("a value").into()),
        };
        let mut kind = DifferenceKind::OnlyThere;
        if let Some((rank, ours)) = ours {
            self.unclaimed.claim(rank);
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
        let here = ours.map(|(_, ours)| (ours.stamp(), ours.is_live()).into());
        let live = !matches!(head.payload, Payload::Tombstone);
        self.note(
            context,
            head.item,
            kind,
            [here, Some(Precedence { version: head.version, live })],
        )
    }

    /// Takes the surplus that a message of ranges showed, and settles that of the one before.
    pub fn advance(&mut self, context: &mut Context, surplus: Vec<Surplus>) -> Result<()> {
        for (rank, only_here) in self.unclaimed.advance(surplus) {
            context.ledger.records += 1;
            if !only_here {
                continue;
            }
            if !self.names_keys(&context.ledger.diff) && context.mirror.is_none() {
                context.ledger.diff.only_here += 1;
            } else if let Some((item, ours)) = context.reconciler.set_mut().record(rank)? {
                let (item, here) = (item.to_vec(), (ours.stamp(), ours.is_live()).into());
                self.note(context, &item, DifferenceKind::OnlyHere, [Some(here), None])?;
            }
        }
        Ok(())
    }

    pub fn finish(&mut self, context: &mut Context) -> Result<()> {
        self.advance(context, Vec::new())?;
        self.flush(&mut context.ledger.diff)
    }

    /// Whether anyone will see further keys, or only their number.
    fn names_keys(&self, report: &DiffReport) -> bool {
        self.callback.is_some() || report.differences.len() + self.run.len() < MAX_LISTED
    }

    fn note(
        &mut self,
        context: &mut Context,
        item: &[u8],
        kind: DifferenceKind,
        [here, there]: [Option<Precedence>; 2],
    ) -> Result<()> {
        let ((tree, key), report) = (split_item(item)?, &mut context.ledger.diff);
        if let Some(mirror) = &mut context.mirror {
            if context.terms.lacks_merge(tree).is_some() {
                return Ok(());
            }
            if here.is_some_and(|here| here.live) && there.is_none_or(|there| !there.live) {
                // The count goes on past the limit, so that the refusal can give all of it.
                let _ = mirror.remove(tree);
            }
        }
        *match kind {
            DifferenceKind::OnlyHere => &mut report.only_here,
            DifferenceKind::OnlyThere => &mut report.only_there,
            DifferenceKind::Different => &mut report.different,
            DifferenceKind::VersionOnly => &mut report.version_only,
        } += 1;
        if self.names_keys(report) {
            let winner = match (here, there) {
                (Some(here), Some(there)) => there.against(here),
                (_, there) => Some(there.map_or(Winner::Old, |_| Winner::New)),
            };
            self.run.push(Difference {
                tree: tree.into(),
                key: key.into(),
                kind,
                here: here.map(|here| here.version),
                there: there.map(|there| there.version),
                winner: winner.map(|it| if it == Winner::Old { Side::Here } else { Side::There }),
            });
            self.run_bytes += size_of::<Difference>() + item.len();
        }
        if self.run_bytes >= RUN_BYTES {
            self.flush(report)?;
        }
        Ok(())
    }

    fn flush(&mut self, report: &mut DiffReport) -> Result<()> {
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
