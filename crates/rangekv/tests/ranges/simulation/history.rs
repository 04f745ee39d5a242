//! What happens in a history. It is all drawn before any of it runs, so any step can be left out.

use std::fmt;

use fastrand::Rng;
use rangekv::{Direction, Late};

use super::places::{Area, GROUPS, KEYS, PLACES, Places, Scope, TREES, flows};

const HUB: usize = 0;
/// The lengths of histories. The model keeps sets of steps in the bits of a `u64`.
const STEPS: [usize; 4] = [10, 12, 14, 32];
const SECOND: u64 = 1_000_000;
const START: u64 = 1_700_000_000 * SECOND;

/// The time of the step with this number, in Unix microseconds.
pub fn time_of(number: usize) -> u64 {
    START + number as u64 * SECOND
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Format 2, and protocol 2 in both roles.
    Release02,
    /// This release, on a store that has not been upgraded.
    Format2,
    Format3,
}

#[derive(Clone)]
pub struct History {
    pub kinds: Vec<Kind>,
    pub steps: Vec<Step>,
}

#[derive(Clone)]
pub struct Step {
    pub number: usize,
    pub replica: usize,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub enum Action {
    Write {
        inserts: Places,
        deletes: Places,
    },
    /// Of what is older than the step numbered `before`.
    Purge {
        tree: Option<usize>,
        before: usize,
    },
    Evict(Area),
    DropTree,
    Sync(Plan),
    Backup,
    Restore(Area),
    SwapInBackup,
    /// A new, empty store takes the replica's place.
    Renew,
    Upgrade,
}

#[derive(Clone)]
pub struct Plan {
    pub peer: usize,
    pub scope: Scope,
    pub late: Late,
    pub grants: Option<Scope>,
    pub asks_for_grants: bool,
    pub hands_over: bool,
    pub cut_after_frames: Option<usize>,
    /// Whether the same sync follows at once, if this one leaves the two equal.
    pub repeats: bool,
    /// For the search, and its settings.
    pub seed: u64,
}

impl Plan {
    pub fn mirrors(&self) -> bool {
        self.scope[0].1 == Direction::Mirror
    }
}

/// No two purges have the same horizon, so one that is seen in a frame tells its step.
pub fn horizon_of(number: usize, before: usize) -> u64 {
    time_of(before) - 1000 - 7919 * number as u64
}

/// Draws the steps. Each history leaves out some kinds, so that the others meet more often.
struct Author {
    rng: Rng,
    /// What each replica syncs at present.
    scopes: Vec<Scope>,
    /// Where nearly all writes go.
    busy: Places,
    rare: Vec<u8>,
    mesh_percent: u8,
}

impl History {
    pub fn random(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (count, is_mixed) = (rng.usize(2..=4), rng.u8(..3) == 0);
        let all = [Kind::Format3, Kind::Format3, Kind::Format2, Kind::Release02];
        let kinds = (0..count).map(|_| all[if is_mixed { rng.usize(..4) } else { 0 }]).collect();
        let mut rare: Vec<_> = (0..7).filter(|_| rng.u8(..3) == 0).collect();
        rare.extend(is_mixed.then_some(7));
        let mesh_percent = [0, 25, 60][rng.usize(..3)];
        let mut author = Author { rng, scopes: Vec::new(), busy: Places::ALL, rare, mesh_percent };
        author.busy = author.some(Places::ALL, 10);
        author.scopes = (0..count).map(|_| author.scope()).collect();
        let first =
            Action::Write { inserts: author.some(Places::ALL, 16), deletes: Places::default() };
        let mut steps = vec![Step { number: 0, replica: HUB, action: first }];
        let length = STEPS[author.rng.usize(..STEPS.len())];
        steps.extend((1..length).map(|number| author.step(number)));
        Self { kinds, steps }
    }
}

impl Author {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    /// Up to `most` of the places, and at least one if there are any.
    fn some(&mut self, places: Places, most: usize) -> Places {
        let all: Vec<_> = places.iter().collect();
        let count = self.rng.usize(1..=most);
        let chosen: Vec<_> = (0..count).filter_map(|_| self.rng.choice(&all).copied()).collect();
        Places::matching(|place| chosen.contains(&place))
    }

    fn tree(&mut self) -> Option<usize> {
        self.rng.bool().then(|| self.rng.usize(..TREES.len()))
    }

    /// One that a grant can name.
    fn prefix(&mut self) -> Area {
        let tree = self.tree();
        match self.chance(25) {
            true => Area { tree, ..Area::EVERYTHING },
            false => Area::group(tree, self.rng.usize(..GROUPS.len())),
        }
    }

    fn area(&mut self) -> Area {
        if self.chance(75) {
            return self.prefix();
        }
        let first = self.rng.usize(..KEYS);
        Area { tree: self.tree(), first, last: self.rng.usize(first..KEYS) }
    }

    fn direction(&mut self) -> Direction {
        *[Direction::Pull, Direction::Push].get(self.rng.usize(..7)).unwrap_or(&Direction::Both)
    }

    fn scope(&mut self) -> Scope {
        match self.rng.u8(..10) {
            0..2 => vec![(Area::EVERYTHING, self.direction())],
            2..7 => vec![(self.area(), self.direction())],
            _ => (0..self.rng.usize(2..=3)).map(|_| (self.area(), self.direction())).collect(),
        }
    }

    fn step(&mut self, number: usize) -> Step {
        let replica = self.rng.usize(..self.scopes.len());
        let (replica, action) = match self.rng.u8(..100) {
            0..24 => (replica, self.write(replica)),
            24..40 => {
                let before = number - if self.rng.bool() { 0 } else { self.rng.usize(..number) };
                (replica, Action::Purge { tree: self.tree().filter(|_| self.rng.bool()), before })
            }
            40..54 if !self.rare.is_empty() => (replica, self.rare_action(replica)),
            _ => {
                let replica = match replica {
                    HUB if !self.chance(self.mesh_percent) => self.rng.usize(1..self.scopes.len()),
                    _ => replica,
                };
                (replica, Action::Sync(self.plan(replica)))
            }
        };
        Step { number, replica, action }
    }

    fn write(&mut self, replica: usize) -> Action {
        let [reads, writes] = flows(&self.scopes[replica]);
        let own = if replica == HUB || self.chance(15) { Places::ALL } else { reads.or(writes) };
        let places = Some(own.and(self.busy)).filter(|it| !it.is_empty()).unwrap_or(own);
        let (written, choices) = (self.some(places, 3), self.rng.u32(..1 << PLACES));
        let part = |bit| written.and(Places::matching(|place| choices >> place & 1 == bit));
        Action::Write { inserts: part(0), deletes: part(1) }
    }

    fn rare_action(&mut self, replica: usize) -> Action {
        let one_way = |author: &mut Self, direction| {
            let mut plan = author.plan(replica);
            plan.scope.iter_mut().for_each(|range| range.1 = direction);
            Plan { repeats: false, ..plan }
        };
        match *self.rng.choice(&self.rare).unwrap() {
            0 => Action::Evict(Area { tree: Some(self.rng.usize(..TREES.len())), ..self.area() }),
            1 => Action::DropTree,
            2 => Action::Sync(Plan { hands_over: true, ..one_way(self, Direction::Push) }),
            3 => Action::Sync(Plan { grants: None, ..one_way(self, Direction::Mirror) }),
            4 | 5 if self.rng.bool() => Action::Backup,
            4 => Action::Restore(if self.rng.bool() { Area::EVERYTHING } else { self.area() }),
            5 => Action::SwapInBackup,
            6 => Action::Renew,
            _ => Action::Upgrade,
        }
    }

    fn plan(&mut self, replica: usize) -> Plan {
        match self.rng.u8(..12) {
            0..2 => self.scopes[replica] = self.scope(),
            2 => {
                let wider = (self.area(), self.direction());
                self.scopes[replica].push(wider);
            }
            3 => self.scopes[replica].truncate(1),
            _ => {}
        }
        let count = self.scopes.len();
        let peer = match replica == HUB || self.chance(self.mesh_percent) {
            true => (replica + self.rng.usize(1..count)) % count,
            false => HUB,
        };
        let mut plan = Plan {
            peer,
            scope: self.scopes[replica].clone(),
            late: [Late::Hold, Late::Hold, Late::Keep, Late::Drop, Late::Drop][self.rng.usize(..5)],
            grants: None,
            asks_for_grants: false,
            hands_over: false,
            cut_after_frames: self.chance(15).then(|| self.rng.usize(1..14)),
            repeats: self.chance(35),
            seed: self.rng.u64(..),
        };
        if self.chance(35) {
            self.limit(&mut plan);
        }
        plan
    }

    /// Gives the client grants: mostly just enough for its scope.
    fn limit(&mut self, plan: &mut Plan) {
        let enough = |&(area, direction): &(Area, Direction)| {
            let groups = (0..GROUPS.len()).map(|group| Area::group(area.tree, group));
            let mut around = groups.filter(|it| it.first <= area.first && area.last <= it.last);
            (around.next().unwrap_or(Area { tree: area.tree, ..Area::EVERYTHING }), direction)
        };
        let mut grants: Scope = plan.scope.iter().map(enough).collect();
        if self.chance(20) {
            let index = self.rng.usize(..grants.len());
            grants[index] = (self.prefix(), self.direction());
        }
        plan.asks_for_grants = self.rng.bool();
        if plan.asks_for_grants && self.rng.bool() {
            plan.scope = vec![(Area::EVERYTHING, Direction::Both)];
        }
        plan.grants = Some(grants);
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "with {}, {:?}, {:?}", self.peer, self.scope, self.late)?;
        self.grants.iter().try_for_each(|grants| write!(f, ", grants {grants:?}"))?;
        self.cut_after_frames.iter().try_for_each(|frames| write!(f, ", cut after {frames}"))?;
        let flags = [
            (self.asks_for_grants, "granted"),
            (self.hands_over, "evict"),
            (self.repeats, "twice"),
        ];
        flags.iter().filter(|flag| flag.0).try_for_each(|(_, name)| write!(f, ", {name}"))
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  replicas: {:?}", self.kinds)?;
        self.steps.iter().try_for_each(|Step { number, replica, action }| {
            writeln!(f, "  step {number}, replica {replica}: {action:?}")
        })
    }
}
