//! A large durable commit starts its sync while it still writes, and no other transaction does.

use fastrand::Rng;
use rangekv::{Durability, Error, Options, StorageError};

use crate::sim::{Call, Fault, SimDisk};
use crate::support::{STORE, all_records, assert_sound, load, loaded_disk};

/// How often a commit of `numbers` started a sync.
fn starts(options: impl FnOnce(Options) -> Options, numbers: Vec<u32>) -> u64 {
    let disk = SimDisk::default();
    load(&options(disk.options()).open(STORE).unwrap(), numbers);
    disk.syncs_started()
}

#[test]
fn only_pages_that_are_to_last_are_sent_ahead() {
    let mut shuffled: Vec<u32> = (0..10_000).collect();
    Rng::with_seed(1).shuffle(&mut shuffled);
    assert!(starts(|options| options, shuffled.clone()) > 1);
    assert_eq!(starts(|options| options, (0..100).collect()), 0);
    assert_eq!(starts(|options| options.durability(Durability::Deferred), shuffled.clone()), 0);
    assert_eq!(starts(|options| options.cache_bytes(1 << 20), shuffled), 0, "it has spilled");
}

#[test]
fn the_pages_of_a_deferred_commit_wait_for_a_whole_sync() {
    let disk = SimDisk::default();
    let other = disk.another_process().options().durability(Durability::Deferred);
    let other = other.open(STORE).unwrap();
    other.insert("deferred", "commit").unwrap();
    load(&disk.options().open(STORE).unwrap(), 0..10_000);
    assert_eq!(disk.syncs_started(), 0);
}

#[test]
fn a_failed_start_fails_the_commit_and_ends_the_handles_writing() {
    let (media, mut struck) = (loaded_disk(200).media(), 0);
    for calls in 0.. {
        let disk = SimDisk::holding(media.clone());
        let store = disk.options().open(STORE).unwrap();
        let before = all_records(&store).unwrap();
        disk.plan(Fault::Io, calls, Rng::with_seed(calls));
        let result = store.insert("large", vec![7; 1 << 20]);
        match disk.heal() {
            None => break,
            Some(Call::StartSync) => struck += 1,
            Some(_) => continue,
        }
        assert!(matches!(result, Err(Error::Storage(StorageError::Io { .. }))), "{result:?}");
        let refusal = store.insert("next", "commit").unwrap_err();
        assert!(matches!(refusal, Error::Storage(StorageError::Poisoned { .. })), "{refusal}");

        let disk = SimDisk::holding(disk.media().after_power_cut(&mut Rng::with_seed(calls)));
        let store = disk.options().open(STORE).unwrap();
        assert!(all_records(&store).unwrap() == before);
        assert_sound(&store);
    }
    assert!(struck > 0);
}
