//! Horizons, evictions and mirrors, which change a store with no record to show for it.

use rangekv::{Archive, Direction, HoldReason, Late, Prefix, Side, Store, SyncOptions, Version};

use crate::support::*;

/// One that a sync has shown to be full, so that its horizons are firm.
fn hub(archive: &Archive) -> Store {
    let writer = store();
    fill(&writer, 0..10, 10);
    writer.reconcile(archive).unwrap();
    let hub = store();
    hub.reconcile(archive).unwrap();
    hub
}

#[test]
fn a_stale_replica_gets_its_tombstone_after_a_purge_and_a_prune() {
    let (_, archive) = new_archive();
    let (hub, stale) = (hub(&archive), newcomer(&archive));
    hub.remove("key/000003").unwrap();
    hub.reconcile(&archive).unwrap();
    hub.purge(now()).unwrap();
    hub.reconcile(&archive).unwrap();
    archive.prune(now()).unwrap();
    let unknown = store();
    unknown.reconcile(&stale).unwrap();
    for stale in [stale, unknown] {
        let report = stale.reconcile(&archive).unwrap();
        assert_eq!((report.sent, report.held_back), (0, 0));
        assert_eq!(stale.fingerprint(..).unwrap(), hub.fingerprint(..).unwrap());
    }
}

#[test]
fn a_record_of_ours_that_is_late_there_is_held_kept_or_dropped() {
    for late in [Late::Keep, Late::Drop] {
        let ((_, archive), offline) = (new_archive(), store());
        offline.insert("old", "unseen").unwrap();
        let hub = hub(&archive);
        hub.remove("key/000003").unwrap();
        hub.reconcile(&archive).unwrap();
        hub.purge(now()).unwrap();
        hub.reconcile(&archive).unwrap();
        for _ in 0..2 {
            let held = offline.reconcile(&archive).unwrap().held;
            assert_eq!(
                Vec::from_iter(held.iter().map(|it| (it.reason, it.side, it.can_drop))),
                [(HoldReason::Late, Side::There, true)]
            );
        }
        assert_eq!(
            offline.reconcile_with(&archive, &towards(Direction::Pull)).unwrap().stranded,
            1
        );
        let report = offline.reconcile_with(&archive, &SyncOptions::new().late(late)).unwrap();
        assert_eq!((report.held_back, report.late_kept + report.late_dropped), (0, 1));
        assert_eq!(hub.reconcile(&archive).unwrap().held_back, 0);
        assert_eq!(
            (text(&hub, "old").is_some(), values(&hub)),
            (late == Late::Keep, values(&offline))
        );
    }
}

#[test]
fn a_delete_that_was_purged_before_it_was_sent_is_not_passed_over() {
    for late in [Late::Keep, Late::Drop] {
        let (_, archive) = new_archive();
        let hub = hub(&archive);
        hub.remove("key/000003").unwrap();
        hub.purge(now()).unwrap();
        assert_eq!(hub.reconcile_with(&archive, &towards(Direction::Push)).unwrap().stranded, 1);
        for _ in 0..2 {
            assert_eq!(hub.reconcile(&archive).unwrap().held[0].side, Side::Here);
        }
        assert_eq!(
            hub.reconcile_with(&archive, &SyncOptions::new().late(late)).unwrap().held_back,
            0
        );
        assert_eq!(
            (hub.len().unwrap(), values(&newcomer(&archive))),
            (9 + u64::from(late == Late::Keep), values(&hub))
        );
        assert_eq!(hub.diff(&archive).unwrap().total(), 0);
    }
}

#[test]
fn what_a_store_forgets_stays_in_the_archive_and_comes_back() {
    let (_, archive) = new_archive();
    let hub = hub(&archive);
    hub.open_tree("other").unwrap().insert("key", "value").unwrap();
    hub.reconcile(&archive).unwrap();
    hub.evict(Prefix("key/00000")).unwrap();
    hub.drop_tree("other").unwrap();
    hub.insert("key/000004x", "new").unwrap();
    assert_eq!(hub.reconcile_with(&archive, &towards(Direction::Push)).unwrap().sent, 1);
    archive.prune(now()).unwrap();
    assert_eq!(store().reconcile(&archive).unwrap().received, 12);
    assert_eq!(hub.reconcile(&archive).unwrap().received, 11);
}

#[test]
fn a_record_that_a_mirror_has_set_back_is_fetched_again() {
    let ((_, archive), writer, old) = (new_archive(), store(), store());
    writer.insert("key", "old").unwrap();
    old.reconcile(&writer).unwrap();
    writer.insert("key", "new").unwrap();
    writer.reconcile(&archive).unwrap();
    writer.reconcile_with(&old, &towards(Direction::Mirror)).unwrap();
    let report = writer.reconcile(&archive).unwrap();
    assert_eq!(
        (report.sent, report.received, text(&writer, "key").unwrap()),
        (0, 1, "new".to_owned())
    );
}

#[test]
fn an_archive_of_one_prefix_shows_no_store_to_be_full() {
    let ((_, archive), writer) = (new_archive(), store());
    fill(&writer, 0..100, 10);
    writer.reconcile_with(&archive, &SyncOptions::new().prefix("key/00000")).unwrap();
    let copy = newcomer(&archive);
    copy.remove("key/000003").unwrap();
    copy.purge(Version::from_micros(now().as_micros())).unwrap();
    let report = copy.reconcile_with(&writer, &SyncOptions::new().late(Late::Drop)).unwrap();
    assert_eq!((report.late_dropped, writer.len().unwrap(), copy.len().unwrap()), (1, 99, 99));
}
