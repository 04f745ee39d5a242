//! Going back to a past state, and pruning.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use rangekv::{Archive, ArchiveError, Error, RestoreOptions, Store, SyncOptions, Version};

use crate::files::Files;
use crate::support::*;

type Values = std::collections::BTreeMap<Vec<u8>, Vec<u8>>;

/// Each night overwrites, adds and deletes.
fn nights(count: usize) -> (Files, Archive, Store, Vec<(Version, Values)>) {
    let ((files, archive), writer) = (new_archive(), store());
    let night = |night| {
        fill(&writer, night * 5..40 + night * 10, 100);
        writer.remove(format!("key/{night:06}")).unwrap();
        writer.reconcile(&archive).unwrap();
        (now(), values(&writer))
    };
    let past = (0..count).map(night).collect();
    (files, archive, writer, past)
}

fn as_of(archive: &Archive, time: Version) -> rangekv::Result<Values> {
    let new = store();
    new.restore_archive(archive, Some(time), &RestoreOptions::new()).map(|_| values(&new))
}

#[test]
fn a_restore_outlasts_the_next_sync_whatever_the_store_had_seen() {
    for seen in 0..4 {
        let (_, archive, writer, past) = nights(1);
        let (restored, (time, wanted)) =
            (if seen == 0 { store() } else { newcomer(&archive) }, &past[0]);
        fill(&writer, 30..50, 10);
        writer.remove("key/000007").unwrap();
        // Its version is from before that state, though it came after.
        writer.insert_at("key/000010x", "late", Version::from_micros(5)).unwrap();
        writer.reconcile(&archive).unwrap();
        (seen >= 2).then(|| restored.reconcile(&archive).unwrap());
        (seen == 3).then(|| restored.insert("unsent", "goes too").unwrap());

        let before = restored.fingerprint(..).unwrap();
        let planned = restored
            .restore_archive(&archive, Some(*time), &RestoreOptions::new().dry_run(true))
            .unwrap();
        assert!(
            restored
                .restore_archive(&archive, Some(*time), &RestoreOptions::new().max_delete(3))
                .is_err()
                || seen == 0
        );
        assert!(seen == 0 || restored.fingerprint(..).unwrap() == before);
        let report =
            restored.restore_archive(&archive, Some(*time), &RestoreOptions::new()).unwrap();
        assert!(seen == 0 || report == planned, "{report:?}, {planned:?}");
        for replica in [&restored, &writer] {
            replica.reconcile(&archive).unwrap();
            assert!(values(replica) == *wanted, "{seen}");
        }
    }
}

#[test]
fn keys_that_were_never_sent_to_the_archive_are_kept() {
    let ((_, archive), writer) = (new_archive(), store());
    writer.insert("a/1", "old").unwrap();
    writer.reconcile_with(&archive, &SyncOptions::new().prefix("a/")).unwrap();
    writer.insert("a/2", "new").unwrap();
    writer.insert("b/1", "only here").unwrap();
    let report = writer.restore_archive(&archive, None, &RestoreOptions::new()).unwrap();
    assert_eq!((report.deleted, report.kept, text(&writer, "b/1").is_some()), (1, 1, true));
}

#[test]
fn a_past_state_can_be_had_though_the_latest_is_damaged() {
    let (files, archive, writer, past) = nights(1);
    let (first, stale) = (pack_names(&files), newcomer(&archive));
    fill(&writer, 0..10, 10);
    writer.reconcile(&archive).unwrap();
    let whole = files.contents().clone();
    files.contents().retain(|name, _| !name.starts_with("packs") || first.contains(name));
    assert_eq!(named(as_of(&archive, now())).len(), 1);
    assert!(
        stale
            .restore_archive(&archive, Some(past[0].0), &RestoreOptions::new())
            .unwrap()
            .missed_latest
    );
    *files.contents() = whole;
    stale.reconcile(&archive).unwrap();
    assert!(past[0].1.iter().all(|(key, value)| values(&stale).get(key) == Some(value)));
}

#[test]
fn a_missing_manifest_never_passes_for_the_state_before_it() {
    let (files, archive, _, past) = nights(3);
    let name = files
        .contents()
        .keys()
        .find(|name| name.starts_with("manifests/0000000002"))
        .unwrap()
        .clone();
    files.contents().remove(&name);
    assert_eq!(named(as_of(&archive, past[1].0)), std::slice::from_ref(&name));
    let listed = archive.list().unwrap();
    assert_eq!((listed.states.len(), &listed.damaged[0].name), (2, &name));
    assert!([0, 2].into_iter().all(|at| as_of(&archive, past[at].0).unwrap() == past[at].1));
}

#[test]
fn a_prune_that_is_killed_at_any_call_keeps_every_later_state() {
    let (files, _, _, past) = nights(5);
    let size = |files: &Files| files.contents().values().map(Vec::len).sum::<usize>();
    for last_call in 0.. {
        let (copy, calls) = (Files::of(files.contents().clone()), AtomicUsize::new(0));
        let dying = copy.hooked(move |_, _| match calls.fetch_add(1, Relaxed) < last_call {
            true => Ok(()),
            false => Err(io::Error::other("killed")),
        });
        let (is_done, archive) = (dying.archive().prune(past[2].0).is_ok(), copy.archive());
        for archive in [&archive, &copy.served().archive()] {
            assert_eq!(archive.verify().unwrap().damaged, [], "{last_call}");
            assert!(
                past[2..].iter().all(|(time, values)| as_of(archive, *time).unwrap() == *values),
                "{last_call}"
            );
        }
        archive.prune(past[2].0).unwrap();
        assert_eq!(archive.list().unwrap().states.len(), 3, "{last_call}");
        assert!(matches!(
            as_of(&archive, past[1].0),
            Err(Error::Archive(ArchiveError::NoState { .. }))
        ));
        if is_done {
            assert!(size(&copy) < size(&files));
            break;
        }
    }
}

#[test]
fn a_prune_frees_a_value_that_was_deleted_before() {
    let ((files, archive), writer) = (new_archive(), store());
    let secret = random(40);
    writer.insert("secret", &secret).unwrap();
    fill(&writer, 0..100, 100);
    writer.reconcile(&archive).unwrap();
    writer.remove("secret").unwrap();
    writer.reconcile(&archive).unwrap();
    let is_there = || files.contents().values().any(|file| file.windows(40).any(|it| it == secret));
    assert!(is_there());
    archive.prune(latest(&archive)).unwrap();
    assert!(!is_there());
    assert_eq!(archive.prune(now()).unwrap().written_bytes, 0);
}

#[test]
fn a_laptop_that_wrote_while_its_folder_was_pruned_elsewhere_loses_nothing() {
    let (files, archive, writer, _) = nights(3);
    let (away, laptop) = (Files::of(files.contents().clone()), store());
    let before = away.contents().clone();
    laptop.insert("laptop", "offline").unwrap();
    laptop.reconcile(&away.archive()).unwrap();
    for _ in 0..2 {
        fill(&writer, 0..20, 10);
        writer.reconcile(&archive).unwrap();
        archive.prune(now()).unwrap();
    }
    files.contents().extend(
        away.contents().clone().into_iter().filter(|(name, file)| before.get(name) != Some(file)),
    );
    assert_eq!(writer.reconcile(&archive).unwrap().received, 1);
    laptop.reconcile(&archive).unwrap();
    assert_eq!((values(&laptop), archive.verify().unwrap().damaged), (values(&writer), vec![]));
}

#[test]
fn deletes_that_the_store_has_yet_to_pull_are_counted_and_limited() {
    let (_, archive, writer, past) = nights(1);
    let (stale, other) = (newcomer(&archive), newcomer(&archive));
    writer.clear().unwrap();
    writer.reconcile(&archive).unwrap();
    let restore = |at, options| stale.restore_archive(&archive, at, &options);
    assert_eq!(restore(None, RestoreOptions::new().dry_run(true)).unwrap().deleted, 39);
    assert_eq!(
        restore(None, RestoreOptions::new().max_delete(38)).unwrap_err().refused_deletes(),
        Some(39)
    );
    assert_eq!(restore(None, RestoreOptions::new().missing_only(true)).unwrap().written, 0);
    assert_eq!(stale.len().unwrap(), 39);
    assert_eq!(other.restore_archive(&archive, None, &RestoreOptions::new()).unwrap().deleted, 39);

    assert_eq!(
        restore(Some(past[0].0), RestoreOptions::new().missing_only(true)).unwrap().written,
        39
    );
    stale.reconcile(&archive).unwrap();
    assert!(values(&stale) == past[0].1);
}

#[test]
fn a_later_key_that_the_store_holds_back_is_deleted_too() {
    let ((_, archive, writer, past), other) = (nights(1), store());
    other.insert("later", "value").unwrap();
    other.reconcile(&archive).unwrap();
    writer.purge(now()).unwrap();
    assert_eq!(
        writer.restore_archive(&archive, Some(past[0].0), &RestoreOptions::new()).unwrap().deleted,
        1
    );
    assert_eq!(writer.reconcile(&archive).unwrap().held_back, 0);
    assert!(values(&newcomer(&archive)) == past[0].1);
}
