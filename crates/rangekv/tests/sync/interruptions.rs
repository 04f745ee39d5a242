//! A sync that is cut off keeps what it has, and one that runs does not stand in the way of writes.

use std::time::Duration;

use fastrand::Rng;
use rangekv::{Cancel, Error, Store, SyncError, SyncOptions};

use crate::support::*;

#[test]
fn after_nine_tenths_the_next_sync_moves_about_one_tenth() {
    let full = store_of(&random_records(&mut Rng::with_seed(0), 50_000, 100));
    let whole = traffic(&sync(&store_of(&Contents::new()), &full, &SyncOptions::new()));
    let (copy, mut carried) = (store_of(&Contents::new()), 0);
    let link = |_, frame: &mut Vec<u8>| {
        carried += frame.len() as u64;
        carried < whole * 9 / 10
    };
    carry(&mut sessions(&copy, &full, &SyncOptions::new()), link).unwrap();

    let rest = sync(&copy, &full, &SyncOptions::new());
    assert!((whole / 12..whole / 8).contains(&traffic(&rest)), "{} of {whole}", traffic(&rest));
    assert_eq!(copy.fingerprint(..).unwrap(), full.fingerprint(..).unwrap());
}

#[test]
fn a_cut_at_any_frame_leaves_only_whole_records() {
    let records = random_records(&mut Rng::with_seed(1), 3, 150_000);
    let (full, mut sizes) = (store_of(&records), Vec::new());
    for frames in 0..20 {
        let (copy, mut carried) = (store_of(&Contents::new()), 0..frames);
        carry(&mut sessions(&copy, &full, &SyncOptions::new()), |_, _| carried.next().is_some())
            .unwrap();
        let arrived = contents(&copy);
        assert!(arrived.iter().all(|(place, record)| records[place] == *record));
        sizes.push(arrived.len());
        assert_eq!(sync(&copy, &full, &SyncOptions::new()).received as usize, 3 - arrived.len());
    }
    sizes.dedup();
    assert_eq!(sizes, [0, 1, 2, 3]);
}

#[test]
fn both_stores_can_be_written_between_any_two_frames() {
    let rng = &mut Rng::with_seed(2);
    let before = [(); 2].map(|()| random_records(rng, 3000, 2000));
    let stores: [Store; 2] = before.each_ref().map(|records| {
        let store = quick_options().lock_timeout(Duration::ZERO).temporary().unwrap();
        write(&store, records);
        store
    });
    // Each write beats a record that the sync is about to bring, and must outlast it.
    let mut overwritten = before.each_ref().map(|records| records.keys().rev());
    let mut written = Vec::new();
    let link = |sender: usize, _: &mut Vec<u8>| {
        for side in [sender, 1 - sender] {
            let (_, key) = overwritten[1 - side].next().unwrap();
            stores[side].insert(key, "newer").unwrap();
            written.push((side, key));
        }
        true
    };
    carry(&mut sessions(&stores[0], &stores[1], &SyncOptions::new()), link).unwrap();
    assert!(stores.iter().all(|store| store.len().unwrap() == 6000));
    assert!(written.iter().all(|(side, key)| stores[*side].get(key).unwrap().unwrap() == "newer"));
}

#[test]
fn a_store_that_defers_its_commits_has_nothing_left_to_flush_when_it_acknowledges() {
    let folder = tempfile::tempdir().unwrap();
    let receiver = quick_options().open(folder.path().join("store")).unwrap();
    let flush_writes = || {
        let before = std::fs::read(receiver.path()).unwrap();
        receiver.flush().unwrap();
        std::fs::read(receiver.path()).unwrap() != before
    };
    receiver.insert("deferred", "").unwrap();
    assert!(flush_writes());

    let sender = store_of(&random_records(&mut Rng::with_seed(3), 10, 10));
    let link = |side, frame: &mut Vec<u8>| {
        assert!((side, frame[0]) != (1, END) || !flush_writes());
        true
    };
    carry(&mut sessions(&sender, &receiver, &SyncOptions::new()), link).unwrap();
    assert_eq!(receiver.len().unwrap(), 11);
}

#[test]
fn a_cancelled_side_tells_its_peer_and_stays_failed() {
    let (cancel, store) = (Cancel::new(), store_of(&Contents::new()));
    let [mut ours, mut theirs] =
        sessions(&store, &store, &SyncOptions::new().cancel(cancel.clone()));
    cancel.cancel();
    let error = ours.poll_frame().unwrap_err();
    assert!(matches!(error, Error::Sync(SyncError::Cancelled)));
    let told = theirs.handle_frame(&ours.farewell(&error).unwrap()).unwrap_err();
    assert!(told.to_string().contains("the peer failed: the sync was cancelled"), "{told}");
    assert!(theirs.farewell(&told).is_none());
    assert!(matches!(ours.poll_frame(), Err(Error::Sync(SyncError::Over))) && !ours.is_done());
}
