//! What a bookmark saves, when one is written, and what a wrong one costs.

use std::path::Path;

use fastrand::Rng;
use rangekv::{
    AnswerOptions, Direction, Error, Late, Options, Report, Rights, Session, Store, SyncOptions,
};

use super::{empty, watched_sync};
use crate::support::*;

/// Two stores of `count` records, of which the first is a copy of the second and knows it.
fn acquainted(rng: &mut Rng, count: usize) -> (Store, Store) {
    let (here, there) = (empty(), store_of(&random_records(rng, count, 100)));
    here.reconcile(&there).unwrap();
    (here, there)
}

fn add(store: &Store, rng: &mut Rng, count: usize) -> Contents {
    let records = random_records(rng, count, 100);
    write(store, &records);
    records
}

/// The bytes beyond the keys and values of the records that have changed a store.
fn overhead(report: &Report) -> u64 {
    traffic(report).saturating_sub((report.sent + report.received) * 116)
}

#[test]
fn recent_records_cost_little_more_than_themselves_night_after_night() {
    let rng = &mut Rng::with_seed(0);
    let (here, there) = acquainted(rng, 50_000);
    for (ours, theirs, round_trips) in [(500, 500, 2), (0, 500, 1), (500, 0, 2), (500, 500, 2)] {
        add(&here, rng, ours);
        add(&there, rng, theirs);
        let report = sync(&here, &there, &SyncOptions::new());
        assert_eq!(
            (report.sent, report.received, report.round_trips),
            (ours as u64, theirs as u64, round_trips)
        );
        assert!(overhead(&report) <= 5 * (ours + theirs) as u64, "{report:?}");
    }
    assert!(contents(&here) == contents(&there));
}

#[test]
fn a_mirror_of_a_known_source_takes_one_session() {
    let rng = &mut Rng::with_seed(1);
    let (copy, source) = acquainted(rng, 50_000);
    let mirror = SyncOptions::new().direction(Direction::Mirror);
    for strays in [500, 0] {
        add(&copy, rng, strays);
        let new = add(&source, rng, 500);
        // An edit here loses, even to a record that the source has had all along.
        copy.insert(source.first().unwrap().unwrap().0, "edited").unwrap();
        copy.insert(&new.keys().next().unwrap().1, "edited").unwrap();
        let report = copy.reconcile_with(&source, &mirror).unwrap();
        assert_eq!((report.received, report.removed, report.round_trips), (501, strays as u64, 2));
        assert!(overhead(&report) <= 3000 + 7 * strays as u64, "{report:?}");
        assert!(contents(&copy) == contents(&source));
    }
}

#[test]
fn a_mirror_of_a_known_source_gets_there_over_links_that_are_always_cut() {
    let (rng, mirror) = (&mut Rng::with_seed(9), SyncOptions::new().direction(Direction::Mirror));
    let (copy, source) = acquainted(rng, 2000);
    write(&source, &random_records(rng, 1000, 1000));
    let is_done = |_: &u32| {
        let (ours, theirs) = link_cut_after(300_000);
        std::thread::scope(|scope| {
            scope.spawn(|| while source.answer(&theirs).is_ok() {});
            copy.reconcile_with(ours, &mirror).is_ok()
        })
    };
    assert!((1..8).find(is_done) > Some(2));
    assert!(contents(&copy) == contents(&source));
}

#[test]
fn a_mirror_of_a_known_source_that_would_remove_too_much_changes_nothing() {
    let rng = &mut Rng::with_seed(2);
    let mirror = SyncOptions::new().direction(Direction::Mirror);
    for way in 0..4 {
        let (source, copy) = (store_of(&random_records(rng, 2000, 100)), empty());
        copy.reconcile_with(&source, &mirror).unwrap();
        match way {
            0 | 1 => _ = source.remove_range(..).unwrap(),
            2 => _ = source.evict(..).unwrap(),
            _ => drop(add(&copy, rng, 3000)),
        }
        if way == 1 {
            source.purge(rangekv::Version::from(std::time::SystemTime::now())).unwrap();
        }
        add(&source, rng, 10);
        source.insert("large", noise(rng, 200_000)).unwrap();
        let before = (contents(&copy), copy.snapshot().unwrap().horizon());
        let error = copy.reconcile_with(&source, &mirror).unwrap_err();
        assert!(matches!(error, Error::TooManyDeletes { .. }), "{error}");
        assert!((contents(&copy), copy.snapshot().unwrap().horizon()) == before, "{way}");
    }
}

#[test]
fn what_a_third_store_has_brought_both_does_not_travel() {
    let rng = &mut Rng::with_seed(3);
    for (shared, own) in [(3000, 0), (3000, 5), (300, 300), (20_000, 2000)] {
        let (here, there) = acquainted(rng, 5000);
        let third = random_records(rng, shared, 1000);
        for store in [&here, &there] {
            write(store, &third);
            add(store, rng, own);
        }
        let report = sync(&here, &there, &SyncOptions::new());
        assert_eq!((report.sent, report.received), (own as u64, own as u64));
        assert!(overhead(&report) < shared as u64 * 150, "{shared}: {report:?}");
    }
}

#[test]
fn a_busy_hub_sends_no_value_back_to_where_it_came_from() {
    let rng = &mut Rng::with_seed(4);
    let (here, there) = acquainted(rng, 5000);
    write(&here, &random_records(rng, 100, 1500));
    let mut others = Some(random_records(rng, 50, 100));
    let link = |_, frame: &mut Vec<u8>| {
        others.take_if(|_| frame[0] == RECENT).inspect(|others| write(&there, others));
        true
    };
    carry(&mut sessions(&here, &there, &SyncOptions::new()), link).unwrap();
    let report = sync(&here, &there, &SyncOptions::new());
    assert!(report.received == 50 && traffic(&report) < 15_000, "{report:?}");
}

fn open(path: &Path) -> Store {
    quick_options().open(path).unwrap()
}

#[test]
fn only_the_side_that_starts_writes_a_bookmark_and_an_idle_sync_none() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(5));
    let paths = ["here", "there"].map(|name| folder.path().join(name));
    let files = || paths.each_ref().map(|path| std::fs::read(path).unwrap());
    let run = |options: &Options, direction| {
        let here = options.open(&paths[0]).unwrap();
        watched_sync(&here, &open(&paths[1]), &SyncOptions::new().direction(direction))
    };
    add(&open(&paths[1]), rng, 5000);
    let served = std::fs::read(&paths[1]).unwrap();
    run(&Options::new(), Direction::Pull);
    assert!(files()[1] == served);
    run(&Options::new(), Direction::Both);
    let before = files();
    assert_eq!(run(&Options::new(), Direction::Both).0.round_trips, 1);
    assert!(files() == before);

    run(&Options::new(), Direction::Push);
    add(&open(&paths[0]), rng, 10);
    let before = files();
    let (report, kinds) = run(&Options::new().read_only(true), Direction::Push);
    assert!(report.sent == 10 && kinds.contains(&RECENT) && files()[0] == before[0]);
}

#[test]
fn a_wrong_bookmark_costs_a_round_trip_at_most() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(6));
    let path = |name: &str| folder.path().join(name);
    let shared = random_records(rng, 20_000, 100);
    for way in ["restored", "another", "compacted", "evicted", "shared"] {
        let (here, mut there) = (store_of(&shared), open(&path(way)));
        write(&there, &shared);
        there.backup(path(&format!("{way}.old"))).unwrap();
        add(&there, rng, 100);
        sync(&here, &there, &SyncOptions::new());
        match way {
            "restored" => there = open(&path("restored.old")),
            "another" => there = store_of(&shared),
            "compacted" => there.compact().unwrap(),
            "evicted" => _ = there.evict([7]..[8]).unwrap(),
            _ => write(&here, &add(&there, rng, 5000)),
        }
        add(&here, rng, 20);
        add(&there, rng, 20);
        let strangers = [&here, &there].map(|store| store_of(&contents(store)));
        // Chance moves a descent by a round trip. Only with this flag does a seed leave protocol 3 on.
        let options = SyncOptions::new().seed(0).late(Late::Drop);
        let none = sync(&strangers[0], &strangers[1], &options);
        let wrong = sync(&here, &there, &options);
        assert!(contents(&here) == contents(&strangers[0]) && contents(&there) == contents(&here));
        assert!(wrong.round_trips <= none.round_trips + 1, "{way}: {wrong:?} {none:?}");
        assert!(traffic(&wrong) <= traffic(&none) * 5 / 4 + 500, "{way}: {wrong:?} {none:?}");
    }
}

#[test]
fn a_client_that_only_writes_is_shown_nothing_of_the_hubs_arrivals() {
    let rng = &mut Rng::with_seed(7);
    let (here, there) = (store_of(&random_records(rng, 2000, 100)), empty());
    let answer = AnswerOptions::new().rights(Rights::new().write("", ""));
    let options = SyncOptions::new().direction(Direction::Push).trees([""]);
    let mut proposals = Vec::new();
    for _ in 0..2 {
        let mut sides =
            [Session::reconcile(&here, &options).unwrap(), Session::answer(&there, &answer)];
        let link = |sender, frame: &mut Vec<u8>| {
            proposals.extend((sender == 1 && frame[0] == RECENT).then(|| frame.clone()));
            true
        };
        carry(&mut sides, link).unwrap();
        add(&here, rng, 10);
        add(&there, rng, 10);
    }
    assert_eq!(proposals, [[RECENT, 0, 0]]);
}
