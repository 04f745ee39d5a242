//! What a session is for. Each kind of job has a file, and owns its state.
//!
//! The exchange finds which records differ, and moves those that the terms say. It tells its job of
//! each step through the methods here, and never asks which job that is. `choice` turns options into
//! a job, and is where those that do not go together are refused.

mod choice;
mod diff;
mod hand_over;
mod mirror;
mod plain;
mod strays;

pub(super) use self::choice::Call;
use self::diff::Diff;
use self::hand_over::HandOver;
use self::mirror::Mirror;
use self::plain::PlainSync;
use self::strays::Strays;
use super::budget::Budget;
use super::options::{Direction, Late};
use super::terms::Terms;
use super::transfer::{Cargo, Context, Deletes, Intake, Receiver, Trial};
use super::wire::Arrival;
use crate::error::{Error, Result};
use crate::record::Rule;
use crate::report::{DiffReport, Report, Side};
use crate::store::replica::{Flow, Outcome, Run};

const MAY_HAVE_BEEN_PARTIAL: &str = "cannot tell whether it held all keys when it was purged, and \
    if it did not, dropping late records deletes the others from a peer of format 1 or 2";

pub(super) enum Job {
    Sync(PlainSync),
    /// The side that answers a diff only sends, and so has no state.
    Diff(Option<Box<Diff>>),
    /// The peer sees a pull.
    Mirror(Mirror),
    HandOver(HandOver),
}

/// How the two sides find the records to move.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Search {
    /// By comparing ranges.
    Ranges,
    /// They do not: whoever sends, sends or offers all that it has in scope.
    Everything,
}

/// How the commits that come after a sync reach the peer of a live link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sequel {
    Pushes,
    /// The job runs again while this side has more records than are held back. It passes no horizon
    /// on, and may clear one.
    Reruns,
}

impl Job {
    pub fn search(&self) -> Search {
        if let Self::HandOver(_) = self { Search::Everything } else { Search::Ranges }
    }

    pub fn cargo(&self) -> Cargo {
        match self {
            Self::Sync(_) | Self::Mirror(_) => Cargo::Records,
            Self::Diff(_) => Cargo::Heads,
            Self::HandOver(_) => HandOver::CARGO,
        }
    }

    pub fn sequel(&self) -> Sequel {
        if let Self::HandOver(_) = self { Sequel::Reruns } else { Sequel::Pushes }
    }

    pub fn intake(&mut self) -> &mut dyn Intake {
        match self {
            Self::Sync(sync) => sync,
            Self::Diff(diff) => diff,
            Self::Mirror(mirror) => mirror,
            Self::HandOver(hand_over) => hand_over,
        }
    }

    /// Whether the hello tells our horizons. No record is late for a mirror, or for its dry run.
    pub fn tells_horizons(&self) -> bool {
        match self {
            Self::Diff(Some(diff)) => diff.direction != Direction::Mirror,
            job => !matches!(job, Self::Mirror(_)),
        }
    }

    /// Whether it moves records by comparing them, and so can use a bookmark, or compare anew.
    pub fn syncs(&self) -> bool {
        matches!(self, Self::Sync(_) | Self::Mirror(_))
    }

    /// Turns a mirror's dry run into the mirror, on trial.
    pub fn promote(&mut self, context: &mut Context) {
        if let Self::Diff(Some(diff)) = self {
            (context.deletes, context.trial) =
                (diff.budget.take().map(Deletes::new), Trial::Running);
            *self = Self::Mirror(Mirror { strays: Strays::default() });
        } else {
            *self = Self::Sync(PlainSync::new(true));
        }
    }

    /// Forgets what the comparison has shown so far.
    pub fn start_over(&mut self, context: &mut Context) {
        match self {
            Self::Sync(sync) => {
                sync.agree(&context.terms);
                sync.has_stranded = false;
            }
            job => job.release(),
        }
        context.ledger.start_over();
        context.drop_whole();
        context.deletes.iter_mut().for_each(Deletes::start_over);
    }

    /// Whether the live phase may come after it.
    pub fn can_be_followed(&self) -> bool {
        !matches!(self, Self::Diff(_))
    }

    /// The initiator has taken its snapshot, and is about to send its hello.
    pub fn open(&mut self, context: &mut Context, mut budget: Option<Budget>) -> Result<()> {
        let Terms { ours, late, .. } = &context.terms;
        let drops_there =
            *late == Late::Drop && context.terms.scopes.values().any(|it| *it == Flow::BOTH);
        if drops_there && ours.has_purged() && !ours.has_tables {
            context.store.warn_of_old_format(MAY_HAVE_BEEN_PARTIAL);
        }
        budget.iter_mut().for_each(|budget| budget.note_live(context.forest().live_counts()));
        match self {
            Self::Diff(Some(diff)) => diff.budget = budget.take(),
            // One that may remove every key frees room as it goes.
            Self::Mirror(_) => budget = budget.filter(Budget::could_be_passed),
            Self::HandOver(hand_over) => hand_over.open(context)?,
            _ => {}
        }
        context.deletes = budget.map(Deletes::new);
        Ok(())
    }

    /// Both sides have told of their trees. A diff compares even those whose records cannot move.
    pub fn agree(&mut self, terms: &mut Terms) {
        if !matches!(self, Self::Diff(_)) {
            terms.left_out = terms.unmergeable().map(|it| it.tree).collect();
        }
        if let Self::Sync(sync) = self {
            sync.agree(terms);
        }
    }

    /// Whether the surplus of `side` counts towards the progress.
    pub fn deals_with(&self, side: Side, terms: &Terms) -> bool {
        terms.sends(side) || matches!(self, Self::Diff(Some(_)))
    }

    /// Takes one of the peer's records, which is known to be in scope and asked for.
    pub fn take_arrival(
        &mut self,
        context: &mut Context,
        receiver: &mut Receiver,
        arrival: Arrival<'_>,
    ) -> Result<()> {
        match self {
            Self::Diff(Some(diff)) => return diff.take_head(context, arrival),
            Self::Mirror(mirror) => drop(mirror.strays.claim_item(context, arrival.item)?),
            Self::Sync(sync) => sync.claim(context, arrival)?,
            _ => {}
        }
        receiver.accept(context, self.intake(), arrival)
    }

    /// Takes the surplus that a message of ranges showed, in the ranges that this side does not send.
    pub fn take_surplus(&mut self, context: &mut Context, surplus: Vec<Run>) -> Result<()> {
        match self {
            Self::Sync(sync) => sync.take_surplus(context, surplus),
            Self::Diff(Some(diff)) => diff.take_surplus(context, surplus),
            Self::Mirror(mirror) => mirror.take_surplus(context, surplus),
            Self::Diff(None) | Self::HandOver(_) => Ok(()),
        }
    }

    /// The peer has ended a turn, and the batch is about to be committed.
    pub fn end_turn(&mut self, context: &mut Context) -> Result<()> {
        if let Self::HandOver(hand_over) = self {
            hand_over.settle_receipts(context)
        } else {
            Ok(())
        }
    }

    /// Whether this side has to leave the last turn to the peer.
    pub fn peer_ends(&self, terms: &Terms) -> bool {
        matches!(self, Self::Sync(_)) && PlainSync::peer_ends(terms)
    }

    /// Does what has to wait until both sides have everything.
    pub fn finish(&mut self, context: &mut Context) -> Result<()> {
        self.take_surplus(context, Vec::new())?;
        context.settle_rejections(self.intake())?;
        context.apply_deletes(self.intake())?;
        context.commit(self.intake())?;
        let is_taken = context.commit_whole(self.intake())?;
        context.report_reverts()?;
        if !is_taken {
            return Ok(());
        }
        match self {
            Self::Diff(Some(diff)) => diff.flush(),
            Self::HandOver(hand_over) => hand_over.settle_whole(context),
            Self::Sync(_) | Self::Mirror(_) if context.terms.sends(Side::There) => {
                // A client's purge would pass no check, and a hub's would drop deletes that it has refused.
                let is_wary = context.terms.gate.check.is_some() || context.has_rejections();
                let horizons = is_wary.then(|| std::mem::take(&mut context.terms.theirs.horizons));
                let adopted = self.adopt(context);
                horizons.into_iter().for_each(|it| context.terms.theirs.horizons = it);
                adopted
            }
            _ => Ok(()),
        }
    }

    /// Takes over what the peer claims of the ranges that it has sent.
    fn adopt(&mut self, context: &mut Context) -> Result<()> {
        let Context { store, cancel, terms, ledger, .. } = context;
        let adoption = terms.adoption(Side::Here, self.intake().rule());
        adoption.future_horizons(store).for_each(|(tree, at)| ledger.refuse_horizon(tree, at));
        let has_stranded = matches!(self, Self::Sync(sync) if sync.has_stranded);
        let outcome = Outcome {
            applied: &ledger.ours,
            source_lacks_old: has_stranded || ledger.held_there() > 0,
            has_differed: ledger.records > 0,
        };
        adoption.finish(store, cancel, outcome)?;
        let documents = terms.ours.documents.iter().filter(|_| terms.initiator);
        store.adopt_documents(documents)
    }

    /// Lets go of all but its results.
    pub fn release(&mut self) {
        match self {
            Self::Sync(sync) => sync.strays = None,
            Self::Diff(Some(diff)) => diff.release(),
            Self::Mirror(mirror) => mirror.strays = Strays::default(),
            Self::Diff(None) | Self::HandOver(_) => {}
        }
    }

    /// Why the initiator fails although the session has run to its end: it is the side that asked
    /// for what could not be done.
    pub fn last_error(&self, terms: &Terms, report: &Report) -> Option<Error> {
        let diff = if let Self::Diff(diff) = self { diff.as_ref() } else { None };
        let refusal = diff.and_then(|diff| diff.budget.as_ref()?.check().err());
        let only_looks = diff.is_some_and(|diff| diff.direction != Direction::Mirror);
        let left_out = terms.unmergeable().next().filter(|_| terms.initiator && !only_looks);
        refusal.or_else(|| Some(left_out?.error(report.clone())))
    }

    /// Whether this is a dry run that has ended, and left nothing for the mirror to do.
    pub fn has_found_nothing_to_do(&self, context: &Context) -> Result<bool> {
        let adoption = context.terms.adoption(Side::Here, Rule::Source);
        Ok(matches!(self, Self::Diff(Some(diff)) if diff.report.total() == 0)
            && adoption.changes_nothing(&context.store)?)
    }

    /// What a diff has found so far.
    pub fn differences(&self) -> DiffReport {
        if let Self::Diff(Some(diff)) = self { diff.report.clone() } else { DiffReport::default() }
    }
}
