//! One sync as the model sees it, and what it teaches the model of each side.

use rangekv::Report;

use super::history::Plan;
use super::link::Ending;
use super::model::{Contents, Holding, Model, Record};
use super::places::{KEYS, Places, flows};

/// The side that starts. The other answers.
pub const CLIENT: usize = 0;

pub struct Meeting<'a> {
    pub number: usize,
    pub plan: &'a Plan,
    pub protocol: u8,
    pub ending: Ending,
    pub before: [&'a Model; 2],
    pub after: [Contents; 2],
    /// For each side, the places in which it is sent records.
    pub receives: [Places; 2],
    /// Whether stores of format 2 are let off what they cannot do.
    pub excuses_old: bool,
}

/// What `plan` asks for, as far as its grants go.
pub fn allowed_flows(plan: &Plan) -> [Places; 2] {
    let (wanted, granted) =
        (flows(&plan.scope), plan.grants.as_ref().map_or([Places::ALL; 2], flows));
    [0, 1].map(|side| wanted[side].and(granted[side]))
}

impl Meeting<'_> {
    pub fn report(&self) -> Option<&Report> {
        if let Ending::Finished(report) = &self.ending { Some(report) } else { None }
    }

    pub fn scope(&self) -> Places {
        self.receives[0].or(self.receives[1])
    }

    pub fn is_excused(&self, side: usize) -> bool {
        self.excuses_old && self.before[side].is_old()
    }

    pub fn is_mirror(&self, side: usize) -> bool {
        side == CLIENT && self.plan.mirrors()
    }

    pub fn is_giver(&self, side: usize) -> bool {
        side == CLIENT && self.plan.hands_over
    }

    /// Whether the client may forget its record: the peer has it, or needs no such tombstone.
    pub fn has_handed_over(&self, place: usize) -> bool {
        let record = self.before[CLIENT].records[place];
        record.is_some_and(|it| !it.is_live() || it.is_met_by(self.after[1 - CLIENT][place]))
    }

    /// The model of `side` once the sync is over.
    pub fn outcome(&self, side: usize) -> Model {
        let (mut model, after) = (self.before[side].clone(), &self.after[side]);
        let gone = model.gone(after);
        if self.is_giver(side) {
            // The others were dropped as late.
            for place in gone.iter().filter(|&place| !self.has_handed_over(place)) {
                model.records[place] = None;
            }
            model.forget(self.scope().and(gone.whole_trees()), after);
        } else if self.is_mirror(side) {
            model.release(self.scope());
        }
        for place in self.receives[side].iter() {
            self.receive(side, place, &mut model);
        }
        if side == CLIENT && (self.report().is_some() || *after != model.records) {
            self.leave_out(&mut model);
        }
        // An old format has one horizon for a tree, and a mirror of some keys may lower it.
        if self.is_mirror(side) && model.is_old() {
            for place in self.scope().iter() {
                let heard = model.pasts[place].purges_heard;
                let tree = Places::of_tree(place / KEYS);
                tree.iter().for_each(|other| model.pasts[other].purges_heard |= heard);
            }
        }
        for place in gone.iter().filter(|_| !self.is_giver(side)) {
            let past = &mut model.pasts[place];
            past.has_purged = true;
            // Where it takes no horizon, it forgets the tombstones that its peer has purged.
            if past.has_forgotten {
                past.deleted_at = 0;
            }
        }
        model.observe(*after);
        model
    }

    /// To save a round trip, equal stores may put off the client's horizons if either has forgotten.
    pub fn may_put_off_horizons(&self) -> bool {
        let is_idle = |place: usize| self.before[0].records[place] == self.before[1].records[place];
        let may_lack = |place: usize| self.before.iter().any(|it| it.pasts[place].has_forgotten);
        self.scope().iter().all(is_idle) && self.scope().whole_trees().iter().any(may_lack)
    }

    fn must_adopt(&self, side: usize) -> bool {
        let is_due = side == CLIENT || !self.may_put_off_horizons();
        self.report().is_some() && !self.before[side].is_old() && is_due
    }

    fn leave_out(&self, model: &mut Model) {
        let outside = Places::matching(|place| !self.scope().has(place));
        // An old format notes only that it has never had anything else.
        let has_more = outside.iter().any(|place| model.records[place].is_some());
        for place in outside.iter() {
            let holding = &mut model.pasts[place].holding;
            if !self.is_excused(CLIENT) || (*holding == Holding::Untried && !has_more) {
                *holding = Holding::LeftOut;
            }
        }
    }

    fn receive(&self, side: usize, place: usize, model: &mut Model) {
        let (source, ours) = (self.before[1 - side], self.after[side][place]);
        let (theirs, past) = (&source.pasts[place], &mut model.pasts[place]);
        let has_changed = ours != model.records[place];
        if has_changed {
            past.arrived_in = self.number;
        }
        if self.plan.hands_over {
            return;
        }
        // Protocol 2 has no word for a range that is left out.
        let seems_full =
            theirs.is_full() || (self.excuses_old && self.protocol < 3 && theirs.evicted.is_none());
        if self.is_mirror(side) && (has_changed || self.report().is_some()) {
            past.may_drop_before = 0;
            if !seems_full && !self.is_excused(side) {
                past.holding = Holding::LeftOut;
            }
        }
        let is_met = |it: Record| it.is_met_by(ours) || it.is_met_by(model.records[place]);
        let has_all = self.after[1 - side][place].is_none_or(|it| !it.is_live() || is_met(it));
        if has_all && seems_full {
            (past.holding, past.evicted) = (Holding::Filled, None);
        }
        if has_all && !self.is_excused(1 - side) {
            past.may_drop_before = past.may_drop_before.max(theirs.may_drop_before);
        }
        past.may_spread = past.may_spread.max(theirs.may_spread);
        past.may_hold_before = past.may_hold_before.max(theirs.may_spread);
        if self.must_adopt(side) && !past.has_forgotten {
            past.must_hold_before = past.must_hold_before.max(theirs.must_hold_before);
        }
        past.purges_heard |= theirs.purges_heard;
        // A horizon for all keys of a sync may be that of any one of them.
        if self.protocol < 3 || self.before[side].is_old() {
            let others = Places::matching(|it| it == place).whole_trees().and(self.receives[side]);
            others.iter().for_each(|other| past.purges_heard |= source.pasts[other].purges_heard);
        }
    }
}
