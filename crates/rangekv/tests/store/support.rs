//! What the scenarios share: a clock set by hand, seeds, and a store's contents as plain data.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rangekv::{Direction, Durability, Options, Record, Report, Store, SyncOptions, Tree, Version};

pub const SECOND: u64 = 1_000_000;
pub const HOUR: u64 = 60 * 60 * SECOND;
pub const DAY: u64 = 24 * HOUR;
/// Where hand-set clocks start, in Unix microseconds.
pub const START: u64 = 20_000 * DAY;

/// A version and a value, or `None` for a tombstone.
pub type Plain = (u64, Option<Vec<u8>>);
pub type Contents = BTreeMap<Vec<u8>, Plain>;

/// A wall clock that moves only when it is told to.
#[derive(Clone)]
pub struct HandClock(Arc<AtomicU64>);

impl HandClock {
    pub fn at(micros: u64) -> Self {
        Self(Arc::new(micros.into()))
    }

    pub fn now(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    pub fn set(&self, micros: u64) {
        self.0.store(micros, Ordering::Relaxed);
    }

    pub fn options(&self) -> Options {
        let clock = self.clone();
        quick().clock(move || UNIX_EPOCH + Duration::from_micros(clock.now()))
    }

    pub fn store(&self) -> Store {
        self.options().temporary().unwrap()
    }
}

/// Options that do not wait for the disk at each commit.
pub fn quick() -> Options {
    Options::new().durability(Durability::Deferred)
}

pub fn one_way(direction: Direction) -> SyncOptions {
    SyncOptions::new().direction(direction)
}

pub fn at(micros: u64) -> Version {
    Version::from_micros(micros)
}

pub fn key(number: usize) -> String {
    format!("key/{number:06}")
}

/// Inserts the numbered keys in one commit.
pub fn fill(tree: &Tree, numbers: Range<usize>) {
    let mut txn = tree.write().unwrap();
    for number in numbers {
        txn.insert(key(number), format!("{number:100}")).unwrap();
    }
    txn.commit().unwrap();
}

pub fn text(tree: &Tree, key: &str) -> Option<String> {
    let value = tree.get(key).unwrap()?;
    Some(String::from_utf8(value.to_vec()).unwrap())
}

pub fn version(tree: &Tree, key: &str) -> u64 {
    tree.get_record(key).unwrap().unwrap().version.as_micros()
}

pub fn plain(record: Record) -> Plain {
    (record.version.as_micros(), record.value.map(|value| value.to_vec()))
}

pub fn contents(tree: &Tree) -> Contents {
    let records = tree.records(..).map(Result::unwrap);
    records.map(|record| (record.key.to_vec(), plain(record))).collect()
}

/// The key of each record that a sync held back, with the reason and the side that held it.
pub fn held(report: &Report) -> Vec<String> {
    assert_eq!(report.held_back, report.held.len() as u64);
    let held = report.held.iter();
    held.map(|held| format!("{} {:?} {:?}", held.key.escape_ascii(), held.reason, held.side))
        .collect()
}

/// Syncs two stores, and checks that this costs no more than it does for equal ones.
pub fn assert_converged(one: &Store, other: &Store) {
    let report = one.reconcile(other).unwrap();
    assert_eq!((report.sent, report.received, report.held_back, report.round_trips), (0, 0, 0, 1));
    assert!(report.bytes_sent + report.bytes_received <= 350);
    assert!(contents(one) == contents(other));
}

/// Orders records as last-writer-wins does.
pub fn precedence(record: &Plain) -> (u64, bool, &Option<Vec<u8>>) {
    (record.0, record.1.is_none(), &record.1)
}

/// A merge function: a value is a set of bytes.
pub fn union(_key: &[u8], one: &[u8], other: &[u8]) -> Vec<u8> {
    let set: BTreeSet<u8> = one.iter().chain(other).copied().collect();
    set.into_iter().collect()
}

/// `RANGEKV_SEED` alone if it is set; otherwise `long` seeds if `RANGEKV_LONG` is, or `quick`.
pub fn seeds(quick: u64, long: u64) -> impl Iterator<Item = u64> {
    let seeds = match std::env::var("RANGEKV_SEED") {
        Ok(seed) => seed.parse().map(|seed| seed..seed + 1).unwrap(),
        Err(_) if std::env::var_os("RANGEKV_LONG").is_some() => 0..long,
        Err(_) => 0..quick,
    };
    seeds.inspect(|seed| println!("RANGEKV_SEED={seed}"))
}

/// The bytes that this thread has read (`rchar`) or written (`wchar`).
#[cfg(target_os = "linux")] // The counters come from /proc.
pub fn thread_io(counter: &str) -> u64 {
    let counters = std::fs::read_to_string("/proc/thread-self/io").unwrap();
    let line = counters.lines().find_map(|line| line.strip_prefix(counter)).unwrap();
    line.trim_start_matches([':', ' ']).parse().unwrap()
}
