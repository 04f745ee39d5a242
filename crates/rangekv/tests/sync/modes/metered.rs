//! A metered diff or sync gives exactly the result of an unmetered one, whether or not its sketches
//! decode.

use fastrand::Rng;
use rangekv::SyncOptions;
use rangekv_reconcile::{PartKind, parts};

use crate::support::*;

fn has_sketch(frame: &[u8]) -> bool {
    frame[0] == RANGES
        && parts(&frame[1..]).unwrap().iter().any(|part| matches!(part.kind, PartKind::Sketched(_)))
}

/// Changes the records of the given ranks on alternating sides, and returns how many sketches
/// travelled and how many of them decoded.
fn check(ranks: impl Fn(&mut Rng) -> Vec<usize>, damage_sketches: bool) -> (usize, usize) {
    const DECODED: u8 = 16;
    let rng = &mut Rng::with_seed(0);
    let shared: Vec<_> = random_records(rng, 30_000, 8).into_iter().collect();
    let mut sides: [Contents; 2] = [(); 2].map(|()| shared.iter().cloned().collect());
    for (index, rank) in ranks(rng).into_iter().enumerate() {
        let (place, (version, value)) = shared[rank].clone();
        let value = [value, None, Some(vec![1]), Some(vec![2; 300])][rng.usize(..4)].clone();
        sides[index % 2].insert(place, (version + 1, value));
    }
    let expected = expected_differences(&sides[0], &sides[1]);
    let [here, there] = sides.each_ref().map(store_of);
    assert!(diff_over([&here, &there], &SyncOptions::new(), |_, _| true).1 == expected);

    let (mut sketches, mut decoded) = (0, 0);
    let mut link = |_, frame: &mut Vec<u8>| {
        decoded += usize::from(frame[0] == RANGES && frame[1] & DECODED != 0);
        if has_sketch(frame) {
            sketches += 1;
            *frame.last_mut().unwrap() ^= u8::from(damage_sketches);
        }
        true
    };
    for seed in 0..5 {
        let options = SyncOptions::new().metered(true).seed(seed);
        assert!(diff_over([&here, &there], &options, &mut link).1 == expected);
    }
    carry(&mut sessions(&here, &there, &SyncOptions::new().metered(true).seed(0)), link).unwrap();
    let newest =
        |place: &Place| (place.clone(), sides[0][place].clone().max(sides[1][place].clone()));
    let winners: Contents = sides[0].keys().map(newest).collect();
    assert!(contents(&here) == winners && contents(&there) == winners);
    (sketches, decoded)
}

fn scattered(rng: &mut Rng) -> Vec<usize> {
    rng.choose_multiple(0..30_000, 80)
}

#[test]
fn scattered_updates_decode_at_the_first_try() {
    assert_eq!(check(scattered, false), (6, 6));
}

#[test]
fn clustered_updates_overflow_the_sketch_and_are_still_found() {
    let (sketches, decoded) = check(|_| (7000..7400).chain([100, 20_000]).collect(), false);
    assert!(sketches > decoded, "{decoded} of {sketches}");
}

#[test]
fn sketches_that_never_decode_change_nothing() {
    let (sketches, decoded) = check(scattered, true);
    assert!(sketches >= 6 && decoded == 0, "{decoded} of {sketches}");
}

/// Changes ever more records, on alternating sides, and compares the bytes of two diffs each time.
fn compare_with_the_default(records: usize) {
    let rng = &mut Rng::with_seed(records as u64);
    let shared = random_records(rng, records, 8);
    let stores = [store_of(&shared), store_of(&shared)];
    // Other page boundaries, as replicas have that were not copied.
    stores[1].compact().unwrap();
    let mut places: Vec<_> = shared.into_keys().collect();
    rng.shuffle(&mut places);
    let mut changed = 0;
    while changed < records {
        let total = (changed * 2).clamp(1, records);
        let mut changes = [Contents::new(), Contents::new()];
        for (index, old) in places.iter().enumerate().take(total).skip(changed) {
            let new = place(rng.u128(..).to_be_bytes());
            let place = if rng.bool() { old.clone() } else { new };
            changes[index % 2].insert(place, (1_700_000_000_000_001, Some(vec![1])));
        }
        stores.iter().zip(&changes).for_each(|(store, changes)| write(store, changes));
        changed = total;
        let [plain, metered] = [false, true].map(|metered| {
            let options = SyncOptions::new().metered(metered).seed(changed as u64);
            let report = diff(&stores[0], &stores[1], &options);
            assert_eq!(report.only_here + report.only_there + report.different, changed as u64);
            (report.bytes_sent + report.bytes_received, report.round_trips)
        });
        println!("{changed} among {records}: {metered:?} metered, {plain:?} by default");
        assert!(metered.0 <= plain.0 && metered.1 <= plain.1 + 1);
    }
}

#[test]
fn metering_costs_no_more_bytes_at_any_number_of_differences() {
    // 60,000 records end in ranges of the same size as a million.
    [60, 500, 4000, 15_000, 60_000].into_iter().for_each(compare_with_the_default);
    if is_long_run() {
        [250_000, 1_000_000].into_iter().for_each(compare_with_the_default);
    }
}
