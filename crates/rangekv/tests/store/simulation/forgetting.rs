//! Replicas around a hub evict, hand over, mirror and purge, while syncs drop whatever is late. Each
//! purges only up to a time by which all had synced, so nothing is rightly late: no forgetting may
//! cost the hub a record.

use std::collections::BTreeMap;

use fastrand::Rng;
use rangekv::{Direction, Late, SyncOptions};

use super::replica::{KEYS, Replica};
use super::{Plan, STEPS, World};
use crate::link::sync_over_link;
use crate::support::*;

const HUB: usize = 0;

#[test]
fn what_replicas_forget_stays_with_the_hub() {
    let mut seen = BTreeMap::new();
    for (seed, format) in super::in_both_formats(seeds(8, 2000)) {
        let replicas = (0..4).map(|_| Replica::new(false, format)).collect();
        let mut world = World::new(replicas, Rng::with_seed(seed), &mut seen);
        let mut all_synced = 0;
        (0..STEPS).for_each(|_| world.step_with_forgetting(&mut all_synced));
        world.sync_all_with_the_hub();
        let mut winners: Contents = (world.winners.iter())
            .filter(|(place, _)| place.0 == 0)
            .map(|(place, record)| (place.1.clone(), record.clone()))
            .collect();
        winners.retain(|_, record| record.1.is_some());
        for replica in &world.replicas {
            let mut found = contents(&replica.store);
            found.retain(|_, record| record.1.is_some());
            assert!(found == winners, "{} live keys of {}", found.len(), winners.len());
        }
    }
    if std::env::var_os("RANGEKV_SEED").is_none() {
        assert!(seen.values().all(|&count| count > 0), "the runs missed a case: {seen:?}");
    }
}

impl World<'_> {
    fn step_with_forgetting(&mut self, all_synced: &mut u64) {
        self.now += SECOND;
        self.replicas.iter().for_each(|replica| replica.clock.set(self.now));
        let one = self.rng.usize(1..self.replicas.len());
        let other = (one + self.rng.usize(1..self.replicas.len())) % self.replicas.len();
        let [store, peer, hub] = [one, other, HUB].map(|index| self.replicas[index].store.clone());
        let from = if self.rng.bool() { String::new() } else { key(self.rng.usize(..KEYS)) };
        let scoped = Plan::plain(Late::Hold).options(&mut self.rng).offer_protocol_2(true);
        let scoped = scoped.trees([""]).range(from.clone()..);
        let push = SyncOptions::new().direction(Direction::Push);
        let (case, count) = match self.rng.u8(..100) {
            0..25 => {
                for _ in 0..self.rng.usize(1..12) {
                    let (place, record) = self.replicas[other].write(&mut self.rng);
                    self.acknowledge(place, record);
                }
                ("writes", 1)
            }
            25..30 => {
                self.sync_all_with_the_hub();
                *all_synced = self.now;
                ("all synced", 1)
            }
            30..38 => {
                store.reconcile_with(&hub, &push).unwrap();
                ("evicted", store.evict(from..).unwrap())
            }
            38..48 => {
                let (options, cut_after) =
                    (scoped.direction(Direction::Push), self.rng.usize(..1 << 18));
                let stores = [&store, &hub];
                let report = sync_over_link(
                    stores,
                    &options.evict(true),
                    cut_after,
                    [&mut || {}, &mut || {}],
                );
                ("handed over", report.unwrap_or_default().evicted)
            }
            48..58 => {
                store.reconcile_with(&hub, &push).unwrap();
                let (mut expected, mut source) = (contents(&store), contents(&peer));
                let options = scoped.direction(Direction::Mirror).max_delete(KEYS as u64);
                let report = store.reconcile_with(&peer, &options).unwrap();
                expected.retain(|key, _| **key < *from.as_bytes());
                expected.extend(source.split_off(from.as_bytes()));
                assert!(contents(&store) == expected);
                ("removed by a mirror", report.removed)
            }
            58..72 => ("purged", peer.purge(at(*all_synced)).unwrap()),
            _ => {
                let plan = Plan { late: Late::Drop, ..Plan::random(&mut self.rng) };
                let options = plan.options(&mut self.rng).offer_protocol_2(true);
                let stores = if self.rng.bool() { [&store, &peer] } else { [&peer, &store] };
                let report =
                    sync_over_link(stores, &options, plan.cut_after, [&mut || {}, &mut || {}]);
                assert_eq!(report.unwrap_or_default().late_dropped, 0);
                ("syncs", 1)
            }
        };
        *self.seen.entry(case).or_default() += count as usize;
    }

    fn sync_all_with_the_hub(&self) {
        for replica in self.replicas[1..].iter().chain(&self.replicas[1..]) {
            assert_eq!(replica.store.reconcile(&self.replicas[HUB].store).unwrap().held_back, 0);
        }
    }
}
