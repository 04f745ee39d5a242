//! Bytes, round trips and page reads. A limit on bytes is about a quarter above what is sent, among
//! 100,000 records or, in a long run, a million.

use fastrand::Rng;
use rangekv::{Options, Store, SyncOptions};

use crate::support::*;

fn shared_records() -> Contents {
    random_records(&mut Rng::with_seed(0), if is_long_run() { 1_000_000 } else { 100_000 }, 100)
}

#[test]
fn differences_are_found_and_mended_within_the_limits() {
    let (shared, rng) = (shared_records(), &mut Rng::with_seed(1));
    let here = store_of(&shared);
    // Another history gives other page boundaries, as replicas have that were not copied.
    let mut earlier = shared.clone();
    earlier.values_mut().step_by(200).for_each(|record| *record = (1, Some(vec![0; 400])));
    let there = store_of(&earlier);
    write(&there, &shared.into_iter().step_by(200).collect());

    // In protocol 3 the first sync brings a bookmark, and the second shows it.
    for (protocol, most) in [(2, 120), (3, 150), (3, 150)] {
        let equal = sync(&here, &there, &SyncOptions::new().offer_protocol(protocol));
        println!("equal: {} bytes", traffic(&equal));
        assert!(equal.round_trips == 1 && traffic(&equal) <= most, "{equal:?}");
    }

    // For so many more records on each side: the most bytes unmetered and metered.
    let (few, many, mending) = match is_long_run() {
        false => ([22_500, 12_500], [100_000, 80_000], 240_000),
        true => ([42_000, 12_500], [225_000, 135_000], 360_000),
    };
    for (more, total, limits) in [(50, 100, few), (450, 1000, many)] {
        write(&here, &random_records(rng, more, 100));
        write(&there, &random_records(rng, more, 100));
        for (metered, limit) in [false, true].into_iter().zip(limits) {
            for_each_seed(2, |seed, _| {
                let report = diff(&here, &there, &SyncOptions::new().metered(metered).seed(seed));
                let (bytes, round_trips) =
                    (report.bytes_sent + report.bytes_received, report.round_trips);
                println!(
                    "{total} differences, metered {metered}: {bytes} bytes, {round_trips} round trips"
                );
                assert_eq!((report.only_here, report.only_there), (total / 2, total / 2));
                assert!(bytes <= limit && round_trips <= 4);
            });
        }
    }
    let report = sync(&here, &there, &SyncOptions::new().seed(0));
    println!("sync: {} bytes, {} round trips", traffic(&report), report.round_trips);
    assert_eq!((report.sent, report.received), (500, 500));
    assert!(traffic(&report) <= mending && report.round_trips <= 5, "{report:?}");
}

#[test]
fn a_first_copy_streams_in_one_turn_or_in_a_few_that_grow() {
    let full = store_of(&random_records(&mut Rng::with_seed(2), 50_000, 100));
    for (protocol, turns) in [(2, 1), (3, 3)] {
        let [pulling, pushed] = [(); 2].map(|()| Store::temporary().unwrap());
        let options = SyncOptions::new().offer_protocol(protocol);
        let (pull, push) = (sync(&pulling, &full, &options), sync(&full, &pushed, &options));
        assert_eq!(
            (pull.received, pull.round_trips, push.sent, push.round_trips),
            (50_000, turns, 50_000, turns + 1)
        );
        assert!(traffic(&pull) < 50_000 * 120, "{pull:?}");
        for copy in [pulling, pushed] {
            assert_eq!(copy.fingerprint(..).unwrap(), full.fingerprint(..).unwrap());
        }
    }
}

#[test]
fn equal_stores_read_no_page_of_their_trees_and_one_difference_reads_a_few() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["here", "there"].map(|name| folder.path().join(name));
    write(&Store::open(&paths[0]).unwrap(), &random_records(&mut Rng::with_seed(3), 50_000, 100));
    std::fs::copy(&paths[0], &paths[1]).unwrap();
    let pages_read_by_diff = || {
        let stores = paths.each_ref().map(|path| Options::new().open(path).unwrap());
        // Finding the trees reads the catalog, which is no part of them.
        stores.iter().for_each(|store| drop((store.tree_names(), store.len())));
        let before = stores.each_ref().map(Store::pages_read);
        diff(&stores[0], &stores[1], &SyncOptions::new().seed(0));
        [0, 1].map(|side| stores[side].pages_read() - before[side])
    };
    assert_eq!(pages_read_by_diff(), [0, 0]);

    Store::open(&paths[0]).unwrap().insert("one more", "").unwrap();
    // Of about 2,000 leaves and 30 branches: splits that end on page boundaries enter few leaves.
    let pages = pages_read_by_diff();
    assert!(pages.iter().all(|pages| (1..=40).contains(pages)), "{pages:?}");
}

/// More ids than fit one message, so the sides come back to the rest of the scope.
#[test]
fn every_second_record_missing_is_mended() {
    let count = if is_long_run() { 2_000_000 } else { 40_000 };
    let all = random_records(&mut Rng::with_seed(4), count, 0);
    let half =
        all.iter().step_by(2).map(|(place, record)| (place.clone(), record.clone())).collect();
    let (full, sparse) = (store_of(&all), store_of(&half));
    assert_eq!(diff(&full, &sparse, &SyncOptions::new()).only_here, count as u64 / 2);
    assert_eq!(sync(&sparse, &full, &SyncOptions::new()).received, count as u64 / 2);
    assert_eq!(sparse.fingerprint(..).unwrap(), full.fingerprint(..).unwrap());
}
