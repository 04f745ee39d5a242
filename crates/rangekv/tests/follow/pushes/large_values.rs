//! Values that a push offers, and changes that take several pushes.

use rangekv::{Error, HoldReason, LinkError, SyncError, SyncOptions};

use crate::pair::*;
use crate::support::*;

#[test]
fn an_edit_travels_as_a_delta_with_no_sync_and_does_not_come_back() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new().compress(false));
    for bytes in [10_000, 100_000, 6_000_000] {
        let mut value = noise(bytes as u64, bytes);
        here.insert("key", &value).unwrap();
        let said = pair.run();
        assert!(
            said.count(HELLO) == 0 && said.count(PUSH) == 1 && said.bytes() < bytes + bytes / 50
        );
        value.insert(bytes / 2, 0);
        there.insert("key", &value).unwrap();
        let said = pair.run();
        assert!(
            said.count(HELLO) == 0 && said.count(PUSH) == 1 && said.bytes() < 3500,
            "{}",
            said.bytes()
        );
        assert!(are_equal(&here, &there));
    }
    let report = pair.ours.take_report();
    assert_eq!((report.sent, report.received), (3, 3));
}

#[test]
fn pushes_of_text_are_packed_against_those_before() {
    let bytes = [true, false].map(|compress| {
        let (here, there) = (empty(), empty());
        let mut pair = Pair::live(&here, &there, &SyncOptions::new().compress(compress));
        let push = |number: u32| {
            let order = r#""customer":"someone","status":"open","lines":[],"note":"leave it at the back door""#;
            here.insert(format!("order/{number}"), format!("{{\"number\":{number},{order}}}")).unwrap();
            pair.run().bytes()
        };
        let bytes: usize = (0..50).map(push).sum();
        assert!(are_equal(&here, &there));
        bytes
    });
    assert!(bytes[0] * 2 < bytes[1], "{bytes:?}");
}

#[test]
fn a_commit_that_fits_a_push_appears_at_once_though_some_of_its_values_are_fetched() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    let mut txn = here.write().unwrap();
    for (key, bytes) in [("a", 10), ("b", 20_000), ("c", 30_000), ("d", 10)] {
        txn.insert(key, noise(0, bytes)).unwrap();
    }
    txn.commit().unwrap();
    let mut sizes = Vec::new();
    for _ in 0..20 {
        while let Some(frame) = pair.ours.poll_frame(pair.now).unwrap() {
            pair.theirs.handle_frame(&frame).unwrap();
            sizes.push(there.len().unwrap());
        }
        while let Some(frame) = pair.theirs.poll_frame(pair.now).unwrap() {
            pair.ours.handle_frame(&frame).unwrap();
        }
    }
    assert!(sizes.len() > 2);
    sizes.dedup();
    assert_eq!(sizes, [0, 4]);
}

#[test]
fn records_that_are_held_back_are_not_sent_again_with_a_burst() {
    let (here, (hub, ahead)) = (empty(), with_clock());
    ahead.store(100 * 60 * 60, std::sync::atomic::Ordering::Relaxed);
    let mut txn = hub.write().unwrap();
    (0..20_000).for_each(|number| {
        _ = txn.insert_at(format!("future/{number}"), noise(number, 100), in_hours(99)).unwrap()
    });
    txn.commit().unwrap();
    let mut pair = Pair::live(&here, &hub, &SyncOptions::new());
    assert_eq!(pair.ours.take_report().held_back, 20_000);
    for round in 0..3 {
        let mut txn = hub.write().unwrap();
        for number in 0..1000 {
            let tree = txn.open_tree(["", "a", "bb"][number % 3]).unwrap();
            tree.insert_at(
                format!("{round}/{number}"),
                noise(number as u64, 100 * (1 + round)),
                hours_ago(1),
            )
            .unwrap();
        }
        txn.commit().unwrap();
        let said = pair.run();
        assert!(
            said.count(HELLO) == 0 && said.bytes() < 100_000 * (1 + round) + 12_000,
            "{}",
            said.bytes()
        );
        assert_eq!(pair.ours.take_report().received, 1000);
    }
    assert_eq!(here.diff(&hub).unwrap().total(), 20_000);
}

#[test]
fn a_large_value_that_would_be_held_back_is_not_fetched() {
    let ((here, ahead), there) = (with_clock(), empty());
    ahead.store(100 * 60 * 60, std::sync::atomic::Ordering::Relaxed);
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    here.insert("large", noise(0, 1_000_000)).unwrap();
    assert!(pair.run().bytes() < 200);
    let Err(Error::Sync(SyncError::HeldBack { record, .. })) = pair.confirm() else {
        panic!("it is confirmed")
    };
    assert_eq!((&*record.key, record.reason), (&b"large"[..], HoldReason::Future));
}

#[test]
fn a_peer_that_talks_and_never_sends_a_value_is_given_up() {
    let (here, there) = (empty(), empty());
    let mut pair = Pair::live(&here, &there, &SyncOptions::new());
    there.insert("large", noise(0, 1_000_000)).unwrap();
    let push = pair.theirs.poll_frame(pair.now).unwrap().unwrap();
    pair.ours.handle_frame(&push).unwrap();
    assert_eq!(pair.ours.poll_frame(pair.now).unwrap().unwrap()[0], ASKS);
    let error = (1..10).find_map(|round| {
        pair.ours.handle_frame(&[PING]).unwrap();
        pair.ours.poll_frame(pair.now + LONG / 2 * round).err()
    });
    assert!(
        matches!(error, Some(Error::Sync(SyncError::Link(LinkError::NoProgress { .. })))),
        "{error:?}"
    );

    let mut pair = Pair::live(&empty(), &empty(), &SyncOptions::new());
    let error = pair.ours.handle_frame(&[PIECES, 0, 1, 7]).unwrap_err();
    assert!(error.to_string().contains("a piece"), "{error}");
}
