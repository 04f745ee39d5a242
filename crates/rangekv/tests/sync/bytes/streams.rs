//! Values that move by what has changed, and on from where a cut has stopped them.

use std::time::{Duration, SystemTime};

use fastrand::Rng;
use rangekv::{AnswerOptions, Direction, Options, Rights, Session, Store, SyncOptions};

use super::{empty, watched_sync};
use crate::support::*;

fn with_value(value: &[u8], version: u64) -> Store {
    store_of(&Contents::from([(place("key"), (version, Some(value.to_vec())))]))
}

fn value_of(store: &Store) -> Option<Vec<u8>> {
    store.get("key").unwrap().map(|value| value.to_vec())
}

#[test]
fn an_edit_costs_about_what_it_changes() {
    let rng = &mut Rng::with_seed(0);
    for (bytes, most) in
        [(4000, 1800), (59_999, 2500), (60_000, 2500), (1 << 20, 3000), (20 << 20, 9000)]
    {
        let old = noise(rng, bytes);
        let (front, back) = old.split_at(bytes / 3);
        let edits: [&[&[u8]]; 6] = [
            &[front, b"inserted", back],
            &[front, &back[100..]],
            &[b"before", &old],
            &[&old, b"after"],
            &[&old[..bytes * 2 / 3]],
            &[&old],
        ];
        for (index, edit) in edits.iter().enumerate().take(if bytes > 1 << 20 { 1 } else { 6 }) {
            let (new, mut stores) =
                (edit.concat(), [with_value(&old, 1), with_value(&edit.concat(), 2)]);
            stores.rotate_left(index % 2);
            let report = sync(&stores[0], &stores[1], &SyncOptions::new());
            assert!(stores.iter().all(|store| value_of(store).as_ref() == Some(&new)));
            assert!(traffic(&report) < most, "{bytes}, edit {index}: {report:?}");
        }
    }
}

#[test]
fn scattered_edits_moved_blocks_and_runs_are_found_and_a_new_value_costs_little_more() {
    let rng = &mut Rng::with_seed(1);
    let old = noise(rng, 2 << 20);
    let mut scattered = old.clone();
    scattered.iter_mut().step_by(10_000).for_each(|byte| *byte ^= 1);
    let moved = Vec::from_iter(old.chunks(200_000).rev().flatten().copied());
    let zeros = vec![0; 2 << 20];
    let cases = [
        (&old, scattered, 170_000),
        (&old, moved, 25_000),
        (&old, noise(rng, 2 << 20), (2 << 20) + 3000),
        (&zeros, [&zeros[..], b"x", &zeros].concat(), 15_000),
    ];
    for (old, new, most) in cases {
        let here = with_value(old, 1);
        let report = sync(&here, &with_value(&new, 2), &SyncOptions::new().compress(false));
        assert!(value_of(&here) == Some(new) && traffic(&report) < most, "{most}: {report:?}");
    }
}

#[test]
fn a_cut_transfer_goes_on_in_another_process_and_shows_no_record_meanwhile() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(2));
    let value = noise(rng, 10_000_000);
    for (direction, evicts) in
        [(Direction::Pull, false), (Direction::Push, false), (Direction::Push, true)]
    {
        let (source, path) =
            (with_value(&value, 1), folder.path().join(format!("{direction:?}{evicts}")));
        let (options, mut total) = (SyncOptions::new().direction(direction).evict(evicts), 0);
        for tries in 1.. {
            let copy = Store::open(&path).unwrap();
            assert!(
                contents(&copy).is_empty()
                    && copy.tree_names().unwrap().concat().is_empty()
                    && tries < 6
            );
            let [here, there] =
                if direction == Direction::Pull { [&copy, &source] } else { [&source, &copy] };
            let (bytes, is_done) = sync_until_cut(here, there, &options, 3_000_000);
            total += bytes;
            assert!(copy.verify().unwrap().is_empty());
            if is_done {
                assert!(
                    value_of(&copy).as_ref() == Some(&value) && copy.leftover_bytes().unwrap() == 0
                );
                break;
            }
            assert!(value_of(&source).is_some() && copy.leftover_bytes().unwrap() > 0);
        }
        assert!(total < 10_400_000 && value_of(&source).is_none() == evicts, "{total}");
    }
}

#[test]
fn a_leftover_serves_a_value_that_was_edited_since_and_another_peer() {
    let (mut value, here) = (noise(&mut Rng::with_seed(3), 4_000_000), empty());
    sync_until_cut(&here, &with_value(&value, 1), &SyncOptions::new(), 3_000_000);
    value[1_000_000] ^= 1;
    let report = sync(&here, &with_value(&value, 2), &SyncOptions::new());
    assert!(traffic(&report) < 1_100_000 && value_of(&here) == Some(value), "{report:?}");
    assert_eq!(here.leftover_bytes().unwrap(), 0);
}

#[test]
fn a_value_that_is_rewritten_between_all_tries_arrives_and_its_leftovers_stay_bounded() {
    let (rng, here) = (&mut Rng::with_seed(10), empty());
    for version in 1..20 {
        sync_until_cut(
            &here,
            &with_value(&noise(rng, 1_000_000), version),
            &SyncOptions::new(),
            700_000,
        );
        assert!((1..3_000_000).contains(&here.leftover_bytes().unwrap()));
    }
    let (mut value, mut total) = (noise(rng, 10_000_000), 0);
    for version in 20.. {
        value[rng.usize(..10_000_000)] ^= 1;
        let (bytes, is_done) =
            sync_until_cut(&here, &with_value(&value, version), &SyncOptions::new(), 1_000_000);
        total += bytes;
        assert!(total < 11_000_000);
        if is_done {
            break;
        }
    }
    assert!(value_of(&here) == Some(value) && here.leftover_bytes().unwrap() == 0);
}

#[test]
fn leftovers_go_with_age_with_number_and_with_compaction() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut Rng::with_seed(4));
    let open = |seconds| {
        let clock = move || SystemTime::now() + Duration::from_secs(seconds);
        Options::new().clock(clock).open(folder.path().join("store")).unwrap()
    };
    let mut leave = |here: &Store| {
        let before = here.leftover_bytes().unwrap();
        sync_until_cut(
            here,
            &store_of(&random_records(rng, 1, 200_000)),
            &SyncOptions::new(),
            100_000,
        );
        here.leftover_bytes().unwrap() - before
    };
    let left_after_a_sync = |here: Store| {
        sync(&here, &empty(), &SyncOptions::new());
        here.leftover_bytes().unwrap()
    };
    let here = open(0);
    let each = (0..70).map(|_| leave(&here)).max().unwrap();
    drop(here);
    assert!(each > 0 && left_after_a_sync(open(0)) == 70 * each);
    assert_eq!(left_after_a_sync(open(120)), 64 * each);
    assert_eq!(left_after_a_sync(open(8 * 24 * 60 * 60)), 0);
    let here = open(0);
    leave(&here);
    here.compact().unwrap();
    assert_eq!(here.leftover_bytes().unwrap(), 0);
}

#[test]
fn a_delta_that_does_not_add_up_is_fetched_whole_and_a_false_value_is_refused() {
    let rng = &mut Rng::with_seed(5);
    for (bytes, lies) in
        [(30_000, 1), (3_000_000, 1), (30_000, usize::MAX), (3_000_000, usize::MAX)]
    {
        let old = noise(rng, bytes);
        let new = [&old[..], &noise(rng, 5000)].concat();
        let (here, mut lies_left) = (with_value(&old, 1), lies);
        let link = |_, frame: &mut Vec<u8>| {
            if frame[0] == PIECES && frame.len() > 5000 && lies_left > 0 {
                (frame[4000], lies_left) = (!frame[4000], lies_left - 1);
            }
            true
        };
        let outcome = carry(
            &mut sessions(&here, &with_value(&new, 2), &SyncOptions::new().compress(false)),
            link,
        );
        match outcome {
            Ok(()) => assert!(lies == 1 && value_of(&here) == Some(new)),
            Err(error) => {
                assert!(
                    lies > 1 && error.to_string().ends_with("not the one that it offered"),
                    "{error}"
                );
                assert!(value_of(&here) == Some(old));
            }
        }
        assert!(here.verify().unwrap().is_empty() && here.leftover_bytes().unwrap() == 0);
    }
}

#[test]
fn what_a_client_may_not_read_is_no_base_and_cannot_be_guessed_at() {
    let rng = &mut Rng::with_seed(6);
    for bytes in [500, 30_000, 300_000] {
        let secret = noise(rng, bytes);
        let push = |rights: Rights, guess: &[u8]| {
            let hub = with_value(&secret, 1);
            // A part of another of its records lies among the leftovers too.
            sync_until_cut(
                &hub,
                &with_value(&[&secret[..], &noise(&mut Rng::with_seed(0), 300_000)].concat(), 2),
                &SyncOptions::new(),
                200_000,
            );
            let options = SyncOptions::new().direction(Direction::Push).trees([""]).compress(false);
            let answerer = Session::answer(&hub, &AnswerOptions::new().rights(rights));
            let (mut sides, mut replies) = (
                [Session::reconcile(&with_value(guess, 3), &options).unwrap(), answerer],
                Vec::new(),
            );
            let link = |sender, frame: &mut Vec<u8>| {
                replies.extend(
                    (sender == 1 && [VERDICTS, ASKS].contains(&frame[0])).then(|| frame.clone()),
                );
                true
            };
            carry(&mut sides, link).unwrap();
            assert!(value_of(&hub).as_deref() == Some(guess));
            (replies, sides[0].report().bytes_sent as usize)
        };
        let (writer, wrong) = (Rights::new().write("", ""), noise(rng, bytes));
        let (right, sent) = push(writer.clone(), &secret);
        assert!(right == push(writer.clone(), &wrong).0 && sent > bytes);
        assert!(push(writer.read("", ""), &secret).1 < bytes / 2);
    }
}

#[test]
fn large_values_tie_and_are_handed_over_like_any_other() {
    let rng = &mut Rng::with_seed(7);
    let shared = noise(rng, 2 << 20);
    let [low, high] = [1, 2].map(|last| [&shared[..], &[last]].concat());
    for stores in [[&low, &high], [&high, &low]].map(|values| values.map(|it| with_value(it, 1))) {
        let (report, _) = watched_sync(&stores[0], &stores[1], &SyncOptions::new());
        assert!(stores.iter().all(|store| value_of(store).as_ref() == Some(&high)));
        assert!(report.sent + report.received == 1 && traffic(&report) < 10_000, "{report:?}");
    }

    let (gateway, hub) = (store_of(&random_records(rng, 40, 70_000)), with_value(&low, 1));
    write(&gateway, &random_records(rng, 40, 10));
    write(&gateway, &Contents::from([(place("key"), (2, Some(high)))]));
    let (all, report) = (
        contents(&gateway),
        sync(&gateway, &hub, &SyncOptions::new().direction(Direction::Push).evict(true)),
    );
    assert!(contents(&hub) == all && contents(&gateway).is_empty());
    assert!(report.evicted == 81 && traffic(&report) < 2_900_000, "{report:?}");
}

#[test]
fn no_value_is_handed_over_on_the_strength_of_a_damaged_copy() {
    let folder = tempfile::tempdir().unwrap();
    for (bytes, offset, version) in [1000, 30_000, 200_000, 3_000_000]
        .into_iter()
        .flat_map(|bytes| [(bytes, 0, 1), (bytes, bytes - 1, 1), (bytes, bytes - 1, 2)])
    {
        let value = [&b"\0marker"[..], &noise(&mut Rng::with_seed(0), bytes - 7)].concat();
        let path = folder.path().join(format!("{bytes} {offset} {version}"));
        Store::open(&path).unwrap().insert_at("key", &value, at(version)).unwrap();
        let mut file = std::fs::read(&path).unwrap();
        let start = file.windows(7).position(|it| it == b"\0marker").unwrap();
        file[start + offset] ^= 0x80;
        std::fs::write(&path, file).unwrap();

        let (gateway, hub) = (with_value(&value, 1), Store::open(&path).unwrap());
        let hand_over = SyncOptions::new().direction(Direction::Push).evict(true);
        let outcome = gateway.reconcile_with(&hub, &hand_over);
        assert!(hub.get("key").is_err() && outcome.is_err(), "{path:?}: {outcome:?}");
        assert!(value_of(&gateway) == Some(value));
    }
}

#[test]
fn stores_of_older_formats_take_deltas_too() {
    let (old, rng) = (noise(&mut Rng::with_seed(8), 6 << 20), &mut Rng::with_seed(9));
    let new = [&old[..], &noise(rng, 5 << 20)].concat();
    for format in [1, 2] {
        let here = quick_options().format(format).temporary().unwrap();
        here.insert_at("key", &old, at(1)).unwrap();
        let report = sync(&here, &with_value(&new, 2), &SyncOptions::new());
        assert!(value_of(&here).as_ref() == Some(&new) && traffic(&report) < 5_300_000);
        assert!(here.format().unwrap() == format && here.verify().unwrap().is_empty());
    }
}
