//! A store that no sync has shown to be full marks the places of the tombstones that it purges.

use rangekv::{AnswerOptions, Direction, Late, Rights, Session, Store, SyncOptions, Version};

/// Long ago, so that the real clock is past all of them.
const WRITTEN: Version = Version::from_micros(1_000);
const DELETED: Version = Version::from_micros(2_000);
const PURGED: Version = Version::from_micros(3_000);

/// A hub with a record for each of `count` numbers, and a store with a tombstone next to each.
fn interleaved(count: u32) -> [Store; 2] {
    let stores = [(); 2].map(|()| Store::temporary().unwrap());
    let [mut hub, mut device] = stores.each_ref().map(|store| store.write().unwrap());
    for number in 0..count {
        hub.insert_at(format!("k/{number:03}/theirs"), "v", WRITTEN).unwrap();
        device.remove_at(format!("k/{number:03}/secret"), DELETED).unwrap();
    }
    hub.commit().and(device.commit()).unwrap();
    stores
}

#[test]
fn a_device_vouches_for_no_key_between_its_tombstones() {
    let dropping = SyncOptions::new().late(Late::Drop);
    for pushes in [false, true] {
        let [hub, device] = interleaved(200);
        if pushes {
            device.reconcile_with(&hub, &SyncOptions::new().direction(Direction::Push)).unwrap();
        }
        assert_eq!(device.purge(PURGED).unwrap(), 200);
        let [here, there] = if pushes { [&hub, &device] } else { [&device, &hub] };
        for _ in 0..2 {
            assert_eq!(here.reconcile_with(there, &dropping).unwrap().late_dropped, 0);
        }
        assert_eq!(hub.len().unwrap(), 200);
    }
}

#[test]
fn old_records_reach_a_device_that_was_purged_before_its_first_sync_of_a_prefix() {
    let ([hub, _], device) = (interleaved(10), Store::temporary().unwrap());
    device.purge(PURGED).unwrap();
    device.reconcile_with(&hub, &SyncOptions::new().prefix("a/")).unwrap();
    let report = device.reconcile_with(&hub, &SyncOptions::new().prefix("k/")).unwrap();
    assert_eq!((report.received, report.held_back), (10, 0));
}

#[test]
fn only_a_client_that_may_read_learns_the_names_of_purged_keys() {
    let [client, hub] = interleaved(10);
    hub.purge(PURGED).unwrap();
    let push = SyncOptions::new().trees([""]).prefix("k/").direction(Direction::Push);
    let learns_a_name = |rights| {
        let answer = AnswerOptions::new().rights(rights);
        let mut sides =
            [Session::reconcile(&client, &push).unwrap(), Session::answer(&hub, &answer)];
        let mut answers = Vec::<u8>::new();
        while !sides.iter().all(Session::is_done) {
            for sender in [0, 1] {
                while let Some(frame) = sides[sender].poll_frame().unwrap() {
                    sides[1 - sender].handle_frame(&frame).unwrap();
                    answers.extend(if sender == 1 { &frame[..] } else { &[] });
                }
            }
        }
        answers.windows(6).any(|bytes| bytes == b"secret")
    };
    assert!(!learns_a_name(Rights::new().write("", "k/")));
    assert!(learns_a_name(Rights::new().write("", "k/").read("", "k/")));
}

#[test]
fn a_replica_of_an_older_format_is_not_told_a_long_table_at_every_sync() {
    let ([_, hub], directory) = (interleaved(200), tempfile::tempdir().unwrap());
    let old = rangekv::Options::new().format(2).open(directory.path().join("old.rkv")).unwrap();
    hub.purge(PURGED).unwrap();
    hub.insert("key", "value").unwrap();
    old.reconcile(&hub).unwrap();
    for [here, there] in [[&old, &hub], [&hub, &old]] {
        let report = here.reconcile(there).unwrap();
        assert!(report.bytes_sent + report.bytes_received < 400, "{report:?}");
        assert_eq!(report.round_trips, 1);
    }
}
