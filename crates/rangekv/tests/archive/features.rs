//! An archive with each of the other things that a sync can do.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use rangekv::{
    ArchiveError, Direction, Error, Options, RestoreOptions, Scheme, Store, SyncError, SyncOptions,
    SyncRange, Version,
};

use crate::files::Files;
use crate::support::*;

#[test]
fn a_diff_finds_what_one_with_a_store_does() {
    let ((_, archive), there, here) = (new_archive(), store(), store());
    fill(&there, 0..300, 10);
    there.insert("same", "value").unwrap();
    there.reconcile(&archive).unwrap();
    let unknown = store();
    here.reconcile(&archive).unwrap();
    fill(&there, 290..310, 10);
    there.remove("key/000001").unwrap();
    there.reconcile(&archive).unwrap();
    fill(&here, [5, 295, 400], 10);
    here.insert("same", "value").unwrap();
    unknown.reconcile(&here).unwrap();
    for options in [
        SyncOptions::new(),
        SyncOptions::new().values_only(true),
        SyncOptions::new().prefix("key/0002"),
    ] {
        let wanted = here.diff_with(&there, &options).unwrap().differences;
        assert!(!wanted.is_empty());
        assert_eq!(here.diff_with(&archive, &options).unwrap().differences, wanted);
        assert_eq!(unknown.diff_with(&archive, &options).unwrap().differences, wanted);
    }
}

#[test]
fn documents_merge_by_field_in_packs_too() {
    let (files, archive) = new_archive();
    let [one, other] = [(); 2].map(|()| store());
    let orders = |store: &Store| store.open_documents("orders").unwrap();
    orders(&one).insert_json("o1", r#"{"status":"open","note":""}"#).unwrap();
    orders(&one).insert_json("o2", r#"{"status":"open"}"#).unwrap();
    one.reconcile(&archive).unwrap();
    other.reconcile(&archive).unwrap();
    // Neither sees the other's pack.
    let apart = Files::of(files.contents().clone());
    orders(&one).patch_json("o1", r#"{"status":"done"}"#).unwrap();
    orders(&one).remove("o2").unwrap();
    orders(&other).patch_json("o1", r#"{"note":"urgent"}"#).unwrap();
    orders(&other).patch_json("o2", r#"{"note":"too late"}"#).unwrap();
    one.reconcile(&archive).unwrap();
    other.reconcile(&apart.archive()).unwrap();
    files.contents().extend(apart.contents().clone());
    archive.prune(now()).unwrap();
    for replica in [one, other, store()] {
        assert_eq!(replica.reconcile(&archive).unwrap().sent, 0);
        let tree = replica.open_tree("orders").unwrap();
        assert_eq!(&*tree.get("o1").unwrap().unwrap(), br#"{"note":"urgent","status":"done"}"#);
        assert_eq!((tree.len().unwrap(), replica.diff(&archive).unwrap().total()), (1, 0));
    }
    let plain = store();
    plain.open_tree("orders").unwrap().insert("o3", "plain").unwrap();
    assert!(matches!(plain.reconcile(&archive), Err(Error::Sync(SyncError::NotDocuments { .. }))));
}

#[test]
fn a_prune_with_no_merge_function_keeps_each_value() {
    let (_, archive) = new_archive();
    let union = || {
        Options::new()
            .merge("sets", "or", |_, one, other| vec![one[0] | other[0]])
            .temporary()
            .unwrap()
    };
    for bit in [1, 2, 4] {
        let writer = union();
        writer.open_tree("sets").unwrap().insert("key", [bit]).unwrap();
        writer.insert("plain", "value").unwrap();
        writer.reconcile_with(&archive, &towards(Direction::Push)).unwrap();
    }
    archive.prune(now()).unwrap();
    let (able, unable) = (union(), store());
    able.restore_archive(&archive, None, &RestoreOptions::new()).unwrap();
    assert_eq!(*able.open_tree("sets").unwrap().get("key").unwrap().unwrap(), [7]);
    assert!(matches!(unable.reconcile(&archive), Err(Error::Sync(SyncError::Merge { .. }))));
    assert_eq!(unable.len().unwrap(), 1);
    assert!(matches!(
        unable.restore_archive(&archive, None, &RestoreOptions::new()),
        Err(Error::Archive(ArchiveError::Merge { .. }))
    ));
}

#[test]
fn large_values_span_files_and_are_not_fetched_to_be_compared() {
    let ((files, archive), writer, other) = (new_archive(), store(), store());
    let (large, tie) = (random(9 << 20), Version::from_micros(7));
    writer.insert("large", &large).unwrap();
    writer.insert_at("tie", vec![1; 400_000], tie).unwrap();
    other.insert_at("tie", vec![2; 400_000], tie).unwrap();
    writer.reconcile(&archive).unwrap();
    assert_eq!(pack_names(&files).len(), 3);
    let report = other
        .reconcile_with(&files.served().archive(), &towards(Direction::Pull).atomic(true))
        .unwrap();
    assert_eq!((report.received, report.unsent), (1, 1));
    let report = other.reconcile(&archive).unwrap();
    assert!(report.sent == 1 && report.bytes_received < 100_000, "{report:?}");
    archive.prune(now()).unwrap();
    assert!(
        values(&newcomer(&archive)) == values(&other) && values(&other)[&b"large"[..]] == large
    );

    let name = pack_names(&files).remove(1);
    files.contents().get_mut(&name).unwrap()[2 << 20] ^= 1;
    let reader = store();
    assert_eq!(
        (named(reader.reconcile(&archive)), reader.contains_key("large").unwrap()),
        (vec![name], false)
    );
}

#[test]
fn a_limit_on_deletes_refuses_them_all_and_still_sends() {
    let ((_, archive), writer) = (new_archive(), store());
    fill(&writer, 0..300, 10);
    writer.reconcile(&archive).unwrap();
    let (guarded, mirror) = (newcomer(&archive), newcomer(&archive));
    writer.clear().unwrap();
    writer.insert("key/000000", "changed").unwrap();
    writer.reconcile(&archive).unwrap();
    let before = values(&mirror);
    assert_eq!(
        mirror.reconcile_with(&archive, &towards(Direction::Mirror)).unwrap_err().refused_deletes(),
        Some(299)
    );
    assert!(values(&mirror) == before);

    guarded.insert("own", "sent").unwrap();
    for _ in 0..2 {
        assert_eq!(
            guarded
                .reconcile_with(&archive, &SyncOptions::new().max_delete(298))
                .unwrap_err()
                .refused_deletes(),
            Some(299)
        );
    }
    assert_eq!((guarded.len().unwrap(), newcomer(&archive).len().unwrap()), (301, 2));
    let saved = Arc::new(Mutex::new(0));
    let count = Arc::clone(&saved);
    let options = SyncOptions::new().max_delete(299).on_replace(move |records| {
        *count.lock().unwrap() += records.len();
        Ok(())
    });
    assert_eq!(guarded.reconcile_with(&archive, &options).unwrap().sent, 0);
    assert_eq!((guarded.len().unwrap(), *saved.lock().unwrap()), (2, 299));
}

#[test]
fn an_atomic_sync_moves_all_or_nothing_each_way() {
    let ((_, archive), writer, atomic) = (new_archive(), store(), SyncOptions::new().atomic(true));
    writer.insert("fine", "value").unwrap();
    writer.insert_at("early", "value", Version::from(SystemTime::now() + 100 * DAY)).unwrap();
    let report = writer.reconcile_with(&archive, &atomic).unwrap();
    assert_eq!((report.sent, report.held_back, newcomer(&archive).len().unwrap()), (0, 1, 0));

    let (wrong, reader) = (store_ahead(100).0, store());
    wrong.reconcile(&writer).unwrap();
    wrong.reconcile(&archive).unwrap();
    assert_eq!(
        (reader.reconcile_with(&archive, &atomic).unwrap().held_back, reader.len().unwrap()),
        (1, 0)
    );
    assert_eq!(reader.reconcile(&archive).unwrap().received, 1);
}

#[test]
fn ranges_move_each_its_own_way() {
    let ((_, archive), hub, device) = (new_archive(), store(), store());
    let ranges = [("both/", Direction::Both), ("in/", Direction::Pull), ("out/", Direction::Push)];
    let options = SyncOptions::new()
        .ranges(ranges.map(|(prefix, way)| SyncRange::prefix(prefix).direction(way)));
    for night in 1..3 {
        for (side, name) in [(&hub, "hub"), (&device, "device")] {
            for prefix in ["both/", "in/", "out/", "other/"] {
                side.insert(format!("{prefix}{name}{night}"), "value").unwrap();
            }
        }
        hub.reconcile(&archive).unwrap();
        let report = device.reconcile_with(&archive, &options).unwrap();
        assert_eq!((report.sent, report.received, report.unsent), (2, 2, night));
    }
    let report = device.reconcile(&archive).unwrap();
    assert_eq!((report.sent, report.received), (4, 4));
}

#[test]
fn a_new_store_gets_the_writers_scheme_and_any_scheme_can_sync() {
    let directory = tempfile::tempdir().unwrap();
    let ((_, archive), secret) = (new_archive(), b"sixteen bytes or more");
    let writer = Options::new()
        .scheme(Scheme::ristretto().with_secret(secret).unwrap())
        .temporary()
        .unwrap();
    fill(&writer, 0..50, 10);
    writer.reconcile(&archive).unwrap();
    let replicate = |secret| {
        Options::new().replicate(
            directory.path().join("new"),
            &archive,
            secret,
            &SyncOptions::new(),
        )
    };
    assert!(replicate(None).is_err() && !directory.path().join("new").exists());
    assert_eq!(
        replicate(Some(secret)).unwrap().0.fingerprint(..).unwrap(),
        writer.fingerprint(..).unwrap()
    );
    assert_eq!(values(&newcomer(&archive)), values(&writer));
}

#[test]
fn followers_meet_through_an_archive() {
    let ((_, archive), one, other, patience) =
        (new_archive(), store(), store(), Duration::from_secs(60));
    let followers =
        [&one, &other].map(|store| store.follow(&archive, &SyncOptions::new()).unwrap());
    one.insert("key", "value").unwrap();
    followers[0].wait_synced(patience).unwrap();
    assert_eq!(newcomer(&archive).len().unwrap(), 1);
    let started = Instant::now();
    while other.is_empty().unwrap() {
        assert!(started.elapsed() < patience);
        followers[1].retry_now();
        std::thread::sleep(Duration::from_millis(5));
    }
    assert!(one.follow(&archive, &SyncOptions::new().granted(true)).is_err());
}

#[test]
fn a_static_host_is_read_and_refuses_what_would_be_written() {
    let ((files, archive), writer, reader) = (new_archive(), store(), store());
    fill(&writer, 0..10, 10);
    writer.reconcile(&archive).unwrap();
    let served = files.served().archive();
    assert_eq!(reader.reconcile(&served).unwrap().received, 10);
    assert_eq!(reader.reconcile(&served).unwrap().round_trips, 1);
    reader.insert("own", "value").unwrap();
    assert!(matches!(reader.reconcile(&served), Err(Error::Sync(SyncError::ReadOnly { .. }))));
    assert!(matches!(served.prune(now()), Err(Error::Archive(ArchiveError::Static))));
    assert!(matches!(
        reader.reconcile(&Files::default().served().archive()),
        Err(Error::Archive(ArchiveError::Missing { .. }))
    ));
}
