//! Records that meet: ties, different histories, and more late records than one turn can offer.

use fastrand::Rng;
use rangekv::{Direction, HoldReason, Late, Side, Store, SyncOptions};

use crate::support::*;

#[test]
fn a_tie_has_one_winner_and_a_second_sync_moves_nothing() {
    // The large values agree for longer than an offer shows.
    for prefix in [vec![], vec![7; 1000]] {
        let [low, high] = [b"a", b"b"]
            .map(|end| Contents::from([(place("key"), (5, Some([&prefix[..], end].concat())))]));
        for (ours, theirs) in [(&low, &high), (&high, &low)] {
            let (here, there) = (store_of(ours), store_of(theirs));
            let first = sync(&here, &there, &SyncOptions::new());
            assert_eq!(first.sent + first.received, 1);
            assert!(contents(&here) == high && contents(&there) == high);
            let second = sync(&here, &there, &SyncOptions::new());
            assert_eq!((second.sent, second.received, second.round_trips), (0, 0, 1));
        }
    }
}

#[test]
fn the_same_records_written_in_other_orders_and_batches_are_equal() {
    let rng = &mut Rng::with_seed(0);
    let records = random_records(rng, 3000, 40);
    let (at_once, piecemeal) = (store_of(&records), store_of(&Contents::new()));
    let mut shuffled: Vec<_> = records.into_iter().collect();
    rng.shuffle(&mut shuffled);
    for batch in shuffled.chunks(97) {
        write(&piecemeal, &batch.iter().cloned().collect());
    }
    let report = diff(&at_once, &piecemeal, &SyncOptions::new());
    assert_eq!((report.total(), report.round_trips), (0, 1));
}

#[test]
fn a_diff_leaves_both_files_as_they_were() {
    let folder = tempfile::tempdir().unwrap();
    let stores = [0, 1].map(|seed| {
        let store = Store::open(folder.path().join(seed.to_string())).unwrap();
        write(&store, &random_records(&mut Rng::with_seed(seed), 500, 300));
        store.purge(at(seed)).unwrap();
        store
    });
    let files = || stores.each_ref().map(|store| std::fs::read(store.path()).unwrap());
    let before = files();
    let found = diff(&stores[0], &stores[1], &SyncOptions::new());
    assert!(files() == before);
    let report = sync(&stores[0], &stores[1], &SyncOptions::new());
    assert_eq!((found.only_here, found.only_there), (report.sent, report.received));
}

#[test]
fn more_late_records_than_a_turn_can_offer_are_all_held_kept_or_dropped() {
    const COUNT: u64 = 70_000;
    let old: Contents =
        (0..COUNT).map(|key| (place(key.to_be_bytes()), (1, Some(vec![])))).collect();
    let pair = || {
        let purged = store_of(&Contents::from([(place("new"), (20, Some(vec![])))]));
        purged.remove_at("gone", at(2)).and(purged.assume_whole(..)).unwrap();
        purged.purge(at(10)).unwrap();
        (purged, store_of(&old))
    };
    let lengths = |stores: [&Store; 2]| stores.map(|store| store.len().unwrap());

    let (purged, absent) = pair();
    let report =
        sync(&purged, &absent, &SyncOptions::new().direction(Direction::Pull).late(Late::Drop));
    assert_eq!((report.held_back, report.held.len(), report.late_dropped), (COUNT, 10_000, 0));
    let report = sync(&absent, &purged, &SyncOptions::new());
    assert_eq!(
        (report.held_back, report.held[0].reason, report.held[0].side),
        (COUNT, HoldReason::Late, Side::There)
    );
    assert_eq!(lengths([&purged, &absent]), [1, COUNT + 1]);
    let report = sync(&purged, &absent, &SyncOptions::new().late(Late::Drop));
    assert_eq!(
        (report.held_back, report.late_dropped, lengths([&purged, &absent])),
        (0, COUNT, [1, 1])
    );

    let (purged, absent) = pair();
    let report = sync(&absent, &purged, &SyncOptions::new().late(Late::Keep));
    assert_eq!((report.held_back, report.late_kept, report.sent), (0, COUNT, COUNT));
    assert_eq!(purged.fingerprint(..).unwrap(), absent.fingerprint(..).unwrap());
}

#[test]
fn a_pull_keeps_a_late_record_without_writing_the_peer() {
    let old = Contents::from([(place("old"), (1, Some(b"value".to_vec())))]);
    let (purged, absent) = (store_of(&Contents::new()), store_of(&old));
    purged.purge(at(10)).unwrap();
    let report =
        sync(&purged, &absent, &SyncOptions::new().direction(Direction::Pull).late(Late::Keep));
    assert_eq!((report.held_back, report.late_kept), (0, 1));
    assert_eq!(contents(&purged)[&place("old")], (10, Some(b"value".to_vec())));
    assert!(contents(&absent) == old);
}
