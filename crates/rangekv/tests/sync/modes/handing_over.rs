//! A push that evicts forgets only what its peer holds durably, or has beaten.

use std::cell::Cell;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rangekv::{AnswerOptions, Direction, Error, Late, Session, Store, SyncError, SyncOptions};

use crate::support::*;

fn hand_over() -> SyncOptions {
    SyncOptions::new().direction(Direction::Push).evict(true)
}

type Record = (u64, Option<Vec<u8>>);

/// Whether `holder` has the record, or one that beats it.
fn holds(holder: &Contents, place: &Place, record: &Record) -> bool {
    let rank = |(version, value): &Record| (*version, value.is_none(), value.clone());
    holder.get(place).is_some_and(|held| rank(held) >= rank(record))
}

#[test]
fn what_is_gone_is_at_the_hub_wherever_the_link_is_cut() {
    for_each_seed(40, |_, rng| {
        let [mut ours, theirs] = drifted(rng);
        let bytes = [300, 3 << 19][rng.usize(..2)];
        ours.extend(random_records(rng, 2, bytes));
        let (gateway, hub) = (store_of(&ours), store_of(&theirs));
        let from = [vec![], vec![100]][rng.usize(..2)].clone();
        let options = hand_over().range(from.clone()..);
        for mut frames in [rng.usize(..6), rng.usize(..40), usize::MAX] {
            let link =
                |_, _: &mut Vec<u8>| frames.checked_sub(1).map(|left| frames = left).is_some();
            carry(&mut sessions(&gateway, &hub, &options), link).unwrap();
            let (left, held) = (contents(&gateway), contents(&hub));
            for (place, record) in &ours {
                assert!(left.get(place) == Some(record) || holds(&held, place, record));
            }
            assert!(theirs.iter().all(|(place, record)| holds(&held, place, record)));
        }
        ours.retain(|place, _| place.1 < from);
        assert!(contents(&gateway) == ours);
    });
}

#[test]
fn a_record_that_is_held_back_or_written_meanwhile_stays() {
    for bytes in [1, 1000] {
        let (gateway, hub) = (store_of(&Contents::new()), store_of(&Contents::new()));
        let (value, next_year) =
            (vec![0; bytes], SystemTime::now() + Duration::from_secs(365 * 86_400));
        hub.purge(at(50)).unwrap();
        for (key, version) in
            [("future", next_year.into()), ("goes", at(60)), ("late", at(1)), ("rewritten", at(60))]
        {
            gateway.insert_at(key, &value, version).unwrap();
        }
        let mut sides = sessions(&gateway, &hub, &hand_over());
        // Even the version is the same.
        assert!(gateway.insert_at("rewritten", "new", at(60)).unwrap());
        carry(&mut sides, |_, _| true).unwrap();
        let report = sides[0].report();
        assert_eq!((report.sent, report.evicted, report.held_back), (2, 1, 2));
        assert!(contents(&gateway).into_keys().eq(["future", "late", "rewritten"].map(place)));
    }
}

#[test]
fn the_cost_is_that_of_the_records_whatever_the_hub_has() {
    let rng = &mut Rng::with_seed(0);
    let hub = store_of(&random_records(rng, 20_000, 100));
    let report = sync(&store_of(&random_records(rng, 100, 100)), &hub, &hand_over());
    assert_eq!((report.sent, report.evicted, report.round_trips), (100, 100, 2));
    assert!(traffic(&report) < 100 * 116 * 11 / 10, "{report:?}");
}

#[test]
fn more_records_than_fit_a_turn_are_evicted_as_they_go() {
    let gateway = store_of(&random_records(&mut Rng::with_seed(0), 70_000, 1));
    let (hub, mut fewest) = (store_of(&Contents::new()), u64::MAX);
    let link = |sender, frame: &mut Vec<u8>| {
        if sender == 0 && frame[0] == RECORDS {
            fewest = fewest.min(gateway.len().unwrap());
        }
        true
    };
    carry(&mut sessions(&gateway, &hub, &hand_over().compress(false)), link).unwrap();
    assert_eq!((fewest, gateway.len().unwrap(), hub.len().unwrap()), (70_000 - 65_536, 0, 70_000));
}

#[test]
fn the_store_itself_is_refused_and_a_copy_of_it_is_not() {
    let directory = tempfile::tempdir().unwrap();
    let [path, link, copy] = ["a", "link", "copy"].map(|name| directory.path().join(name));
    let store = Store::open(&path).unwrap();
    store.insert("key", "value").unwrap();
    std::fs::hard_link(&path, &link).unwrap();
    for peer in [store.clone(), Store::open(&link).unwrap()] {
        let error = store.reconcile_with(&peer, &hand_over()).unwrap_err();
        assert!(matches!(error, Error::Sync(SyncError::SameStore)), "{error}");
    }
    std::fs::copy(&path, &copy).unwrap();
    assert_eq!(
        store.reconcile_with(&Store::open(&copy).unwrap(), &hand_over()).unwrap().evicted,
        1
    );
}

/// Each store of a ring hands over to the next, and their turns interleave at random.
#[test]
fn stores_that_hand_over_to_each_other_keep_a_copy() {
    for_each_seed(200, |_, rng| {
        let record = (1, Some(vec![0; [1, 1000][rng.usize(..2)]]));
        let mut stores = vec![store_of(&[(place("key"), record.clone())].into())];
        for _ in 0..rng.usize(1..3) {
            let other = [None, Some(record.clone()), Some((2, None)), Some((0, record.1.clone()))];
            let other = other[rng.usize(..4)].clone().map(|record| (place("key"), record));
            stores.push(store_of(&other.into_iter().collect()));
        }
        let mut runs: Vec<Option<[Session; 2]>> = stores.iter().map(|_| None).collect();
        for _ in 0..80 {
            let (index, sender) = (rng.usize(..stores.len()), rng.usize(..2));
            let next = &stores[(index + 1) % stores.len()];
            let sides =
                runs[index].get_or_insert_with(|| sessions(&stores[index], next, &hand_over()));
            let mut turn = || {
                while let Some(frame) = sides[sender].poll_frame()? {
                    sides[1 - sender].handle_frame(&frame)?;
                }
                Ok(sides.iter().all(Session::is_done))
            };
            match turn() {
                Ok(false) => {}
                Ok(true) | Err(Error::Sync(SyncError::Crossed)) => runs[index] = None,
                Err(error) => panic!("{error}"),
            }
            assert!(stores.iter().any(|store| holds(&contents(store), &place("key"), &record)));
        }
    });
}

#[test]
fn what_cannot_be_handed_over_is_refused_by_name() {
    let (store, hub) = (store_of(&[(place("key"), (1, None))].into()), store_of(&Contents::new()));
    let both_ways = store.reconcile_with(&hub, &SyncOptions::new().evict(true)).unwrap_err();
    assert!(both_ways.to_string().contains("only a push"), "{both_ways}");

    let merging = quick_options().merge("best", "max", |_, a, b| a.max(b).to_vec());
    let error = merging.temporary().unwrap().reconcile_with(&hub, &hand_over()).unwrap_err();
    assert!(error.to_string().contains("merge function"), "{error}");

    let answerer = Session::answer(&hub, &AnswerOptions::new().read_only(true));
    let mut sides = [Session::reconcile(&store, &hand_over()).unwrap(), answerer];
    assert!(carry(&mut sides, |_, _| true).is_err());

    // The farewell of protocol 1 to a hello of another version.
    let mut session = Session::reconcile(&store, &hand_over()).unwrap();
    while session.poll_frame().unwrap().is_some() {}
    let error = session.handle_frame(&[8, 1, 1]).unwrap_err().to_string();
    assert!(error.contains("evicts") && error.contains("0.2"), "{error}");
    assert_eq!(contents(&store).len(), 1);
}

/// Purges `forgetful`, and lets the hub drop what that makes look late.
fn purge_and_drop(forgetful: &Store, hub: &Store) -> u64 {
    forgetful.purge(at(50)).unwrap();
    let options = SyncOptions::new().direction(Direction::Push).late(Late::Drop);
    hub.reconcile_with(forgetful, &options).unwrap().late_dropped
}

#[test]
fn only_a_pull_that_brings_the_records_back_lets_a_tree_have_a_horizon_again() {
    let record = |key: &str| (place(key), (1, Some(vec![1])));
    let pull = SyncOptions::new().direction(Direction::Pull);
    let empty = store_of(&Contents::new());
    let also_evicted = store_of(&[record("other"), record("z")].into());
    also_evicted.evict("z"..).unwrap();
    for (source, options) in
        [(Some(&empty), &pull), (Some(&also_evicted), &pull), (None, &pull.clone().prefix("a"))]
    {
        let (gateway, hub) =
            (store_of(&[record("a"), record("b")].into()), store_of(&Contents::new()));
        sync(&gateway, &hub, &hand_over());
        sync(&gateway, source.unwrap_or(&hub), options);
        assert_eq!(purge_and_drop(&gateway, &hub), 0);
        assert_eq!(gateway.snapshot().unwrap().horizon(), None);

        sync(&gateway, &hub, &hand_over());
        sync(&gateway, &hub, &pull);
        assert_eq!(purge_and_drop(&gateway, &hub), 0);
        assert_eq!(gateway.snapshot().unwrap().horizon(), Some(at(50)));
    }
}

#[test]
fn a_mirror_of_a_store_that_evicts_claims_no_more_than_that_store() {
    let gateway = store_of(&[(place("a"), (1, Some(vec![1])))].into());
    let [hub, copy] = [(); 2].map(|()| store_of(&Contents::new()));
    let mirror = SyncOptions::new().direction(Direction::Mirror);
    copy.reconcile_with(&gateway, &mirror).unwrap();
    sync(&gateway, &hub, &hand_over());
    assert_eq!(copy.reconcile_with(&gateway, &mirror).unwrap().removed, 1);
    assert_eq!(purge_and_drop(&copy, &hub), 0);
}

#[test]
fn just_the_records_that_lose_are_saved_and_counted() {
    let lost = Cell::new(0);
    for_each_seed(20, |_, rng| {
        let [mut ours, mut theirs] = drifted(rng);
        // Large values are offered first, and some of these lose.
        for (place, (version, value)) in random_records(rng, 6, 3_000) {
            theirs.insert(place.clone(), (version + rng.u64(..2), value.clone()));
            ours.insert(place, (version, value));
        }
        let has_lost = |(place, record): &(Place, Record)| {
            record.1.is_some() && holds(&theirs, place, record) && theirs[place] != *record
        };
        let losers: Contents = ours.clone().into_iter().filter(has_lost).collect();
        let saved = Arc::new(Mutex::new(Contents::new()));
        let saving = Arc::clone(&saved);
        let options = hand_over().on_replace(move |records| {
            saving.lock().unwrap().extend(records.iter().map(|it| {
                (
                    (it.tree.to_vec(), it.key.to_vec()),
                    (it.version.as_micros(), Some(it.value.to_vec())),
                )
            }));
            Ok(())
        });
        for options in [options, hand_over()] {
            let report = store_of(&ours).reconcile_with(&store_of(&theirs), &options).unwrap();
            assert_eq!(report.replaced, losers.len() as u64);
        }
        assert!(*saved.lock().unwrap() == losers);
        lost.set(lost.get() + losers.len());
    });
    assert!(lost.get() > 0);
}
