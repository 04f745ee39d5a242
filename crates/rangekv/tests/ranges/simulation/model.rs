//! What the history shows of each replica, key by key.
//!
//! The model never asks a store what it claims. It keeps bounds: the most that a store has earned
//! the right to do with old records, and the least that it has promised to do.

use std::fmt;

use super::history::{Kind, time_of};
use super::places::{KEYS, PLACES, Places};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Record {
    pub version: u64,
    /// The number of the write that made it, or `None` in a tombstone.
    pub value: Option<u16>,
}

pub type Contents = [Option<Record>; PLACES];

impl Record {
    pub fn is_live(self) -> bool {
        self.value.is_some()
    }

    /// Whether `other` is this record, or one that beats it.
    pub fn is_met_by(self, other: Option<Self>) -> bool {
        let rank = |it: Self| (it.version, !it.is_live(), it.value);
        other.is_some_and(|other| rank(other) >= rank(self))
    }
}

impl fmt::Debug for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = if self.is_live() { "value" } else { "tombstone" };
        write!(f, "{what} of step {}", (self.version - time_of(0)) / (time_of(1) - time_of(0)))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Holding {
    /// No sync has filled the key, and none of the replica's own has left it out.
    #[default]
    Untried,
    Filled,
    LeftOut,
}

/// What the history shows of one key of one replica.
#[derive(Clone, Copy, Default)]
pub struct Past {
    pub holding: Holding,
    /// A live record that it has forgotten, and has not got back.
    pub evicted: Option<Record>,
    /// Whether it may still count as having forgotten records around this key.
    pub has_forgotten: bool,
    /// Whether a purge, its own or a peer's, has ever removed a record of the key.
    pub has_purged: bool,
    /// The latest horizon of a full replica that has reached it together with that one's record.
    pub may_drop_before: u64,
    /// The latest horizon that it may pass on.
    pub may_spread: u64,
    /// The latest horizon of any kind that it may have.
    pub may_hold_before: u64,
    /// A horizon that it is certain to have, and to pass on.
    pub must_hold_before: u64,
    /// The version of the newest tombstone that it has had since it last forgot.
    pub deleted_at: u64,
    /// The steps whose purges can have reached it, as bits.
    pub purges_heard: u64,
    /// The step in which a sync last brought it a record.
    pub arrived_in: usize,
}

#[derive(Clone)]
pub struct Model {
    pub kind: Kind,
    pub records: Contents,
    pub pasts: [Past; PLACES],
}

impl Past {
    pub fn is_full(&self) -> bool {
        self.holding != Holding::LeftOut && self.evicted.is_none()
    }
}

impl Model {
    pub fn new(kind: Kind) -> Self {
        Self { kind, records: [None; PLACES], pasts: [Past::default(); PLACES] }
    }

    pub fn is_old(&self) -> bool {
        self.kind != Kind::Format3
    }

    /// The places that have a record now, and none in `after`.
    pub fn gone(&self, after: &Contents) -> Places {
        Places::matching(|place| self.records[place].is_some() && after[place].is_none())
    }

    /// Ends a step.
    pub fn observe(&mut self, records: Contents) {
        self.records = records;
        for (past, record) in self.pasts.iter_mut().zip(records) {
            past.evicted.take_if(|evicted| evicted.is_met_by(record));
            if let Some(Record { version, value: None }) = record {
                past.deleted_at = past.deleted_at.max(version);
            }
        }
    }

    /// Releases it from its promises about `places`. An old format knows only whole trees.
    pub fn release(&mut self, places: Places) {
        for place in (if self.is_old() { places.whole_trees() } else { places }).iter() {
            let past = &mut self.pasts[place];
            (past.deleted_at, past.must_hold_before) = (0, 0);
            past.has_forgotten |= self.kind != Kind::Format3;
        }
    }

    /// It has evicted `places`, which has left it with `after`.
    pub fn forget(&mut self, places: Places, after: &Contents) {
        self.release(places);
        places.iter().for_each(|place| self.pasts[place].has_forgotten = true);
        for place in self.gone(after).iter() {
            if let Some(record) = self.records[place].filter(|it| it.is_live()) {
                let past = &mut self.pasts[place];
                (past.evicted, past.may_drop_before) = (Some(record), 0);
            }
        }
    }

    /// It has purged `tree` in the step `number`, and says whether all its horizons are to spread.
    pub fn purge(&mut self, tree: usize, number: usize, horizon: u64, gone: Places, spreads: bool) {
        let is_old = self.is_old();
        gone.iter().for_each(|place| self.pasts[place].has_purged = true);
        let has_purged = |past: &Past| past.has_purged || past.may_drop_before > 0;
        let has_purged_any = self.pasts[tree * KEYS..][..KEYS].iter().any(has_purged);
        for place in Places::of_tree(tree).iter() {
            let past = &mut self.pasts[place];
            let has_grounds =
                has_purged(past) || (past.holding == Holding::Filled && has_purged_any);
            let spreads_at_most = past.is_full() || is_old;
            let holds_at_most = spreads_at_most || gone.has(place) || past.may_hold_before > 0;
            for (bound, rises) in [
                (
                    &mut past.may_drop_before,
                    past.holding != Holding::LeftOut && past.evicted.is_none() && has_grounds,
                ),
                (&mut past.may_spread, spreads_at_most),
                (&mut past.may_hold_before, holds_at_most),
                (&mut past.must_hold_before, gone.has(place) && spreads && !is_old),
            ] {
                *bound = (*bound).max(if rises { horizon } else { 0 });
            }
            past.purges_heard |= 1 << number;
            // An old format that has forgotten records warns, and drops tombstones with no horizon.
            if is_old && past.has_forgotten && gone.has(place) {
                past.deleted_at = 0;
            }
            past.has_forgotten &= is_old || !gone.has(place);
        }
    }

    /// An old format cannot tell who has set its horizons, nor whether they dropped anything.
    pub fn upgrade(&mut self) {
        if self.is_old() {
            self.kind = Kind::Format3;
            for past in &mut self.pasts {
                past.has_purged |= past.may_hold_before > 0;
                past.may_drop_before = 0;
            }
        }
    }
}
