//! Stores and checks that the tests share.

use std::fmt::Debug;
use std::path::PathBuf;
use std::time::Duration;

use rangekv::{Durability, Options, Store};
use tempfile::TempDir;

/// Far longer than anything that a test waits for should take.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A path for a store, and the directory that must outlive it.
pub fn place() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.rkv");
    (directory, path)
}

pub fn deferred() -> Options {
    Options::new().durability(Durability::Deferred)
}

pub fn key(number: u32) -> [u8; 4] {
    number.to_be_bytes()
}

pub fn load(store: &Store, records: u32, value_bytes: usize) {
    let mut txn = store.write().unwrap();
    (0..records).for_each(|n| txn.insert(key(n), vec![n as u8; value_bytes]).unwrap());
    txn.commit().unwrap();
}

#[track_caller]
pub fn assert_fails<T: Debug>(result: rangekv::Result<T>, saying: &str) {
    let message = result.unwrap_err().to_string();
    assert!(message.contains(saying), "{message}");
}
