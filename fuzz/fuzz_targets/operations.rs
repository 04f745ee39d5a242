//! Runs a sequence of operations on a store and on a `BTreeMap`, and compares every answer.

#![no_main]

use std::collections::BTreeMap;
use std::time::{Duration, UNIX_EPOCH};

use arbitrary::{Arbitrary, Unstructured};
use libfuzzer_sys::fuzz_target;
use rangekv::{Durability, MAX_KEY_BYTES, Snapshot, Store, Transaction, Version, View};
use rangekv_fuzz::sim::SimDisk;
use rangekv_fuzz::{NOW_MICROS, STORE, options, write_seeds};

const TREES: [&str; 2] = ["", "other"];
const MAX_OPERATIONS: usize = 48;

/// Later than every version that a run issues.
const PURGE_MICROS: u64 = NOW_MICROS + 1_000_000;

type Model = [BTreeMap<Vec<u8>, Vec<u8>>; TREES.len()];

#[derive(Arbitrary, Clone, Copy, Debug)]
struct Key {
    shape: u8,
    number: u8,
}

impl Key {
    fn bytes(self) -> Vec<u8> {
        let Self { shape, number } = self;
        let padded =
            |bytes: usize| [&[shape % 8, number / 8][..], &vec![0; bytes - 3], &[number]].concat();
        match shape % 8 {
            0 => vec![0; usize::from(number) % 12],
            1 => vec![0xff; usize::from(number) * 4],
            2 | 3 => padded(3),
            4 => padded(16),
            5 => padded(300),
            6 => padded(MAX_KEY_BYTES),
            _ => padded(3 + usize::from(number) * 4),
        }
    }

    /// This key and up to 31 after it.
    fn run(self, more: u8) -> impl Iterator<Item = Vec<u8>> {
        (0..=more % 32)
            .map(move |step| Self { number: self.number.wrapping_add(step), ..self }.bytes())
    }
}

#[derive(Arbitrary, Debug)]
enum Operation {
    Insert { other: bool, first: Key, more: u8, length: u16, shrink: u8 },
    Remove { other: bool, first: Key, more: u8 },
    Read { other: bool, from: Key, to: Key },
    Commit,
    RollBack,
    Pin,
    Purge { other: bool },
    Compact,
    Upgrade,
    Reopen { deferred: bool, cache_pages: u8 },
}

struct Run {
    disk: SimDisk,
    store: Store,
    committed: Model,
    open: Option<(Transaction, Model)>,
    pinned: Vec<(Snapshot, Model)>,
}

impl Run {
    fn apply(&mut self, operation: Operation, fill: u8) {
        match operation {
            Operation::Insert { other, first, more, length, shrink } => {
                let value = vec![fill; usize::from(length % 10_000) >> (shrink % 8)];
                let (txn, model) = self.transaction();
                for key in first.run(more) {
                    txn.open_tree(TREES[usize::from(other)]).unwrap().insert(&key, &value).unwrap();
                    model[usize::from(other)].insert(key, value.clone());
                }
            }
            Operation::Remove { other, first, more } => {
                let (txn, model) = self.transaction();
                for key in first.run(more) {
                    txn.open_tree(TREES[usize::from(other)]).unwrap().remove(&key).unwrap();
                    model[usize::from(other)].remove(&key);
                }
            }
            Operation::Read { other, from, to } => {
                let (txn, model) = self.transaction();
                let (tree, model) =
                    (txn.open_tree(TREES[usize::from(other)]).unwrap(), &model[usize::from(other)]);
                let (from, to) = (from.bytes(), to.bytes());
                assert_eq!(
                    tree.get(&from).unwrap().as_deref(),
                    model.get(&from).map(Vec::as_slice)
                );
                compare_range(&tree.view().unwrap(), model, &from, &to);
            }
            Operation::Commit => self.commit(),
            Operation::RollBack => self.open = None,
            Operation::Pin => {
                self.pinned.push((self.store.snapshot().unwrap(), self.committed.clone()))
            }
            Operation::Purge { other } => self.purge(TREES[usize::from(other)], fill),
            Operation::Compact => {
                self.settle();
                self.store.compact().unwrap();
            }
            Operation::Upgrade => {
                self.commit();
                self.store.upgrade().unwrap();
            }
            Operation::Reopen { deferred, cache_pages } => {
                self.commit();
                let durability = if deferred { Durability::Deferred } else { Durability::Durable };
                let options = options(&self.disk).cache_bytes(usize::from(cache_pages) << 12);
                self.store = options.durability(durability).open(STORE).unwrap();
            }
        }
    }

    fn transaction(&mut self) -> &mut (Transaction, Model) {
        self.open.get_or_insert_with(|| (self.store.write().unwrap(), self.committed.clone()))
    }

    fn commit(&mut self) {
        if let Some((txn, model)) = self.open.take() {
            txn.commit().unwrap();
            self.committed = model;
        }
    }

    /// Purges every tombstone, through a handle whose clock is far enough ahead.
    fn purge(&mut self, tree: &str, round: u8) {
        self.commit();
        let now = Duration::from_micros(PURGE_MICROS) + Duration::from_secs(round.into());
        let store = options(&self.disk).clock(move || UNIX_EPOCH + now).open(STORE).unwrap();
        let tree = store.open_tree(tree).unwrap();
        tree.purge(Version::from(UNIX_EPOCH + now)).unwrap();
        assert_eq!(tree.snapshot().unwrap().summary(..).unwrap().tombstones, 0);
    }

    /// Commits, then checks and drops every snapshot.
    fn settle(&mut self) {
        self.commit();
        self.pinned.push((self.store.snapshot().unwrap(), self.committed.clone()));
        for (snapshot, model) in self.pinned.drain(..) {
            for (name, model) in TREES.iter().zip(&model) {
                let found = snapshot.open_tree(name).unwrap().iter().map(owned);
                assert!(found.eq(model.clone()), "a snapshot differs from the model");
            }
        }
    }
}

fn owned(entry: rangekv::Result<(rangekv::Bytes, rangekv::Bytes)>) -> (Vec<u8>, Vec<u8>) {
    entry.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap()
}

fn compare_range(view: &View<'_>, model: &BTreeMap<Vec<u8>, Vec<u8>>, from: &[u8], to: &[u8]) {
    let inside = model.iter().filter(|(key, _)| (from..to).contains(&key.as_slice()));
    let expected: Vec<_> = inside.map(|(key, value)| (key.clone(), value.clone())).collect();
    assert_eq!(view.count(from..to).unwrap(), expected.len() as u64);
    assert_eq!(view.summary(from..to).unwrap().records, expected.len() as u64);
    assert!(view.range(from..to).rev().map(owned).eq(expected.into_iter().rev()));
    let rank = model.keys().filter(|key| key.as_slice() < from).count();
    assert_eq!(view.rank(from).unwrap(), rank as u64);
    let selected = view.select(rank as u64).unwrap().map(|(key, _)| key.to_vec());
    assert_eq!(selected.as_ref(), model.keys().nth(rank));
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(0);
    (1..40).map(move |size| std::iter::repeat_with(|| rng.u8(..)).take(size * 10).collect())
}

fuzz_target!(init: write_seeds("operations", seeds()), |input: &[u8]| {
    let disk = SimDisk::default();
    let store = options(&disk).format(1 + input.len() as u32 % 3).open(STORE).unwrap();
    let mut run = Run { disk, store, committed: Model::default(), open: None, pinned: Vec::new() };
    let mut input = Unstructured::new(input);
    for round in 0..MAX_OPERATIONS {
        match input.arbitrary() {
            Ok(operation) if !input.is_empty() => run.apply(operation, round as u8),
            _ => break,
        }
    }
    run.settle();
    let damage = run.store.verify().unwrap();
    assert!(damage.is_empty(), "{damage:?}");
});
