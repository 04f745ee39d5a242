//! Several syncs that bring one store the same records at once.

use fastrand::Rng;
use rangekv::{Session, Store, SyncOptions};

use super::empty;
use crate::support::*;

/// Gives the bytes of three syncs that run in step, each on a thread of its own.
fn at_once(target: &Store, source: &Store, target_starts: bool) -> u64 {
    let start = |_| match target_starts {
        true => sessions(target, source, &SyncOptions::new()),
        false => sessions(source, target, &SyncOptions::new()),
    };
    // All have their snapshots before any record moves.
    let greet = |mut sides: [Session; 2]| {
        while let Some(frame) = sides[0].poll_frame().unwrap() {
            sides[1].handle_frame(&frame).unwrap();
        }
        sides
    };
    let run = |mut sides: [Session; 2]| {
        carry(&mut sides, |_, _| true).unwrap();
        traffic(&sides[0].report())
    };
    let all = [(); 3].map(start).map(greet);
    std::thread::scope(|scope| {
        all.map(|sides| scope.spawn(move || run(sides))).map(|it| it.join().unwrap())
    })
    .iter()
    .sum()
}

#[test]
fn three_syncs_move_little_more_than_one() {
    let rng = &mut Rng::with_seed(0);
    for (count, bytes, target_starts) in
        [(12_000, 1000, true), (12_000, 1000, false), (120, 100_000, true), (1, 12_000_000, false)]
    {
        let (source, target) = (store_of(&random_records(rng, count, bytes)), empty());
        let moved = at_once(&target, &source, target_starts);
        assert!(moved < 18_000_000, "{moved} for {count} records");
        assert!(contents(&target) == contents(&source) && target.leftover_bytes().unwrap() == 0);
    }
}

#[test]
fn a_sync_that_compares_again_counts_and_holds_back_each_record_once() {
    let rng = &mut Rng::with_seed(1);
    let (shared, own) = (random_records(rng, 3000, 1000), random_records(rng, 100, 10));
    let here = store_of(&own);
    let future = (u64::MAX >> 2, Some(Vec::new()));
    let from_the_future =
        quick_options().max_clock_skew(std::time::Duration::MAX).temporary().unwrap();
    write(&from_the_future, &Contents::from([(place([]), future)]));
    write(&from_the_future, &shared);

    let (mut sides, mut kinds) =
        (sessions(&here, &from_the_future, &SyncOptions::new().max_delete(0)), Vec::new());
    write(&here, &shared.into_iter().take(2000).collect());
    let link = |_, frame: &mut Vec<u8>| {
        kinds.push(frame[0]);
        true
    };
    carry(&mut sides, link).unwrap();
    let report = sides[0].report();
    assert!(kinds.contains(&AGAIN) && traffic(&report) < 1_700_000, "{report:?}");
    assert_eq!(
        (report.sent, report.received, report.held_back, report.held.len()),
        (100, 1000, 1, 1)
    );
    assert_eq!(here.len().unwrap(), 3100);
}

#[test]
fn an_applications_writes_do_not_pass_for_another_sync() {
    let shared = random_records(&mut Rng::with_seed(2), 3000, 1000);
    let (here, there) = (empty(), store_of(&shared));
    let mut sides = sessions(&here, &there, &SyncOptions::new());
    write(&here, &shared.into_iter().take(2000).collect());
    // The longest pause would last for all of these.
    let writes = std::thread::scope(|scope| {
        let sync = scope.spawn(|| carry(&mut sides, |_, _| true).unwrap());
        let write = |number: &u32| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            here.insert(number.to_string(), "").unwrap();
            !sync.is_finished()
        };
        (0..150).take_while(write).count()
    });
    assert!(writes < 150 && there.contains_key("0").unwrap());
}
