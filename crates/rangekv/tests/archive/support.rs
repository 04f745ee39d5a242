//! What the scenarios share.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use rangekv::{Archive, ArchiveError, Direction, Error, Options, Store, SyncOptions, Version};

use crate::files::Files;

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub fn new_archive() -> (Files, Archive) {
    let files = Files::default();
    files.archive().init().unwrap();
    (files.clone(), files.archive())
}

pub fn store() -> Store {
    Store::temporary().unwrap()
}

/// One that has pulled all of `archive`.
pub fn newcomer(archive: &Archive) -> Store {
    let new = store();
    new.reconcile_with(archive, &towards(Direction::Pull)).unwrap();
    new
}

pub fn towards(direction: Direction) -> SyncOptions {
    SyncOptions::new().direction(direction)
}

/// Gives each of these keys random bytes.
pub fn fill(store: &Store, keys: impl IntoIterator<Item = usize>, value_bytes: usize) {
    let mut txn = store.write().unwrap();
    keys.into_iter()
        .for_each(|key| txn.insert(format!("key/{key:06}"), random(value_bytes)).unwrap());
    txn.commit().unwrap();
}

pub fn random(bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    fastrand::fill(&mut value);
    value
}

/// Those of the default tree.
pub fn values(store: &Store) -> BTreeMap<Vec<u8>, Vec<u8>> {
    store
        .iter()
        .map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap())
        .collect()
}

pub fn text(store: &Store, key: &str) -> Option<String> {
    store.get(key).unwrap().map(|value| String::from_utf8(value.to_vec()).unwrap())
}

pub fn now() -> Version {
    SystemTime::now().into()
}

/// The time of the latest state.
pub fn latest(archive: &Archive) -> Version {
    archive.list().unwrap().states.last().unwrap().time
}

/// A store whose clock is ahead by as many days as the number says.
pub fn store_ahead(days: u64) -> (Store, Arc<AtomicU64>) {
    let ahead = Arc::new(AtomicU64::new(days));
    let read = Arc::clone(&ahead);
    (
        Options::new()
            .clock(move || SystemTime::now() + DAY * read.load(Relaxed) as u32)
            .temporary()
            .unwrap(),
        ahead,
    )
}

/// The files that an error names.
pub fn named<T: std::fmt::Debug>(outcome: rangekv::Result<T>) -> Vec<String> {
    match outcome {
        Err(Error::Archive(ArchiveError::Damaged { files, .. })) => {
            files.into_iter().map(|it| it.name).collect()
        }
        other => panic!("no damage was named: {other:?}"),
    }
}

pub fn pack_names(files: &Files) -> Vec<String> {
    files.contents().keys().filter(|name| name.starts_with("packs/")).cloned().collect()
}
