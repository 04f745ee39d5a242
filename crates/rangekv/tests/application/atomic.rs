//! All that a side receives appears in one commit, or not at all.

use rangekv::{
    AnswerOptions, Direction, Error, Late, Session, Store, SyncError, SyncOptions, Version,
};

use super::support::{are_equal, link, noise, stores, strict, sync, sync_while};

fn atomic() -> SyncOptions {
    SyncOptions::new().atomic(true)
}

/// One transaction over two trees, of more than waits in memory, and with values that travel in pieces.
fn fill(store: &Store, prefix: &str) {
    let mut txn = store.write().unwrap();
    for (number, bytes) in
        [100; 300].into_iter().chain([50_000; 90]).chain([70_000, 2 << 20]).enumerate()
    {
        let tree = txn.open_tree(["a", "b"][number % 2]).unwrap();
        tree.insert(format!("{prefix}{number}"), noise(number as u64, bytes)).unwrap();
    }
    txn.commit().unwrap();
}

const FILLED: u64 = 392;

fn records(store: &Store) -> u64 {
    store.snapshot().unwrap().summary_all_trees(..).unwrap().records
}

#[test]
fn no_moment_shows_a_part_and_the_application_never_waits() {
    for options in [
        atomic(),
        atomic().direction(Direction::Push),
        atomic().direction(Direction::Pull),
        atomic().direction(Direction::Pull).offer_protocol(1),
        atomic().direction(Direction::Pull).offer_protocol(2),
    ] {
        let ([hub, device], _) = stores();
        fill(&hub, "hub");
        fill(&device, "device");
        let look = |frame: usize| {
            for store in [&hub, &device] {
                assert_eq!(records(store) % FILLED, 0, "at frame {frame}");
                // This thread runs the sync too, so this would fail if that had the writer's turn.
                store.open_local_tree("own").unwrap().insert("key", frame.to_string()).unwrap();
            }
            true
        };
        let report =
            sync_while((&device, &options), (&hub, &AnswerOptions::new()), look).unwrap().unwrap();
        assert_eq!(
            [records(&device), records(&hub)],
            [FILLED + report.received, FILLED + report.sent]
        );
        assert!(report.sent + report.received >= FILLED);
        sync(&device, &SyncOptions::new(), &hub, &AnswerOptions::new());
        assert!(are_equal(&hub, &device));
    }
}

#[test]
fn a_cut_sync_keeps_nothing_where_a_plain_one_keeps_a_part() {
    for is_atomic in [false, true] {
        let ([hub, device], _) = stores();
        fill(&hub, "");
        let options = SyncOptions::new().atomic(is_atomic);
        assert!(
            sync_while((&device, &options), (&hub, &AnswerOptions::new()), |frame| frame < 110)
                .unwrap()
                .is_none()
        );
        assert_eq!(records(&device) == 0, is_atomic);
    }
}

#[test]
fn a_record_that_is_held_back_refuses_the_whole_and_its_horizons() {
    let ([hub, device], time) = stores();
    hub.insert("old", "value").unwrap();
    hub.purge(time.tick()).unwrap();
    hub.insert_at("ahead", "value", Version::from_micros(u64::MAX / 2)).unwrap();
    device.insert("own", "value").unwrap();
    let report = device.reconcile_with(&hub, &atomic()).unwrap();
    assert_eq!((report.received, report.held_back, report.sent), (0, 1, 1));
    assert_eq!(device.reconcile(&hub).unwrap().received, 1);
}

#[test]
fn a_mirror_and_a_limit_on_deletes_are_whole_too() {
    let ([source, mirror], _) = stores();
    fill(&mirror, "stray");
    fill(&source, "");
    let options = atomic().direction(Direction::Mirror).max_delete(FILLED);
    let watched = mirror.clone();
    let report = mirror
        .reconcile_with(
            &source,
            &options.on_progress(move |_| assert_eq!(records(&watched), FILLED)),
        )
        .unwrap();
    assert!(report.removed == FILLED && are_equal(&source, &mirror));

    source.open_tree("a").unwrap().clear().unwrap();
    source.insert("new", "value").unwrap();
    assert!(matches!(
        mirror.reconcile_with(&source, &atomic().max_delete(10)),
        Err(Error::TooManyDeletes { .. })
    ));
    assert_eq!(records(&mirror), FILLED);
}

#[test]
fn a_hand_over_evicts_nothing_until_the_whole_is_confirmed() {
    let ([hub, device], _) = stores();
    let options = atomic().direction(Direction::Push).evict(true);
    let picky = AnswerOptions::new()
        .check(|write| if write.value == Some(b"bad") { Err("no".into()) } else { Ok(()) });
    fill(&device, "");
    device.insert("key", "bad").unwrap();
    let report = sync(&device, &options, &hub, &picky);
    assert_eq!((report.held_back, report.evicted, records(&hub)), (1, 0, 0));
    device.insert("key", "good").unwrap();
    let look = |_| {
        assert!(records(&device) == FILLED + 1 || records(&hub) == FILLED + 1);
        true
    };
    let report = sync_while((&device, &options), (&hub, &picky), look).unwrap().unwrap();
    assert_eq!((report.evicted, records(&device), records(&hub)), (FILLED + 1, 0, FILLED + 1));
}

#[test]
fn a_hand_over_does_not_count_on_a_record_that_has_gone_meanwhile() {
    for moment in 0..12 {
        let ([hub, device], time) = stores();
        device.insert("key", noise(1, 1000)).unwrap();
        time.tick();
        hub.insert("key", "newer").unwrap();
        let evict = |frame| {
            (frame == moment).then(|| hub.evict(..).unwrap());
            true
        };
        let outcome = sync_while(
            (&device, &atomic().direction(Direction::Push).evict(true)),
            (&hub, &AnswerOptions::new()),
            evict,
        );
        assert_eq!(
            matches!(outcome, Err(Error::Sync(SyncError::Crossed))),
            !device.is_empty().unwrap()
        );
        assert!(moment != 4 || outcome.is_err(), "{outcome:?}");
    }
}

#[test]
fn a_followers_pushes_are_whole_in_both_directions() {
    let ([hub, device], _) = stores();
    let mut pair = link(&device, &atomic(), &hub, &AnswerOptions::new());
    pair.run();
    for (round, writer) in [&hub, &device, &hub].into_iter().enumerate() {
        fill(writer, &round.to_string());
        for _ in 0..1000 {
            while let Some(frame) = pair.ours.poll_frame(pair.now).unwrap() {
                pair.theirs.handle_frame(&frame).unwrap();
                assert_eq!(records(&hub) % FILLED, 0);
            }
            while let Some(frame) = pair.theirs.poll_frame(pair.now).unwrap() {
                pair.ours.handle_frame(&frame).unwrap();
                assert_eq!(records(&device) % FILLED, 0);
            }
        }
        assert!(are_equal(&hub, &device));
    }
    device.insert("small", "value").unwrap();
    assert_eq!(pair.run().count(super::pair::HELLO), 0);
    assert!(are_equal(&hub, &device));
}

#[test]
fn a_follower_pushes_nothing_past_a_whole_that_was_refused() {
    let ([hub, device], _) = stores();
    let mut pair = link(&device, &atomic(), &hub, &strict());
    for (key, value, at_hub) in
        [("a", "good", 1), ("b", "bad", 1), ("c", "good", 1), ("b", "good", 3), ("d", "good", 4)]
    {
        device.insert(key, value).unwrap();
        let is_confirmed = pair.confirm().is_ok_and(|it| it);
        assert_eq!((records(&hub), is_confirmed), (at_hub, are_equal(&hub, &device)));
    }
}

#[test]
fn what_cannot_be_whole_is_refused_by_name() {
    let ([hub, device], _) = stores();
    device.insert("key", "value").unwrap();
    device.open_documents("orders").unwrap();
    hub.open_tree("orders").unwrap().insert("plain", "value").unwrap();
    assert!(matches!(
        device.reconcile_with(&hub, &atomic()),
        Err(Error::Sync(SyncError::NotWhole { .. }))
    ));
    let outcome = device.reconcile_with(&hub, &atomic().offer_protocol(2));
    assert!(
        matches!(outcome, Err(Error::Sync(SyncError::OldPeer { .. }))) && hub.is_empty().unwrap()
    );
    assert!(matches!(
        Session::reconcile(&device, &atomic().late(Late::Keep)),
        Err(Error::Sync(SyncError::Options { .. }))
    ));
}
