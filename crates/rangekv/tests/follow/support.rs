//! Stores, clocks and servers for the scenarios.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use rangekv::{Options, Remote, Secret, Server, ServerOptions, Store, Tree, Version};

/// Only a test that fails waits this long.
pub const LONG: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(60 * 60);

pub fn empty() -> Store {
    Store::temporary().unwrap()
}

/// A store whose wall clock is ahead by as many seconds as the number says.
pub fn with_clock() -> (Store, Arc<AtomicU64>) {
    let ahead = Arc::new(AtomicU64::new(0));
    let seconds = Arc::clone(&ahead);
    let clock = move || SystemTime::now() + Duration::from_secs(seconds.load(Relaxed));
    (Options::new().clock(clock).temporary().unwrap(), ahead)
}

pub fn in_hours(hours: u32) -> Version {
    (SystemTime::now() + HOUR * hours).into()
}

pub fn hours_ago(hours: u32) -> Version {
    (SystemTime::now() - HOUR * hours).into()
}

/// Inserts records of 116 bytes in one commit.
pub fn fill(tree: &Tree, numbers: Range<u32>) {
    let mut txn = tree.write().unwrap();
    for number in numbers {
        txn.insert(format!("key/{number:012}"), format!("{number:100}")).unwrap();
    }
    txn.commit().unwrap();
}

pub fn noise(seed: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    fastrand::Rng::with_seed(seed).fill(&mut value);
    value
}

pub fn text(tree: &Tree, key: &str) -> Option<String> {
    tree.get(key).unwrap().map(|value| String::from_utf8(value.to_vec()).unwrap())
}

pub fn are_equal(one: &Store, other: &Store) -> bool {
    one.diff(other).unwrap().total() == 0
}

#[track_caller]
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < LONG, "it never came to hold");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn secret() -> Secret {
    Secret::new("what the followers' tests share").unwrap()
}

pub fn hub(store: &Store, options: &ServerOptions) -> (Server, Remote) {
    let server = options.start(store, "127.0.0.1:0", &secret()).unwrap();
    let address = server.local_addr();
    (server, Remote::tcp(address, &secret()))
}
