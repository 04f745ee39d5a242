//! One simulated machine: a store on a simulated disk, a wall clock that may be wrong, and an application.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use rangekv::{Durability, Store};

use super::model::{MERGING, Place, State, TREES, brief};
use crate::sim::SimDisk;
use crate::support::*;

pub const KEYS: usize = 150;

pub struct Replica {
    pub store: Store,
    disk: SimDisk,
    /// Whether each commit is synced.
    pub durable: bool,
    pub clock: HandClock,
    /// How far the wall clock is ahead of the true time.
    pub skew: i64,
    /// The true time until which it does not sync.
    pub away_until: u64,
    /// The highest version at which it has known each key of the default tree to be deleted.
    pub deletes_known: BTreeMap<Vec<u8>, u64>,
}

impl Replica {
    pub fn new(durable: bool, format: u32) -> Self {
        let (clock, disk) = (HandClock::at(START), SimDisk::default());
        disk.options().format(format).open("store").unwrap();
        let store = open(&disk, &clock, durable);
        // Its name and its merge function are to outlast any crash.
        store.flush().unwrap();
        Self { store, disk, durable, clock, skew: 0, away_until: 0, deletes_known: BTreeMap::new() }
    }

    pub fn restart(self) -> Self {
        drop(self.store);
        Self { store: open(&self.disk, &self.clock, self.durable), ..self }
    }

    /// Starts anew from what a power cut leaves. The old handle has a disk that nothing reads.
    pub fn cut_power(&mut self, rng: &mut Rng) {
        self.disk = SimDisk::holding(self.disk.media().after_power_cut(rng));
        self.store = open(&self.disk, &self.clock, self.durable);
        if !self.durable {
            self.deletes_known.clear();
        }
    }

    /// What it would have if it lost power now.
    pub fn after_power_cut(&self, rng: &mut Rng) -> State {
        let disk = SimDisk::holding(self.disk.media().after_power_cut(rng));
        self.state_of(&open(&disk, &self.clock, true))
    }

    pub fn horizon(&self) -> u64 {
        horizon(&self.store)
    }

    fn state_of(&self, store: &Store) -> State {
        let trees = TREES.map(|name| contents(&store.open_tree(name).unwrap()));
        State { trees, horizon: horizon(store), now: self.clock.now() }
    }

    /// Reads the whole store, and panics if a key that it knew to be deleted has come back.
    pub fn observe(&mut self) -> State {
        let state = self.state_of(&self.store);
        for (key, record) in &state.trees[0] {
            let deleted = self.deletes_known.entry(key.clone()).or_default();
            match record {
                (version, None) => *deleted = *version.max(deleted),
                (version, _) => assert!(*version > *deleted, "{} is back", key.escape_ascii()),
            }
        }
        state
    }

    /// Makes a random write, checks the record that it left, and returns that.
    pub fn write(&self, rng: &mut Rng) -> (Place, Plain) {
        let index = usize::from(rng.u8(..4) == 0);
        let tree = self.store.open_tree(TREES[index]).unwrap();
        // Low keys are written more often, so that replicas conflict over them.
        let bound = rng.usize(1..=KEYS);
        let key = key(rng.usize(..bound));
        let read = || tree.get_record(&key).unwrap().map(plain);
        let (old, value) = (read(), random_value(index, rng));
        match &value {
            Some(value) => tree.insert(&key, value).unwrap(),
            None => tree.remove(&key).unwrap(),
        }
        let new = read().unwrap();
        let sound = if index == MERGING {
            new == match (old.clone(), value) {
                (None, value) => (0, value),
                (Some((generation, _)), None) => (generation, None),
                (Some((generation, None)), value) => (generation + 1, value),
                (Some((generation, Some(old))), Some(new)) => {
                    (generation, Some(union(&[], &old, &new)))
                }
            }
        } else {
            let beats_old = old.as_ref().is_none_or(|old| new.0 > old.0);
            new.1 == value && new.0 >= self.clock.now() && beats_old
        };
        assert!(sound, "a write made {} of {}", brief(Some(&new)), brief(old.as_ref()));
        ((index, key.into_bytes()), new)
    }
}

fn open(disk: &SimDisk, clock: &HandClock, durable: bool) -> Store {
    let durability = if durable { Durability::Durable } else { Durability::Deferred };
    let options = clock.options().disk(Arc::new(disk.clone())).durability(durability);
    options.cache_bytes(512 << 10).merge(TREES[MERGING], "union", union).open("store").unwrap()
}

fn horizon(store: &Store) -> u64 {
    store.snapshot().unwrap().horizon().unwrap_or_default().as_micros()
}

/// Values repeat, and some are large enough to be offered first or to span frames.
fn random_value(tree: usize, rng: &mut Rng) -> Option<Vec<u8>> {
    let length = match rng.u8(..100) {
        0..25 => return None,
        _ if tree == MERGING => return Some(vec![rng.u8(..)]),
        25 => 80_000,
        26..45 => 600,
        _ => rng.usize(..40),
    };
    let mut value = vec![b'v'; length];
    value.push(rng.u8(..3));
    Some(value)
}
