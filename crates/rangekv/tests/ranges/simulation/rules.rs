//! The rules that every sync is held to.

use rangekv::{Direction, HoldReason, Late, Report, Side};

use super::link::Ending;
use super::meeting::{CLIENT, Meeting};
use super::model::{Model, Record};
use super::places::{PLACES, Places, flows, place_of};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rule {
    /// Only the horizon of a full replica makes a sync delete a record, or advise that.
    DropsNeedFullReplica,
    /// No deleted record comes back in silence.
    DeletesLast,
    /// A sync both ways leaves two replicas equal, and their next one is cheap.
    Convergence,
    /// A client learns nothing outside its grants.
    Secrecy,
    /// Records and horizons go only where a sync sends them.
    Confinement,
    /// No call fails, or does anything but what it is for.
    Soundness,
}

#[derive(Debug)]
pub struct Breach {
    pub rule: Rule,
    pub what: String,
}

pub type Verdict = Result<(), Breach>;

impl Rule {
    pub fn demand(self, holds: bool, what: impl FnOnce() -> String) -> Verdict {
        if holds { Ok(()) } else { Err(Breach { rule: self, what: what() }) }
    }
}

impl From<rangekv::Error> for Breach {
    fn from(error: rangekv::Error) -> Self {
        Self { rule: Rule::Soundness, what: error.to_string() }
    }
}

fn index(side: Side) -> usize {
    usize::from(side == Side::There)
}

impl Meeting<'_> {
    pub fn check(&self, outcomes: &[Model; 2]) -> Verdict {
        let is_allowed = self.plan.asks_for_grants || self.receives == flows(&self.plan.scope);
        Rule::Confinement.demand(is_allowed || self.report().is_none(), || {
            "a sync beyond the client's grants has run".into()
        })?;
        for (side, outcome) in outcomes.iter().enumerate() {
            for place in 0..PLACES {
                if self.after[side][place] != self.before[side].records[place] {
                    self.check_change(side, place, outcome)?;
                }
            }
        }
        let Some(report) = self.report() else { return Ok(()) };
        self.check_advice(report, outcomes)?;
        self.check_convergence(report)
    }

    fn demand(&self, rule: Rule, holds: bool, place: usize, what: &str) -> Verdict {
        rule.demand(holds, || {
            let before = self.before.map(|model| model.records[place]);
            let after = self.after.each_ref().map(|records| records[place]);
            format!("place {place}: {what}; before {before:?}, after {after:?}")
        })
    }

    fn check_change(&self, side: usize, place: usize, outcome: &Model) -> Verdict {
        let demand = |rule, holds, what| self.demand(rule, holds, place, what);
        let (old, new) = (self.before[side].records[place], self.after[side][place]);
        let may_change = if side == CLIENT { self.scope() } else { self.receives[side] };
        let may_change = may_change.has(place) && !matches!(self.ending, Ending::Denied);
        demand(Rule::Confinement, may_change, "it has changed outside the sync")?;
        let theirs = [self.before[1 - side].records[place], self.after[1 - side][place]];
        if self.is_mirror(side) {
            return demand(Rule::Soundness, new == theirs[0], "the mirror differs from its source");
        } else if self.is_giver(side) && new.is_none() && self.has_handed_over(place) {
            return Ok(());
        }
        let is_received = self.receives[side].has(place);
        match (old, new) {
            (_, Some(new)) if new.is_live() => self.check_value(side, place, new),
            (Some(old), _) if old.is_live() && !(is_received && old.is_met_by(theirs[0])) => {
                self.check_drop(side, place, old)
            }
            (_, Some(new)) => {
                let is_sent = is_received && theirs.contains(&Some(new));
                let wins = old.is_none_or(|old| old.is_met_by(Some(new)));
                demand(Rule::Soundness, is_sent && wins, "a tombstone has come from nowhere")
            }
            (_, None) => {
                let horizon = outcome.pasts[place].may_hold_before;
                let is_purged = old.is_some_and(|old| old.version < horizon);
                demand(Rule::Confinement, is_purged, "it was purged by no horizon of its own")
            }
        }
    }

    /// `side` has a live record that it did not have.
    fn check_value(&self, side: usize, place: usize, new: Record) -> Verdict {
        let demand = |rule, holds, what| self.demand(rule, holds, place, what);
        let (old, past) = (self.before[side].records[place], &self.before[side].pasts[place]);
        let theirs = [self.before[1 - side].records[place], self.after[1 - side][place]];
        let wins = old.is_none_or(|old| old.is_met_by(Some(new)));
        demand(Rule::Soundness, wins, "an older record has won")?;
        // The side that has a late record renews it, or else the side that pulls it.
        let kept = match old {
            None if !self.receives[1 - side].has(place) => theirs[0].map(|it| (it, past)),
            _ => old.map(|it| (it, &self.before[1 - side].pasts[place])),
        };
        if let Some((late, purger)) = kept.filter(|it| it.0.value == new.value)
            && theirs[0] != Some(new)
        {
            let is_late = late.version < purger.may_hold_before;
            let is_told = self.report().is_none_or(|report| report.late_kept > 0);
            let is_kept = self.plan.late == Late::Keep && is_late && is_told;
            return demand(Rule::Soundness, is_kept, "it has a new version for no reason");
        }
        let is_sent = self.receives[side].has(place) && theirs.contains(&Some(new));
        demand(Rule::Confinement, is_sent, "a value has come from nowhere")?;
        demand(Rule::DeletesLast, new.version > past.deleted_at, "a deleted record is back")?;
        let is_late = old.is_none() && new.version < past.must_hold_before;
        demand(Rule::DeletesLast, !is_late, "a record from before the horizon was taken")
    }

    /// `holder` has lost a live record, and not to a tombstone.
    fn check_drop(&self, holder: usize, place: usize, record: Record) -> Verdict {
        let is_told = self.report().is_none_or(|report| report.late_dropped > 0);
        let purger = self.before[1 - holder];
        let is_asked = self.plan.late == Late::Drop && is_told && purger.records[place].is_none();
        self.demand(Rule::DropsNeedFullReplica, is_asked, place, "it was dropped unasked")?;
        // Release 0.2 takes any horizon at its word, and so does a client that asks one of its peers.
        let has_records = self.scope().iter().any(|place| purger.records[place].is_some());
        let is_trusted = self.is_excused(1 - holder)
            && (self.is_excused(holder) || (holder == CLIENT && has_records));
        let past = &purger.pasts[place];
        let horizon = match is_trusted {
            true => past.may_hold_before,
            false if self.is_excused(1 - holder) => 0,
            false => past.may_drop_before,
        };
        let what = "it was dropped by a horizon that no full replica has set";
        self.demand(Rule::DropsNeedFullReplica, record.version < horizon, place, what)
    }

    /// What a report says must be safe to act on.
    fn check_advice(&self, report: &Report, outcomes: &[Model; 2]) -> Verdict {
        for held in &report.held {
            let (place, version) = (place_of(&held.tree, &held.key), held.version.as_micros());
            let past = &self.before[index(held.side)].pasts[place];
            let horizon =
                past.may_hold_before.max(outcomes[index(held.side)].pasts[place].may_hold_before);
            let is_late = held.reason == HoldReason::Late && version < horizon;
            self.demand(Rule::Confinement, is_late, place, "it is held back by no horizon")?;
            let is_safe = !held.can_drop || version < past.may_drop_before;
            self.demand(Rule::DropsNeedFullReplica, is_safe, place, "dropping it is advised")?;
        }
        for stranded in &report.stranded_records {
            let (place, source) =
                (place_of(&stranded.tree, &stranded.key), 1 - index(stranded.side));
            let past = &self.before[source].pasts[place];
            let horizon = if stranded.is_firm { past.may_drop_before } else { past.may_spread };
            let is_deleted = stranded.version.as_micros() < horizon;
            self.demand(Rule::DropsNeedFullReplica, is_deleted, place, "it is called stranded")?;
        }
        Ok(())
    }

    fn check_convergence(&self, report: &Report) -> Verdict {
        let held: Vec<_> = report.held.iter().map(|it| place_of(&it.tree, &it.key)).collect();
        let is_exact = !self.is_excused(0) && !self.is_excused(1);
        for place in self.scope().iter().filter(|place| !held.contains(place)) {
            let after = self.after.each_ref().map(|records| records[place]);
            for side in (0..2).filter(|&side| self.receives[side].has(place)) {
                let sent = after[1 - side].filter(|it| it.is_live());
                // A tombstone that beats it may have been purged by the same sync.
                let ours = [after[side], self.before[side].records[place]];
                let has_come = sent.is_none_or(|it| ours.iter().any(|ours| it.is_met_by(*ours)));
                self.demand(Rule::Convergence, has_come, place, "it has not arrived")?;
            }
            let is_two_way = self.receives[0].and(self.receives[1]).has(place);
            if self.plan.mirrors() || (is_two_way && is_exact) {
                self.demand(Rule::Convergence, after[0] == after[1], place, "the two differ")?;
            }
        }
        Ok(())
    }

    /// Whether the same sync again must find nothing to do.
    pub fn has_settled(&self) -> bool {
        let differing = Places::matching(|place| self.after[0][place] != self.after[1][place]);
        self.report().is_some()
            && !self.is_excused(0)
            && !self.is_excused(1)
            && differing.and(self.scope()).is_empty()
    }

    /// For a sync that follows one that [has settled](Self::has_settled).
    pub fn check_idle(&self) -> Verdict {
        let report = self.report().unwrap();
        let (trips, bytes) = (report.round_trips, report.bytes_sent + report.bytes_received);
        // Horizons stay unequal where records move one way, and a long list of them takes a turn.
        let granted = self.plan.grants.iter().flatten().filter(|_| self.plan.asks_for_grants);
        let is_one_way = self.plan.scope.iter().chain(granted).any(|it| it.1 != Direction::Both);
        let most_trips = 1 + u64::from(self.plan.asks_for_grants) + u64::from(is_one_way);
        let is_cheap = trips <= most_trips && bytes < 1000;
        Rule::Convergence.demand(is_cheap && self.has_settled(), || {
            format!("the next sync takes {trips} round trips and {bytes} bytes")
        })
    }
}
