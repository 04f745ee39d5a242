//! A writer with a wrong clock has nobody to hold it back. It must not spoil an archive for the others.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use rangekv::{HoldReason, Options, RepairMode, Side, Version};

use crate::support::*;

#[test]
fn a_record_from_the_future_is_held_back_on_its_way_in() {
    let ((_, archive), writer) = (new_archive(), store());
    writer.insert_at("key", "early", Version::from(SystemTime::now() + 100 * DAY)).unwrap();
    for _ in 0..2 {
        let report = writer.reconcile(&archive).unwrap();
        assert_eq!(
            (report.sent, report.held[0].reason, report.held[0].side),
            (0, HoldReason::Future, Side::There)
        );
    }
}

#[test]
fn one_that_got_in_hides_no_other_and_can_be_dropped() {
    let ((_, archive), honest, (wrong, ahead)) = (new_archive(), store(), store_ahead(1000));
    fill(&honest, 0..3, 10);
    honest.reconcile(&archive).unwrap();
    wrong.insert("key", "wrong").unwrap();
    wrong.insert("only", "wrong").unwrap();
    wrong.remove("gone").unwrap();
    wrong.purge(Version::from(SystemTime::now() + 999 * DAY)).unwrap();
    wrong.reconcile(&archive).unwrap();

    honest.insert("key", "honest").unwrap();
    honest.insert("new", "honest").unwrap();
    let report = honest.reconcile(&archive).unwrap();
    assert_eq!((report.sent, report.held_back), (2, 3));
    archive.prune(now()).unwrap();
    assert_eq!(values(&newcomer(&archive)), values(&honest));

    assert_eq!(archive.drop_future().unwrap(), 3);
    assert_eq!(honest.reconcile(&archive).unwrap().held_back, 0);
    ahead.store(0, Relaxed);
    wrong.repair_clock(RepairMode::Forced).unwrap();
    wrong.reconcile(&archive).unwrap();
    assert_eq!(text(&newcomer(&archive), "only").unwrap(), "wrong");
    assert_eq!((archive.drop_future().unwrap(), archive.verify().unwrap().damaged), (0, vec![]));
}

#[test]
fn most_of_an_archive_is_never_dropped_as_from_the_future() {
    let ((files, archive), (wrong, _)) = (new_archive(), store_ahead(1000));
    fill(&wrong, 0..200, 10);
    wrong.reconcile(&archive).unwrap();
    let before = files.contents().clone();
    assert!(archive.drop_future().unwrap_err().to_string().contains("check this machine's clock"));
    assert!(*files.contents() == before);
}

#[test]
fn states_keep_their_order_whatever_the_writers_clocks_say() {
    let ((_, archive), honest) = (new_archive(), store());
    let slow = Options::new().clock(|| UNIX_EPOCH + DAY).temporary().unwrap();
    for (writer, key) in [(&honest, "1"), (&slow, "2"), (&store_ahead(1000).0, "3"), (&honest, "4")]
    {
        writer.insert_at(key, "value", Version::from_micros(1)).unwrap();
        writer.reconcile(&archive).unwrap();
    }
    let counts = archive.list().unwrap().states.into_iter().map(|state| {
        let past = store();
        past.restore_archive(&archive, Some(state.time), &Default::default()).unwrap();
        past.len().unwrap()
    });
    // The one from the future counts with the state that has merged it.
    assert_eq!(Vec::from_iter(counts), [1, 2, 4]);
}

#[test]
fn a_restore_never_passes_over_records_from_its_future() {
    let ((_, archive), honest, (wrong, _)) = (new_archive(), store(), store_ahead(1000));
    honest.insert("key", "honest").unwrap();
    honest.reconcile(&archive).unwrap();
    let first = now();
    wrong.insert("key", "wrong").unwrap();
    wrong.reconcile(&archive).unwrap();
    let slow = Options::new().clock(|| SystemTime::now() - DAY).temporary().unwrap();
    for (restored, at) in
        [(&store(), None), (&store(), Some(first)), (&honest, None), (&slow, Some(first))]
    {
        let outcome = restored.restore_archive(&archive, at, &Default::default());
        assert!(outcome.unwrap_err().to_string().contains("check this machine's clock"));
    }
    assert_eq!(archive.drop_future().unwrap(), 1);
    let restored = store();
    restored.restore_archive(&archive, Some(latest(&archive)), &Default::default()).unwrap();
    assert_eq!(text(&restored, "key").unwrap(), "honest");
}

#[test]
fn a_fast_clock_does_not_move_later_states_once_its_time_has_come() {
    let (_, archive) = new_archive();
    for days_ago in [10, 5, 9, 8] {
        let writer =
            Options::new().clock(move || SystemTime::now() - days_ago * DAY).temporary().unwrap();
        writer.insert_at(format!("{days_ago}"), "value", Version::from_micros(1)).unwrap();
        writer.reconcile(&archive).unwrap();
    }
    let restored = store();
    restored
        .restore_archive(
            &archive,
            Some((SystemTime::now() - 17 * DAY / 2).into()),
            &Default::default(),
        )
        .unwrap();
    assert_eq!((text(&restored, "9").is_some(), text(&restored, "8")), (true, None));
}
