//! Replicas follow each other in hubs, chains and rings, while they are written, purged and crashed
//! under wrong clocks, and their links stall and break. Whatever a peer confirms must survive a power
//! cut there. Once the writes stop, the links must bring all to the winners and then fall silent.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rangekv::{Checkpoint, Direction, Error, HoldReason, Late, SyncError};

use super::live_link::LiveLink;
use super::model::{MERGING, Place, State, brief, join};
use super::replica::Replica;
use super::{Plan, World};
use crate::support::*;

const STEPS: usize = 60;
const PAUSES_MS: [u64; 8] = [0, 0, 0, 1, 10, 600, 6_000, 70_000];

#[test]
fn followers_converge_and_what_they_confirm_survives_a_crash() {
    let mut seen = BTreeMap::new();
    for (seed, format) in super::in_both_formats(seeds(60, 100_000)) {
        let mut rng = Rng::with_seed(seed);
        let replicas = (0..rng.usize(3..=5)).map(|_| Replica::new(rng.bool(), format)).collect();
        let world = World { purges: seed % 2 != 0, ..World::new(replicas, rng, &mut seen) };
        let mut followers = Followers::new(world);
        (0..STEPS).for_each(|_| followers.step());
        followers.confirm_all();
        followers.converge();
    }
    println!("{seen:?}");
    if std::env::var_os("RANGEKV_SEED").is_none() {
        assert!(seen.values().all(|&count| count > 0), "the runs missed a case: {seen:?}");
    }
}

struct Followers<'a> {
    world: World<'a>,
    links: Vec<LiveLink>,
    /// The time that the links go by, which no wall clock bears on.
    now: Instant,
    /// Each write, with its replica until that is known to have it on disk.
    writes: Vec<(Place, Plain, Option<usize>)>,
    waits: Vec<Wait>,
}

/// An application waits for the peer to confirm what its store had.
struct Wait {
    link: usize,
    side: usize,
    checkpoint: Checkpoint,
    had: State,
}

impl<'a> Followers<'a> {
    /// Whole two-way links connect all replicas, and up to two more are of any kind.
    fn new(mut world: World<'a>) -> Self {
        let (count, rng) = (world.replicas.len(), &mut world.rng);
        let mut plans: Vec<_> =
            (1..count).map(|one| ([one, rng.usize(..one)], Plan::plain(Late::Hold))).collect();
        for _ in 0..rng.usize(..3) {
            let (one, mut plan) = (rng.usize(..count), Plan::random(rng).fit(&world.replicas));
            plan.late = Late::Hold;
            plan.direction = [Direction::Both, Direction::Pull, Direction::Push][rng.usize(..3)];
            plans.push(([one, (one + rng.usize(1..count)) % count], plan));
        }
        let link = |(ends, plan)| LiveLink::new(&world.replicas, ends, plan, rng);
        let links = plans.into_iter().map(link).collect();
        let (writes, waits) = Default::default();
        Self { world, links, now: Instant::now(), writes, waits }
    }

    fn step(&mut self) {
        self.world.pass_time();
        let (one, rng) = (self.world.random_replica(), &mut self.world.rng);
        let (link, side) = (rng.usize(..self.links.len()), rng.usize(..2));
        self.now += Duration::from_millis(PAUSES_MS[rng.usize(..PAUSES_MS.len())]);
        match rng.u8(..100) {
            0..25 => (0..rng.usize(1..4)).for_each(|_| self.write(one)),
            25..29 => self.world.skew_clock(one),
            29..32 if self.world.purges => self.world.purge(one),
            32..35 => self.crash(one),
            35..38 => self.links[link].cut(),
            38..46 => self.wait(link, side),
            46..52 => self.run_until_quiet(),
            _ => {
                for _ in 0..rng.usize(1..24) {
                    let (side, delivers) = (self.world.rng.usize(..2), self.world.rng.bool());
                    match delivers {
                        true => self.links[link].deliver(side),
                        false => self.links[link].poll(side, self.now),
                    };
                    self.check_waits();
                }
            }
        }
    }

    fn write(&mut self, index: usize) {
        let replica = &self.world.replicas[index];
        let (place, record) = replica.write(&mut self.world.rng);
        self.writes.push((place.clone(), record.clone(), (!replica.durable).then_some(index)));
        self.world.acknowledge(place, record);
    }

    /// The writes that it had not flushed count from here on only if some replica has them.
    fn crash(&mut self, index: usize) {
        self.world.replicas[index].cut_power(&mut self.world.rng);
        self.links.iter_mut().for_each(|link| link.reopen(&self.world.replicas, index));
        self.waits.retain(|wait| self.links[wait.link].ends[wait.side] != index);
        let states: Vec<_> = self.world.replicas.iter_mut().map(Replica::observe).collect();
        let at_risk = self.writes.iter().filter(|write| write.2 == Some(index));
        for (place, ..) in at_risk {
            let sure = self.writes.iter().filter(|write| write.0 == *place && write.2.is_none());
            let held = states.iter().filter_map(|state| state.trees[place.0].get(&place.1));
            let all = sure.map(|write| &write.1).chain(held).cloned();
            let before = match all.reduce(|one, other| join(place.0, &one, &other)) {
                Some(winner) => self.world.winners.insert(place.clone(), winner),
                None => self.world.winners.remove(place),
            };
            let was_lost = before.as_ref() != self.world.winners.get(place);
            *self.world.seen.entry("lost in a crash").or_default() += usize::from(was_lost);
            let may_be_purged = |write: &(Place, Plain, Option<usize>)| {
                let is_old = place.0 != MERGING && states.iter().any(|it| write.1.0 < it.horizon);
                write.0 == *place && write.1.1.is_none() && write.2.is_some() && is_old
            };
            if self.writes.iter().any(may_be_purged) {
                self.world.unknown.insert(place.clone());
            }
        }
    }

    fn wait(&mut self, link: usize, side: usize) {
        if self.links[link].sends(side) {
            let checkpoint = self.links[link].sessions[side].checkpoint().unwrap();
            let had = self.world.replicas[self.links[link].ends[side]].observe();
            self.waits.push(Wait { link, side, checkpoint, had });
        }
    }

    fn check_waits(&mut self) {
        for wait in std::mem::take(&mut self.waits) {
            let link = &self.links[wait.link];
            let case = match link.sessions[wait.side].is_confirmed(wait.checkpoint) {
                Ok(false) => {
                    self.waits.push(wait);
                    continue;
                }
                Ok(true) => {
                    self.check_confirmed(&wait);
                    "confirmed"
                }
                Err(Error::Sync(SyncError::HeldBack { record, .. })) => match record.reason {
                    HoldReason::Future => "not confirmed: future",
                    _ => "not confirmed: late",
                },
                Err(error) => panic!("{error}"),
            };
            *self.world.seen.entry(case).or_default() += 1;
        }
    }

    /// After a power cut the peer has each record, or one that beats it, or else a delete that beat
    /// it has been purged.
    fn check_confirmed(&mut self, wait: &Wait) {
        let link = &self.links[wait.link];
        let [ours, peer] =
            [wait.side, 1 - wait.side].map(|side| &self.world.replicas[link.ends[side]]);
        let left = peer.after_power_cut(&mut self.world.rng);
        let horizon = left.horizon.max(ours.horizon());
        for (tree, records) in wait.had.trees.iter().enumerate() {
            for (key, record) in records.iter().filter(|(key, _)| link.covers(key)) {
                let found = left.trees[tree].get(key);
                let is_purged = |(place, delete, _): &(Place, Plain, _)| {
                    let is_old = (record.0..horizon).contains(&delete.0);
                    (place.0, &place.1) == (0, key) && tree == 0 && delete.1.is_none() && is_old
                };
                assert!(
                    found.is_some_and(|found| join(tree, found, record) == *found)
                        || self.writes.iter().any(is_purged),
                    "{}: {} was confirmed, but the peer has {}",
                    key.escape_ascii(),
                    brief(Some(record)),
                    brief(found),
                );
            }
        }
    }

    fn run_until_quiet(&mut self) {
        let mut quiet_rounds = 0;
        for _ in 0..500 {
            let (mut moved, now) = (false, self.now);
            for link in &mut self.links {
                for side in 0..2 {
                    while link.poll(side, now) | link.deliver(1 - side) {
                        moved = true;
                    }
                }
            }
            self.check_waits();
            // A side may be resting between pushes.
            quiet_rounds = if moved { 0 } else { quiet_rounds + 1 };
            self.now += Duration::from_millis(if moved { 0 } else { 10 });
            if quiet_rounds == 3 {
                return;
            }
        }
        panic!("the traffic does not stop");
    }

    /// With no help from checks or new links, the pushes bring each peer all that it will take.
    fn confirm_all(&mut self) {
        let link = self.world.rng.usize(..self.links.len());
        (0..2).for_each(|side| self.wait(link, side));
        self.run_until_quiet();
        assert!(self.waits.is_empty(), "a wait never ends");
    }

    fn converge(mut self) {
        let right = self.world.now + 2 * DAY;
        self.world.replicas.iter().for_each(|replica| replica.clock.set(right));
        // A link that times out would sync however little has changed.
        self.links.iter_mut().for_each(|link| link.stop_timing_out(&self.world.replicas));
        let is_silent = (0..12).any(|_| {
            let said = |links: &[LiveLink]| links.iter().map(|link| link.said).sum::<usize>();
            let before = said(&self.links);
            self.now += Duration::from_secs(2 * 60 * 60);
            self.run_until_quiet();
            said(&self.links) == before
        });
        assert!(is_silent, "the checks never end");

        let states: Vec<_> = self.world.replicas.iter_mut().map(Replica::observe).collect();
        let has_late =
            self.links.iter().fold(false, |late, link| link.check_in_step(&states) | late);
        for (case, count) in self.links.drain(..).flat_map(|link| link.cases) {
            *self.world.seen.entry(case).or_default() += count;
        }
        *self.world.seen.entry("left late records").or_default() += usize::from(has_late);
        if has_late {
            // Plain syncs settle them, and have cases of their own that need not come up here.
            let seen = self.world.seen.clone();
            self.world.converge();
            *self.world.seen = seen;
            return;
        }
        assert!(states.iter().all(|state| *state == states[0]));
        self.world.check_winners(&states[0]);
    }
}
