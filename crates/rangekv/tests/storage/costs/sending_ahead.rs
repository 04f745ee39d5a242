//! A large transaction starts its sync while it still writes, if its pages are likely to last.

use fastrand::Rng;
use rangekv::{Durability, Error, Options, StorageError, Transaction};

use crate::sim::{Call, Fault, SimDisk};
use crate::support::{STORE, all_records, assert_sound, key, load, loaded_disk, value};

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
fn a_transaction_that_replaces_its_own_pages_soon_stops_sending_them() {
    type Round = fn(&mut Transaction, u32);
    let ways: [Round; 2] = [
        |txn, round| txn.insert("key", vec![round as u8; 1 << 20]).unwrap(),
        |txn, round| {
            (0..200).for_each(|n| txn.insert(key((n * 97 + round) % 20_000), value(n)).unwrap());
            txn.view().unwrap();
        },
    ];
    for write in ways {
        let disk = loaded_disk(20_000);
        let store = disk.options().cache_bytes(1 << 20).open(STORE).unwrap();
        let mut txn = store.write().unwrap();
        (0..3).for_each(|round| write(&mut txn, round));
        let (started, written) = (disk.syncs_started(), disk.bytes_written());
        (3..40).for_each(|round| write(&mut txn, round));
        txn.commit().unwrap();
        assert!(disk.bytes_written() - written > 10 << 20);
        assert_eq!(disk.syncs_started(), started);
    }
}

#[test]
fn a_commits_own_durability_decides() {
    use Durability::{Deferred, Durable};
    for (handle, commit) in [(Deferred, Durable), (Durable, Deferred)] {
        let disk = SimDisk::default();
        let store = disk.options().durability(handle).open(STORE).unwrap();
        let mut txn = store.write().unwrap();
        (0..5000).for_each(|number| txn.insert(key(number), value(number)).unwrap());
        txn.commit_with(commit).unwrap();
        assert_eq!(disk.syncs_started() > 0, commit == Durable);
    }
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
