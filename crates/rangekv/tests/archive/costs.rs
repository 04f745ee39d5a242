//! What syncs read and write.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rangekv::{Direction, Durability, Options, Report, SyncOptions, Version};

use crate::files::Call;
use crate::support::*;

fn is_idle(report: &Report) -> bool {
    report.round_trips <= 3 && (report.bytes_sent, report.sent, report.received) == (0, 0, 0)
}

#[test]
fn a_night_costs_its_changes_and_an_idle_sync_three_requests() {
    let directory = tempfile::tempdir().unwrap();
    for durability in [Durability::Durable, Durability::Deferred] {
        let (_, archive) = new_archive();
        let writer = Options::new()
            .durability(durability)
            .open(directory.path().join(format!("{durability:?}")))
            .unwrap();
        fill(&writer, 0..20_000, 100);
        writer.reconcile(&archive).unwrap();
        let readers = [Direction::Both, Direction::Pull, Direction::Mirror]
            .map(|way| (store(), towards(way)));
        readers
            .iter()
            .for_each(|(reader, options)| drop(reader.reconcile_with(&archive, options).unwrap()));
        for night in 0..3 {
            fill(&writer, (night..20_000).step_by(100), 100);
            writer.insert("last", "small").unwrap();
            let report = writer.reconcile(&archive).unwrap();
            assert!(
                report.sent == 201
                    && report.bytes_sent < 200 * 110 * 5 / 4
                    && report.bytes_received < 2000,
                "{report:?}"
            );
            assert!(is_idle(&writer.reconcile(&archive).unwrap()));
            for (reader, options) in &readers {
                let report = reader.reconcile_with(&archive, options).unwrap();
                assert!(
                    report.received == 201 && report.bytes_received < 2 * 200 * 110 * 5 / 4,
                    "{report:?}"
                );
                assert!(is_idle(&reader.reconcile_with(&archive, options).unwrap()));
                assert_eq!(reader.fingerprint(..).unwrap(), writer.fingerprint(..).unwrap());
            }
        }
    }
}

#[test]
fn a_replica_that_was_filled_elsewhere_reads_no_pack() {
    let ((_, archive), writer) = (new_archive(), store());
    fill(&writer, 0..5000, 100);
    writer.reconcile(&archive).unwrap();
    for format in [2, 3] {
        let other = Options::new().format(format).temporary().unwrap();
        other.reconcile(&writer).unwrap();
        assert!(other.reconcile(&archive).unwrap().bytes_received < 10_000);
    }
}

#[test]
fn a_prefix_reads_only_its_blocks() {
    let ((_, archive), writer) = (new_archive(), store());
    fill(&writer, 0..40_000, 100);
    writer.reconcile(&archive).unwrap();
    let report = store().reconcile_with(&archive, &SyncOptions::new().prefix("key/0200")).unwrap();
    assert!(report.received == 100 && report.bytes_received < 600_000, "{report:?}");
}

#[test]
fn merges_keep_a_newcomer_and_a_manifest_small() {
    let ((files, archive), writer, reader) = (new_archive(), store(), store());
    fill(&writer, 0..500, 100);
    writer.reconcile(&archive).unwrap();
    let (first, mut most_read) = (reader.reconcile(&archive).unwrap().bytes_received, 0);
    for night in 0..300 {
        fill(&writer, [night % 500, (7 * night + 1) % 500], 100);
        writer.reconcile(&archive).unwrap();
        most_read = most_read.max(reader.reconcile(&archive).unwrap().bytes_received);
        if night % 20 == 19 {
            let report = store().reconcile(&archive).unwrap();
            assert!(
                report.bytes_received < 2 * first && report.round_trips < 80,
                "{first}, {report:?}"
            );
        }
    }
    assert!(is_idle(&writer.reconcile(&archive).unwrap()));
    assert_eq!(values(&reader), values(&writer));
    assert!(most_read < first / 2, "a reader that keeps up has read a new base: {most_read}");
    assert!(
        files.contents().iter().all(|(name, file)| name.starts_with("packs") || file.len() < 3000)
    );
}

#[test]
fn a_newcomer_skips_tombstones_that_have_been_purged() {
    let ((_, archive), writer) = (new_archive(), store());
    fill(&writer, 0..100, 100);
    let mut txn = writer.write().unwrap();
    (0..20_000).for_each(|_| txn.remove(random(16)).unwrap());
    txn.commit().unwrap();
    writer.reconcile(&archive).unwrap();
    writer.insert("last", "small").unwrap();
    writer.purge(Version::from_micros(now().as_micros())).unwrap();
    writer.reconcile(&archive).unwrap();
    archive.prune(now()).unwrap();
    let report = store().reconcile(&archive).unwrap();
    assert!(report.received == 101 && report.bytes_received < 20_000, "{report:?}");
}

#[test]
fn what_was_taken_is_not_sent_back_though_the_application_writes_meanwhile() {
    let ((files, archive), writer, busy) = (new_archive(), store(), store());
    fill(&writer, 0..1000, 100);
    writer.reconcile(&archive).unwrap();
    let (inner, has_written) = (busy.clone(), Arc::new(AtomicBool::new(false)));
    let seen = Arc::clone(&has_written);
    let meddling = files.hooked(move |call, _| {
        if matches!(call, Call::Read) {
            inner.insert("own", random(8)).unwrap();
            seen.store(true, Relaxed);
        }
        Ok(())
    });
    assert_eq!(busy.reconcile(&meddling.archive()).unwrap().received, 1000);
    assert!(has_written.load(Relaxed));
    assert_eq!(busy.reconcile(&archive).unwrap().sent, 1);
    assert_eq!(values(&newcomer(&archive)), values(&busy));
}
