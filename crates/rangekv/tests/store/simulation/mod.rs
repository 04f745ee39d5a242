//! Three to five replicas are written, purged, restarted, repaired and synced in random order, under wrong
//! clocks and over links that break. Every sync is held to the model, and once the writes stop
//! all replicas must converge on the winners.

mod following;
mod forgetting;
mod live_link;
mod model;
mod repair;
mod replica;

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use rangekv::{Direction, HoldReason, Late, SyncOptions};

use crate::link::sync_over_link;
use crate::support::*;
use model::{Observed, Place, State, brief, join};
use replica::{KEYS, Replica};

const STEPS: usize = 200;
const SKEWS: [u64; 6] = [0, 0, SECOND, 600 * SECOND, 2 * HOUR, DAY];

#[test]
fn replicas_converge_on_the_winners() {
    let mut seen = BTreeMap::new();
    for (seed, format) in in_both_formats(seeds(20, 2000)) {
        let mut rng = Rng::with_seed(seed);
        let replicas = (0..rng.usize(3..=5)).map(|_| Replica::new(false, format)).collect();
        let mut world = World::new(replicas, rng, &mut seen);
        (world.purges, world.repairs) = (seed % 4 != 0, seed % 3 != 0);
        (0..STEPS).for_each(|_| world.step());
        world.converge();
    }
    println!("{seen:?}");
    if std::env::var_os("RANGEKV_SEED").is_none() {
        assert!(seen.values().all(|&count| count > 0), "the runs missed a case: {seen:?}");
    }
}

/// The model has one horizon for each tree, as format 1 has. In format 3 the plans keep to that, and
/// `tests/ranges` has the rest.
fn in_both_formats(seeds: impl IntoIterator<Item = u64>) -> impl Iterator<Item = (u64, u32)> {
    seeds.into_iter().flat_map(|seed| [(seed, 1), (seed, 3)])
}

struct World<'a> {
    replicas: Vec<Replica>,
    rng: Rng,
    /// The true time.
    now: u64,
    purges: bool,
    repairs: bool,
    /// For each key, what all acknowledged writes come to. To keep or drop a record is a write.
    winners: BTreeMap<Place, Plain>,
    /// The keys whose winners a crash has left in doubt: a delete that it may have taken back has
    /// been purged, and so nothing shows whether that had spread.
    unknown: BTreeSet<Place>,
    /// How often each case came up.
    seen: &'a mut BTreeMap<&'static str, usize>,
}

/// How one sync is to go.
struct Plan {
    direction: Direction,
    range: Option<std::ops::Range<Vec<u8>>>,
    late: Late,
    cut_after: usize,
    writes_meanwhile: bool,
}

impl Plan {
    fn plain(late: Late) -> Self {
        let direction = Direction::Both;
        Self { direction, range: None, late, cut_after: usize::MAX, writes_meanwhile: false }
    }

    fn random(rng: &mut Rng) -> Self {
        let mut plan = Self::plain(Late::Hold);
        match rng.u8(..10) {
            0 => plan.direction = Direction::Pull,
            1 => plan.direction = Direction::Push,
            2 => plan.late = Late::Keep,
            3 => plan.late = Late::Drop,
            _ => {}
        }
        if rng.u8(..5) == 0 {
            let from = rng.usize(..KEYS / 2);
            plan.range = Some(key(from).into()..key(rng.usize(from + 1..KEYS)).into());
        }
        if rng.u8(..3) == 0 {
            let scale = 1 << rng.u32(8..17);
            plan.cut_after = rng.usize(..scale);
        }
        plan.writes_meanwhile = rng.u8(..3) == 0;
        plan
    }

    fn fit(mut self, replicas: &[Replica]) -> Self {
        let has_tables = replicas[0].store.format().unwrap() == 3;
        // A store that knows that it has only some keys lets nothing be dropped outside them.
        let is_partial =
            |it: &Replica| it.store.snapshot().unwrap().coverage(b"").unwrap().len() > 1;
        if self.late == Late::Drop && (has_tables || replicas.iter().any(is_partial)) {
            self.late = Late::Keep;
        }
        self.range = self.range.filter(|_| !has_tables);
        self
    }

    fn options(&self, rng: &mut Rng) -> SyncOptions {
        let options = (SyncOptions::new().direction(self.direction).late(self.late))
            .seed(rng.u64(..))
            .branching(rng.usize(2..20))
            .threshold(rng.usize(1..40))
            .metered(rng.u8(..4) == 0);
        self.range.iter().fold(options, SyncOptions::range)
    }
}

impl<'a> World<'a> {
    fn new(replicas: Vec<Replica>, rng: Rng, seen: &'a mut BTreeMap<&'static str, usize>) -> Self {
        let (winners, unknown) = Default::default();
        Self { replicas, rng, now: START, purges: true, repairs: false, winners, unknown, seen }
    }

    fn pass_time(&mut self) {
        // Time often stands still, so that replicas issue equal versions.
        self.now += [0, 0, SECOND, HOUR][self.rng.usize(..4)];
        for replica in &self.replicas {
            replica.clock.set(self.now.strict_add_signed(replica.skew));
        }
    }

    fn skew_clock(&mut self, index: usize) {
        let skew = SKEWS[self.rng.usize(..SKEWS.len())] as i64;
        self.replicas[index].skew = if self.rng.bool() { skew } else { -skew };
    }

    fn purge(&mut self, index: usize) {
        let replica = &self.replicas[index];
        if replica.store.format().unwrap() == 3 {
            // The model has one horizon for the tree, which a store sets only if it is whole.
            replica.store.assume_whole(..).unwrap();
        }
        replica.store.purge(at(replica.clock.now() - self.rng.u64(..6) * HOUR)).unwrap();
    }

    fn step(&mut self) {
        self.pass_time();
        let (one, other) = (self.random_replica(), self.random_replica());
        match self.rng.u8(..100) {
            0..40 => {
                for _ in 0..self.rng.usize(1..12) {
                    let (place, record) = self.replicas[one].write(&mut self.rng);
                    self.acknowledge(place, record);
                }
                self.replicas[one].observe();
            }
            40..44 => self.skew_clock(one),
            44..46 => self.replicas[one].away_until = self.now + self.rng.u64(..DAY),
            46..48 => {
                let restarted = self.replicas.remove(one).restart();
                self.replicas.insert(one, restarted);
            }
            48..52 if self.purges => self.purge(one),
            52..55 if self.repairs => self.repair(one),
            // Chance alone seldom repairs a clock soon enough after a purge under it.
            55 if self.purges && self.repairs => {
                let now = self.replicas[one].clock.now();
                self.replicas[one].clock.set(now + DAY);
                self.purge(one);
                self.replicas[one].clock.set(now);
                self.repair(one);
            }
            _ if one == other => {}
            _ if [one, other].iter().any(|&index| self.replicas[index].away_until > self.now) => {}
            _ => {
                let plan = Plan::random(&mut self.rng).fit(&self.replicas);
                self.sync([one, other], &plan);
            }
        }
    }

    fn random_replica(&mut self) -> usize {
        self.rng.usize(..self.replicas.len())
    }

    fn acknowledge(&mut self, place: Place, record: Plain) {
        let winner = self.winners.get(&place).map(|winner| join(place.0, winner, &record));
        self.winners.insert(place, winner.unwrap_or(record));
    }

    fn sync(&mut self, pair: [usize; 2], plan: &Plan) -> Observed {
        let before = pair.map(|index| self.replicas[index].observe());
        let options = plan.options(&mut self.rng);
        let mut sides = pair.map(|index| (&self.replicas[index], self.rng.fork(), Vec::new()));
        let [mut near, mut far] = sides.each_mut().map(|(replica, rng, writes)| {
            let count = if plan.writes_meanwhile { 3 } else { 0 };
            move || writes.extend((0..count).map(|_| replica.write(rng)))
        });
        let stores = pair.map(|index| &self.replicas[index].store);
        let report = sync_over_link(stores, &options, plan.cut_after, [&mut near, &mut far]);

        let mut written: [[Contents; 2]; 2] = Default::default();
        for (side, writes) in sides.map(|(_, _, writes)| writes).into_iter().enumerate() {
            for (place, record) in writes {
                written[side][place.0].insert(place.1.clone(), record.clone());
                self.acknowledge(place, record);
            }
        }
        let after = pair.map(|index| self.replicas[index].observe());
        let (direction, range, late) = (plan.direction, plan.range.clone(), plan.late);
        let observed = Observed { direction, range, late, before, written, after, report };
        for (holder, place) in observed.check() {
            let old = &observed.before[holder].trees[place.0][&place.1];
            let settled = observed.after[holder].trees[place.0].get(&place.1);
            // A dropped record's tombstone may have been purged at once.
            self.acknowledge(place, settled.cloned().unwrap_or((old.0, None)));
        }
        self.count_cases(&observed);
        observed
    }

    fn count_cases(&mut self, sync: &Observed) {
        let report = sync.report.clone().unwrap_or_default();
        let held = |reason| report.held.iter().any(|held| held.reason == reason);
        let adopted = (0..2).any(|side| sync.after[side].horizon > sync.before[side].horizon);
        let moved = sync.written == <[[Contents; 2]; 2]>::default() && sync.after != sync.before;
        for (case, happened) in [
            ("syncs", true),
            ("cut", sync.report.is_none()),
            ("cut after some progress", sync.report.is_none() && moved),
            ("held back as future", held(HoldReason::Future)),
            ("held back as late", held(HoldReason::Late)),
            ("kept", report.late_kept > 0),
            ("dropped", report.late_dropped > 0),
            ("horizon adopted", adopted),
            ("horizon refused", !report.future_horizons.is_empty()),
        ] {
            *self.seen.entry(case).or_default() += usize::from(happened);
        }
    }

    /// Sets the clocks right, and syncs every replica with the first until nothing changes.
    fn converge(&mut self) {
        for replica in &self.replicas {
            replica.clock.set(self.now + 2 * DAY);
        }
        let plan =
            Plan::plain(if self.rng.bool() { Late::Keep } else { Late::Drop }).fit(&self.replicas);
        let others = 1..self.replicas.len();
        let converged = (0..4).any(|_| {
            let syncs = others.clone().map(|other| self.sync([0, other], &plan));
            syncs.filter(|sync| sync.after != sync.before).count() == 0
        });
        assert!(converged);

        let state = self.replicas[0].observe();
        for other in others {
            assert!(self.replicas[other].observe() == state);
            let report = self.sync([other, 0], &Plan::plain(Late::Hold)).report.unwrap();
            assert_eq!(report.round_trips, 1);
            assert!(report.bytes_sent + report.bytes_received <= 350);
            assert!(self.replicas[other].store.verify().unwrap().is_empty());
        }
        self.check_winners(&state);
    }

    fn check_winners(&self, state: &State) {
        for (place, winner) in self.winners.iter().filter(|it| !self.unknown.contains(it.0)) {
            let found = state.trees[place.0].get(&place.1);
            let purged = place.0 == 0 && winner.1.is_none() && winner.0 < state.horizon;
            assert!(
                found == Some(winner).filter(|_| !purged),
                "{}: the winner is {}, but all have {}",
                place.1.escape_ascii(),
                brief(Some(winner)),
                brief(found),
            );
        }
    }
}
