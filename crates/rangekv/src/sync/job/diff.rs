//! A diff: joins the peer's heads with our own surplus, key by key, and writes nothing.

use rangekv_reconcile::Violation;

use super::strays::Strays;
use crate::cancel::Cancel;
use crate::error::Result;
use crate::record::{Precedence, Rule, Winner};
use crate::report::{DiffReport, Difference, DifferenceKind, MAX_LISTED, Side};
use crate::store::Store;
use crate::store::replica::{Lateness, OwnRecord, Run, Scopes, deletes, split_item};
use crate::sync::budget::Budget;
use crate::sync::options::{Callback, Direction, Late, SyncOptions};
use crate::sync::terms::Terms;
use crate::sync::transfer::{Context, Intake, has_same_value};
use crate::sync::wire::{Arrival, Payload};

/// Differences are found out of order, and sorted in runs of about this much memory.
const RUN_BYTES: usize = 16 << 20;

pub(crate) struct Diff {
    pub(super) report: DiffReport,
    /// If it is the dry run of a sync with a limit on deletes: what that would remove.
    pub(super) budget: Option<Budget>,
    /// That of the sync.
    pub(super) direction: Direction,
    /// That of each of its ranges.
    scopes: Scopes,
    values_only: bool,
    strays: Strays,
    run: Vec<Difference>,
    run_bytes: usize,
    callback: Option<Callback<Difference>>,
    cancel: Cancel,
}

/// Neither side of a diff is sent a record.
impl Intake for Option<Box<Diff>> {}

impl Diff {
    pub(super) fn new(options: &SyncOptions) -> Self {
        Self {
            report: DiffReport::default(),
            budget: None,
            direction: options.overall_direction(),
            scopes: options.scopes(),
            values_only: options.values_only,
            strays: Strays::default(),
            run: Vec::new(),
            run_bytes: 0,
            callback: options.on_difference.clone(),
            cancel: options.cancel.clone(),
        }
    }

    pub(super) fn take_head(&mut self, context: &mut Context, head: Arrival<'_>) -> Result<()> {
        let Context { store, terms, reconciler, .. } = context;
        let ours = match head.payload {
            Payload::Head(None) => None,
            Payload::Head(Some(_)) | Payload::Tombstone => reconciler.set_mut().find(head.item)?,
            _ => return Err(Violation::Unasked("a value").into()),
        };
        let mut kind = DifferenceKind::OnlyThere;
        if let Some((rank, ours)) = ours {
            self.strays.claim(rank);
            let json = ours.hash_of_json()?.map(|json| terms.salt.digest(&json));
            let same = match head.payload {
                Payload::Head(Some(digest)) if json.is_some() => {
                    json.is_some_and(|it| it.starts_with(&digest))
                }
                // Records that differ under one version can differ only in their values.
                _ if ours.version() == head.version => false,
                Payload::Head(Some(digest)) => {
                    has_same_value(store, terms, ours, head.version, &digest)?
                }
                _ => !ours.is_live(),
            };
            kind = if same { DifferenceKind::VersionOnly } else { DifferenceKind::Different };
        }
        let there = Some(head.precedence());
        self.note(store, terms, head.item, kind, (ours.map(|(_, ours)| ours), there))
    }

    pub(super) fn take_surplus(&mut self, context: &mut Context, surplus: Vec<Run>) -> Result<()> {
        for (rank, only_here) in self.strays.advance(surplus) {
            context.ledger.records += 1;
            if !only_here {
                continue;
            }
            if !self.names_keys() && self.budget.is_none() && !self.values_only {
                self.report.only_here += 1;
            } else if let Some(ours) = context.reconciler.set_mut().record(rank)? {
                let sides = (Some(ours), None);
                self.note(
                    &context.store,
                    &context.terms,
                    ours.item,
                    DifferenceKind::OnlyHere,
                    sides,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn release(&mut self) {
        (self.strays, self.run, self.callback) = Default::default();
    }

    /// Whether anyone will see further keys, or only their number.
    fn names_keys(&self) -> bool {
        self.callback.is_some() || self.report.differences.len() + self.run.len() < MAX_LISTED
    }

    /// Whether the sync would remove a key that has these records.
    fn would_remove(
        &self,
        (store, terms): (&Store, &Terms),
        (tree, key): (&[u8], &[u8]),
        (own, there): (Option<OwnRecord<'_>>, Option<Precedence>),
    ) -> Result<bool> {
        let Some(own) = own.filter(OwnRecord::is_live) else { return Ok(false) };
        let ours = own.precedence();
        let rule = if self.direction == Direction::Mirror { Rule::Source } else { Rule::Winner };
        let flow = self.scopes.get(tree, key);
        Ok(match there {
            None if rule == Rule::Source => true,
            Some(theirs) => {
                flow.reads
                    && deletes(
                        terms.ours.window(store, tree, key, rule),
                        theirs,
                        Some(ours),
                        || Ok(own.value()?),
                    )?
            }
            None => {
                flow.writes
                    && terms.late == Late::Drop
                    && terms.may_drop(Side::Here, tree, key, ours.version)
                    && matches!(
                        terms.theirs.lateness(store, tree, key, ours.version),
                        Lateness::Before(_)
                    )
            }
        })
    }

    pub(in crate::sync) fn note(
        &mut self,
        store: &Store,
        terms: &Terms,
        item: &[u8],
        kind: DifferenceKind,
        (own, there): (Option<OwnRecord<'_>>, Option<Precedence>),
    ) -> Result<()> {
        let ((tree, key), here) = (split_item(item)?, own.map(|own| own.precedence()));
        if self.budget.is_some() {
            if terms.ours.lacks_merge(&terms.theirs, tree).is_some() {
                if self.direction == Direction::Mirror {
                    return Ok(());
                }
            } else if self.would_remove((store, terms), (tree, key), (own, there))? {
                self.budget.iter_mut().for_each(|budget| budget.foresee(tree, key));
            }
        }
        if let (Direction::Mirror, Some(here)) = (self.direction, here) {
            terms.theirs.check_not_lost(tree, key, here, there.map(|it| it.version))?;
        }
        let kind = match [here, there].map(|side| side.is_some_and(|record| record.live)) {
            _ if !self.values_only => kind,
            [true, true] if kind == DifferenceKind::Different => kind,
            [true, false] => DifferenceKind::OnlyHere,
            [false, true] => DifferenceKind::OnlyThere,
            _ => return Ok(()),
        };
        *match kind {
            DifferenceKind::OnlyHere => &mut self.report.only_here,
            DifferenceKind::OnlyThere => &mut self.report.only_there,
            DifferenceKind::Different => &mut self.report.different,
            DifferenceKind::VersionOnly => &mut self.report.version_only,
        } += 1;
        if self.names_keys() {
            let winner = match (here, there) {
                (Some(here), Some(there)) => {
                    terms.ours.window(store, tree, key, Rule::Winner).between(there, here)
                }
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
            self.flush()?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.run.sort_by(|left, right| (&left.tree, &left.key).cmp(&(&right.tree, &right.key)));
        self.run_bytes = 0;
        for difference in self.run.drain(..) {
            self.cancel.check()?;
            if let Some(callback) = &self.callback {
                callback(&difference);
            }
            if self.report.differences.len() < MAX_LISTED {
                self.report.differences.push(difference);
            }
        }
        Ok(())
    }
}
